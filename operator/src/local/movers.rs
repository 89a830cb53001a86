//! Movers as threads of the operator.

use std::collections::BTreeMap;

use keyfleet_mover::{Access, Mover};
use keyfleet_planner::Finding;

use super::platform::Processes;
use crate::access::Secrets;
use crate::access::accounts::OPERATOR_USER;
use crate::pass::credentials;
use crate::transfer::{Movers, Order, Purpose, Seen};

/// Each with its tag.
pub(super) type Running = BTreeMap<Purpose, (String, Mover)>;

impl Movers for Processes {
    async fn look(&mut self, purpose: Purpose, cut_over: bool) -> Result<Option<Seen>, Finding> {
        let Some((tag, mover)) = self.movers.get(&purpose) else { return Ok(None) };
        if cut_over {
            mover.cut_over();
        }
        Ok(Some(Seen { tag: tag.clone(), report: Ok(mover.report()) }))
    }

    async fn start(&mut self, purpose: Purpose, order: Order) -> Result<(), Finding> {
        let keys = match &order.secret_name {
            Some(name) => self.require(&format!("{}.secretName", order.field), name).await?,
            None => BTreeMap::new(),
        };
        let credentials = credentials::current(self).unwrap_or_default();
        let access = Access {
            user: OPERATOR_USER.to_owned(),
            password: credentials.own_password(OPERATOR_USER).into(),
            tls: credentials.tls,
            keys,
            file_root: Some("/".into()),
        };
        self.movers.insert(purpose, (order.tag, Mover::start(order.task, access)));
        Ok(())
    }

    async fn remove(&mut self, purpose: Purpose) -> Result<(), Finding> {
        if let Some((_, mover)) = self.movers.get(&purpose) {
            mover.stop();
            if mover.report().stage.has_ended() {
                self.movers.remove(&purpose);
            }
        }
        Ok(())
    }
}

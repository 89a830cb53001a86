//! Movers as threads, and the scheduled backups of a local resource.

use std::collections::BTreeMap;

use k8s_openapi::jiff::Timestamp;
use keyfleet_crds::{BackupSummary, Status};
use keyfleet_mover::{Access, Mover, Retention, Stage};
use keyfleet_planner::Finding;
use tracing::{info, warn};

use super::manifest::Manifest;
use super::secrets::Files;
use crate::access::accounts::OPERATOR_USER;
use crate::access::{Credentials, Secrets};
use crate::transfer::backup::{self, Request};
use crate::transfer::{Movers, Order, Purpose, Scene, Seen};

/// Stands where a namespace would, in the path of a backup.
const NAMESPACE: &str = "local";

/// Each with its tag.
pub(super) type Running = BTreeMap<Purpose, (String, Mover)>;

pub(super) struct Threads<'a> {
    pub running: &'a mut Running,
    pub secrets: &'a Files<'a>,
    pub credentials: &'a Credentials,
}

impl Movers for Threads<'_> {
    async fn look(&mut self, purpose: Purpose, cut_over: bool) -> Result<Option<Seen>, Finding> {
        let Some((tag, mover)) = self.running.get(&purpose) else { return Ok(None) };
        if cut_over {
            mover.cut_over();
        }
        Ok(Some(Seen { tag: tag.clone(), report: Ok(mover.report()) }))
    }

    async fn start(&mut self, purpose: Purpose, order: Order) -> Result<(), Finding> {
        let keys = match &order.secret_name {
            Some(name) => self.secrets.require(&format!("{}.secretName", order.field), name).await?,
            None => BTreeMap::new(),
        };
        let (password, tls) = (self.credentials.own_password(OPERATOR_USER).into(), self.credentials.tls.clone());
        let access = Access { user: OPERATOR_USER.to_owned(), password, tls, keys, file_root: Some("/".into()) };
        self.running.insert(purpose, (order.tag, Mover::start(order.task, access)));
        Ok(())
    }

    async fn remove(&mut self, purpose: Purpose) -> Result<(), Finding> {
        self.running.retain(|each, (_, mover)| {
            if *each == purpose {
                mover.stop();
            }
            *each != purpose || !mover.report().stage.has_ended()
        });
        Ok(())
    }
}

/// Whether a backup runs, or may start in this pass.
pub(super) fn wants_backup(status: &Status, now: Timestamp) -> bool {
    let Some(summary) = &status.backup else { return false };
    let is_due =
        summary.next_time.as_ref().and_then(|time| time.parse().ok()).is_some_and(|time: Timestamp| time <= now);
    summary.running.is_some() || is_due && backup::obstacle(status).is_none()
}

impl Threads<'_> {
    pub async fn back_up(
        &mut self,
        manifest: &Manifest,
        status: &Status,
        summary: &mut BackupSummary,
        scene: &Scene,
        now: Timestamp,
    ) -> Result<(), Finding> {
        let common = manifest.spec.common();
        if let Some((url, mover)) = self.running.get(&Purpose::Backup) {
            let (report, time) = (mover.report(), Some(format!("{now:.0}")));
            if report.stage == Stage::Done {
                info!("backup {}", report.message);
                (summary.last_success_time, summary.last_success_url) = (time, Some(url.clone()));
            } else if report.stage.has_ended() {
                warn!("backup failed: {}", report.message);
                (summary.last_failure_time, summary.last_failure) = (time, Some(report.message));
            } else {
                return Ok(());
            }
            self.running.remove(&Purpose::Backup);
            summary.running = None;
        }
        let due = backup::due(common.backup.as_ref(), summary, now)?;
        let (Some(spec), Some(time)) = (&common.backup, due) else { return Ok(()) };
        let request = Request {
            location: spec.location(),
            parent: format!("{NAMESPACE}/{}", manifest.name),
            folder: backup::stamp(time),
            retention: Some(Retention { series: self.credentials.own_password("series"), keep: spec.keep }),
            tag: String::new(),
        };
        let may_start = wants_backup(status, now) && backup::obstacle(status).is_none() && !common.paused;
        if let Some(order) = request.order("spec.backup", scene).filter(|_| may_start) {
            self.start(Purpose::Backup, Order { tag: request.url(), ..order }).await?;
            summary.running = Some(request.folder);
            backup::move_on(summary, now);
        }
        Ok(())
    }
}

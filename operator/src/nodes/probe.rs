//! Asks one member for its view.

use std::collections::BTreeMap;
use std::sync::Arc;

use keyfleet_client::Command;
use keyfleet_client::tls::ClientConfig;
use keyfleet_control::{Error, Link as _};
use keyfleet_planner::model::{NodeView, field};

use super::link::{Link, in_time};
use super::{Endpoint, Identity, access};
use crate::access::Credentials;
use crate::topology::Mode;

pub(super) async fn probe(
    endpoint: &Endpoint,
    credentials: &Credentials,
    tls: Option<Arc<ClientConfig>>,
) -> Result<(Link, NodeView), Error> {
    in_time(ask(endpoint, credentials, tls)).await
}

async fn ask(
    endpoint: &Endpoint,
    credentials: &Credentials,
    tls: Option<Arc<ClientConfig>>,
) -> Result<(Link, NodeView), Error> {
    let mut link = Link::open(endpoint.address, tls).await?;
    link.log_in(credentials).await?;
    let inspection = endpoint.mode.inspect(&mut link, endpoint.address).await?;
    let is_ours = match &endpoint.identity {
        Identity::Hostname(name) => inspection.hostname.as_ref() == Some(name),
        Identity::ProcessId(id) => field(&inspection.info, "process_id") == Some(&id.to_string()),
    };
    if !is_ours {
        return Err(Error::Stranger);
    } else if inspection.is_loading() {
        return Err(Error::Loading);
    }

    let mut view = inspection.view;
    let users = access::list_users(&mut link).await?;
    view.has_current_password = credentials.are_on_node(endpoint.mode == Mode::Sentinel, &users);
    if endpoint.mode == Mode::Sentinel {
        return Ok((link, view));
    }
    let names = endpoint.directives.keys();
    let values: BTreeMap<String, String> =
        link.ask(Command::new("CONFIG").arg("GET").arg("cluster-secret").args(names)).await?;
    view.has_current_password &=
        endpoint.mode != Mode::Cluster || values.get("cluster-secret") == Some(&credentials.bus_secret);
    // A node of an older version may lack a directive, and gets it with its roll.
    let stale = endpoint.directives.iter().filter(|(name, wanted)| values.get(**name).is_some_and(|it| it != *wanted));
    view.stale_directives = stale.map(|(name, _)| name.to_string()).collect();
    Ok((link, view))
}

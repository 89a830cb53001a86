//! Asks one member for its view.

use std::collections::BTreeMap;

use keyfleet_planner::model::{NodeView, field};
use redis::cmd;

use super::link::{DEADLINE, Error, Link};
use super::{Endpoint, Identity, cluster, sentinel};
use crate::passwords::Passwords;
use crate::topology::Mode;

pub(super) async fn probe(endpoint: &Endpoint, passwords: &Passwords) -> Result<(Link, NodeView), Error> {
    tokio::time::timeout(DEADLINE, ask(endpoint, passwords)).await.unwrap_or(Err(Error::Unreachable))
}

async fn ask(endpoint: &Endpoint, passwords: &Passwords) -> Result<(Link, NodeView), Error> {
    let mut link = Link::open(endpoint.address).await?;
    let knows_password = link.log_in(passwords).await?;
    let (mut view, info, hostname) = match endpoint.mode {
        Mode::Cluster => cluster::inspect(&mut link, endpoint.address).await?,
        Mode::Replicated => sentinel::inspect_server(&mut link, endpoint.address).await?,
        Mode::Sentinel => sentinel::inspect_sentinel(&mut link, endpoint.address).await?,
    };
    let is_ours = match &endpoint.identity {
        Identity::Hostname(name) => hostname.as_ref() == Some(name),
        Identity::ProcessId(id) => field(&info, "process_id") == Some(&id.to_string()),
    };
    if !is_ours {
        return Err(Error::Stranger);
    } else if field(&info, "loading") == Some("1") {
        return Err(Error::Loading);
    }

    view.has_current_password = knows_password;
    if endpoint.mode == Mode::Sentinel {
        return Ok((link, view));
    }
    let names: Vec<_> = endpoint.directives.keys().collect();
    let values: BTreeMap<String, String> = link.ask(cmd("CONFIG").arg("GET").arg("cluster-secret").arg(names)).await?;
    view.has_current_password &=
        endpoint.mode != Mode::Cluster || values.get("cluster-secret") == Some(&passwords.bus_secret);
    // A node of an older version may lack a directive, and gets it with its roll.
    let stale = endpoint.directives.iter().filter(|(name, wanted)| values.get(**name).is_some_and(|it| it != *wanted));
    view.stale_directives = stale.map(|(name, _)| name.to_string()).collect();
    Ok((link, view))
}

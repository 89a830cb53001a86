//! Asking and commanding the servers and the sentinels of a RedisSentinel.

use std::net::SocketAddr;

use keyfleet_client::Command;
use keyfleet_planner::Step;
use keyfleet_planner::model::{Fields, NodeView, SentinelView, Standing, Unreadable, field};

use crate::{Error, Inspection, Link};

/// Writes are paused while the heir catches up, and resume if it has not by then.
const HANDOVER_TIMEOUT_MS: u32 = 1000;

fn sentinel(subcommand: &str) -> Command {
    Command::new("SENTINEL").arg(subcommand)
}

pub(crate) async fn inspect_server(link: &mut impl Link, address: SocketAddr) -> Result<Inspection, Error> {
    let questions = [Command::new("INFO"), Command::new("CONFIG").arg("GET").arg("replica-announce-ip")];
    let (info, (_, hostname)): (String, (String, String)) = link.ask_all(&questions).await?;
    field(&info, "master_repl_offset").ok_or(Unreadable("INFO"))?;
    let view = NodeView { standing: Some(Standing::parse(&info)?), ..NodeView::parse(address, &info)? };
    Ok(Inspection { view, info, hostname: Some(hostname) })
}

pub(crate) async fn inspect_sentinel(link: &mut impl Link, address: SocketAddr) -> Result<Inspection, Error> {
    let questions = [Command::new("INFO"), sentinel("CONFIG").arg("GET").arg("announce-ip")];
    let (info, (_, hostname)): (String, (String, String)) = link.ask_all(&questions).await?;
    let name = monitored(link).await?;
    // The epoch comes before the address, so that an old primary is never seen with a new epoch.
    let questions = ["MASTER", "GET-MASTER-ADDR-BY-NAME", "REPLICAS", "SENTINELS"].map(|it| sentinel(it).arg(&name));
    let (options, primary, replicas, peers): (_, _, Vec<Fields>, _) = link.ask_all(&questions).await?;
    let sentinel = SentinelView::parse(primary, options, &[replicas, peers].concat())?;
    let view = NodeView { sentinel: Some(sentinel), ..NodeView::parse(address, &info)? };
    Ok(Inspection { view, info, hostname: Some(hostname) })
}

/// The name of the primary that the sentinel was started with. Users may have added others.
async fn monitored(link: &mut impl Link) -> Result<String, Error> {
    let (_, names): (String, Vec<String>) = link.ask(Command::new("ROLE")).await?;
    Ok(names.into_iter().next().ok_or(Unreadable("ROLE"))?)
}

pub(crate) async fn command_server(link: &mut impl Link, step: &Step) -> Result<(), Error> {
    let command = match step {
        Step::Promote(_) => return link.ask(Command::new("REPLICAOF").arg("NO").arg("ONE")).await,
        Step::Follow { address, .. } => Command::new("REPLICAOF").arg(address.ip().to_string()).arg(address.port()),
        Step::HandOver { to, .. } => {
            Command::new("FAILOVER").arg("TO").arg(&to.host).arg(to.port).arg("TIMEOUT").arg(HANDOVER_TIMEOUT_MS)
        }
        _ => return Err(Error::NoSuchStep),
    };
    match link.ask(command).await {
        // A server closes its clients when it is given a primary, by this command or by a sentinel's.
        Err(Error::Unreachable) => Ok(()),
        outcome => outcome,
    }
}

pub(crate) async fn command_sentinel(link: &mut impl Link, step: &Step) -> Result<(), Error> {
    let name = monitored(link).await?;
    match step {
        Step::Tune(options) => link.ask(sentinel("SET").arg(name).args(options)).await,
        Step::Introduce(server) => link.ask(sentinel("LEARN").arg(name).arg(&server.host).arg(server.port)).await,
        Step::Dismiss(member) => link.ask(sentinel("FORGET").arg(name).arg(&member.host).arg(member.port)).await,
        _ => Err(Error::NoSuchStep),
    }
}

/// How the sentinel logs in to servers and to other sentinels.
pub async fn set_sentinel_login(link: &mut impl Link, user: &str, password: &str) -> Result<(), Error> {
    let name = monitored(link).await?;
    link.ask::<()>(sentinel("SET").arg(name).args(["auth-user", user, "auth-pass", password])).await?;
    link.ask(sentinel("CONFIG").args(["SET", "sentinel-user", user, "sentinel-pass", password])).await
}

//! Asking and commanding a node of a RedisCluster.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use keyfleet_client::Command;
use keyfleet_planner::model::{ClusterView, Moves, NodeView, field};
use keyfleet_planner::{Claim, Promotion, Step};

use crate::{Error, Inspection, Link};

/// A node gives up a manual failover after five seconds. Asking again sooner would start it over.
const PROMOTION_DEADLINE: Duration = Duration::from_millis(5500);
const PROMOTION_POLL: Duration = Duration::from_millis(20);

fn cluster(subcommand: &str) -> Command {
    Command::new("CLUSTER").arg(subcommand)
}

pub(crate) async fn inspect(link: &mut impl Link, address: SocketAddr) -> Result<Inspection, Error> {
    // Moves before slots, and role before link: a node that changes in between then looks busy or
    // unsynced, never the reverse.
    let questions = [cluster("GETSLOTMIGRATIONS"), cluster("NODES"), cluster("INFO"), Command::new("INFO")];
    let (reports, nodes, cluster_info, info): (Vec<_>, String, String, String) = link.ask_all(&questions).await?;
    let cluster = ClusterView::parse(&cluster_info, &nodes, moves(&reports, &info))?;
    let hostname = cluster.myself.hostname.clone();
    let view = NodeView { cluster: Some(cluster), ..NodeView::parse(address, &info)? };
    Ok(Inspection { view, info, hostname })
}

/// Sums up CLUSTER GETSLOTMIGRATIONS, which lists the newest first.
fn moves(reports: &[BTreeMap<String, String>], info: &str) -> Moves {
    let is =
        |report: &BTreeMap<String, String>, name: &str, value: &str| report.get(name).is_some_and(|it| it == value);
    let has_ended = |report: &_| ["success", "failed", "cancelled"].iter().any(|state| is(report, "state", state));
    let sent = reports.iter().filter(|report| has_ended(report) && is(report, "operation", "EXPORT"));
    let failed: Vec<_> = sent.take_while(|report| is(report, "state", "failed")).collect();
    let number = |name| field(info, name).and_then(|text| text.parse::<u64>().ok()).unwrap_or(0);
    let last_end = reports.iter().filter_map(|report| report.get("last_update_time")?.parse().ok()).max();
    Moves {
        running: !reports.iter().all(has_ended),
        has_moved: !reports.is_empty(),
        failures: failed.len() as u32,
        failure: failed.first().and_then(|report| report.get("message").cloned()).unwrap_or_default(),
        quiet_seconds: match last_end {
            Some(second) => (number("server_time_usec") / 1_000_000).saturating_sub(second),
            None => number("uptime_in_seconds"),
        },
    }
}

pub(crate) async fn perform(link: &mut impl Link, step: &Step) -> Result<(), Error> {
    match step {
        Step::Meet(address) => link.ask(cluster("MEET").arg(address.ip().to_string()).arg(address.port())).await,
        Step::Forget { id } => link.ask(cluster("FORGET").arg(id)).await,
        Step::Replicate { id, .. } => link.ask(cluster("REPLICATE").arg(id)).await,
        Step::Claim(slots, claim) => {
            if let Claim::Founding { epoch } = claim {
                // Refused once the node has met another. The nodes then choose epochs themselves.
                match link.ask::<()>(cluster("SET-CONFIG-EPOCH").arg(epoch)).await {
                    Ok(()) | Err(Error::Refused(_)) => {}
                    Err(error) => return Err(error),
                }
            }
            link.ask::<()>(cluster("ADDSLOTSRANGE").args(slots.bounds())).await?;
            match claim {
                Claim::Lost => link.ask(cluster("BUMPEPOCH")).await,
                _ => Ok(()),
            }
        }
        Step::Promote(promotion) => promote(link, *promotion).await,
        Step::Move { slots, id, .. } => {
            link.ask(cluster("MIGRATESLOTS").arg("SLOTSRANGE").args(slots.bounds()).arg("NODE").arg(id)).await
        }
        _ => Err(Error::NoSuchStep),
    }
}

async fn promote(link: &mut impl Link, promotion: Promotion) -> Result<(), Error> {
    match promotion {
        Promotion::Handover => link.ask(cluster("FAILOVER")).await?,
        Promotion::Vote => force_failover(link, "FORCE").await?,
        Promotion::Takeover | Promotion::TakeoverEmpty | Promotion::TakeoverVacant => {
            force_failover(link, "TAKEOVER").await?;
        }
    }
    let deadline = link.now() + PROMOTION_DEADLINE;
    while link.now() < deadline {
        let info: String = link.ask(Command::new("INFO").arg("replication")).await?;
        if field(&info, "role") == Some("master") {
            return Ok(());
        }
        link.sleep(PROMOTION_POLL).await;
    }
    Err(Error::NotPromoted)
}

/// The primary may have come back since it was seen to be gone, and then the replica refuses.
async fn force_failover(link: &mut impl Link, mode: &str) -> Result<(), Error> {
    match link.ask(cluster("FAILOVER").arg(mode).arg("IFSILENT")).await {
        // A node of an earlier release does not know the condition.
        Err(Error::Refused(text)) if text.contains("wrong number of arguments") => {
            link.ask(cluster("FAILOVER").arg(mode)).await
        }
        outcome => outcome,
    }
}

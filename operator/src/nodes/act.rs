//! The commands behind each step.

use std::time::Duration;

use redis::{Cmd, cmd};
use tokio::time::{Instant, sleep};

use super::link::{Error, Link};
use crate::model::NodeView;
use crate::passwords::Passwords;
use crate::plan::{Claim, Promotion, Step};

/// A node gives up a manual failover after five seconds. Asking again sooner would start it over.
const PROMOTION_DEADLINE: Duration = Duration::from_millis(5500);
const PROMOTION_POLL: Duration = Duration::from_millis(20);

fn cluster(subcommand: &str) -> Cmd {
    let mut command = cmd("CLUSTER");
    command.arg(subcommand);
    command
}

pub(super) async fn perform(link: &mut Link, step: &Step, passwords: &Passwords) -> Result<(), Error> {
    match step {
        Step::SetPassword => {
            let Passwords { current, bus_secret, .. } = passwords;
            let settings = ["SET", "masterauth", current, "requirepass", current, "cluster-secret", bus_secret];
            link.ask(cmd("CONFIG").arg(&settings)).await.map_err(|error| match error {
                // An error reply may quote the arguments.
                Error::Refused(_) => Error::Refused("an error to CONFIG SET".to_owned()),
                other => other,
            })
        }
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
            link.ask::<()>(cluster("ADDSLOTSRANGE").arg(slots.bounds().collect::<Vec<_>>())).await?;
            match claim {
                Claim::Lost => link.ask(&cluster("BUMPEPOCH")).await,
                _ => Ok(()),
            }
        }
        Step::Promote(promotion) => promote(link, *promotion).await,
        Step::Replace => Err(Error::Refused("a node cannot replace itself".to_owned())),
    }
}

async fn promote(link: &mut Link, promotion: Promotion) -> Result<(), Error> {
    let mode = match promotion {
        Promotion::Handover => None,
        Promotion::Vote => Some("FORCE"),
        Promotion::Takeover | Promotion::TakeoverEmpty => Some("TAKEOVER"),
    };
    link.ask::<()>(cluster("FAILOVER").arg(mode)).await?;
    let deadline = Instant::now() + PROMOTION_DEADLINE;
    while Instant::now() < deadline {
        let info: String = link.ask(cmd("INFO").arg("replication")).await?;
        if NodeView::field(&info, "role") == Some("master") {
            return Ok(());
        }
        sleep(PROMOTION_POLL).await;
    }
    Err(Error::NotPromoted)
}

//! What lies between the planner and a node: the arguments that start it, the questions that give its view, and the
//! commands behind each step. It has no socket and no clock, so the operator and the simulation both run it.
//!
//! | Modules | Job |
//! |---|---|
//! | [`launch`] | A node's directives and arguments |
//! | `link` | The connection that a caller provides, and what can go wrong on it |
//! | `cluster`, `sentinel` | Asking and commanding the nodes of each kind |

mod cluster;
pub mod launch;
mod link;
mod sentinel;

use std::net::SocketAddr;

use keyfleet_planner::Step;
use keyfleet_planner::model::{NodeView, field};
pub use link::{DEADLINE, Error, Link};
pub use sentinel::set_sentinel_login;

/// What a member's process runs as, which decides how it is asked and commanded.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mode {
    Cluster,
    /// A server of a RedisSentinel.
    Replicated,
    Sentinel,
}

/// A node's answers.
pub struct Inspection {
    pub view: NodeView,
    /// Its reply to INFO.
    pub info: String,
    /// The name that it announces.
    pub hostname: Option<String>,
}

impl Inspection {
    pub fn is_loading(&self) -> bool {
        field(&self.info, "loading") == Some("1")
    }
}

impl Mode {
    /// The named ports of its pod, beside `http`. Clients use the first.
    pub fn ports(self) -> &'static [(&'static str, u16)] {
        match self {
            Self::Cluster => &[("redis", 6379), ("bus", 16_379)],
            Self::Replicated => &[("redis", 6379)],
            Self::Sentinel => &[("sentinel", 26_379)],
        }
    }

    pub fn client_port(self) -> u16 {
        self.ports()[0].1
    }

    /// Asks the node that `link` has reached at `address`.
    pub async fn inspect(self, link: &mut impl Link, address: SocketAddr) -> Result<Inspection, Error> {
        match self {
            Self::Cluster => cluster::inspect(link, address).await,
            Self::Replicated => sentinel::inspect_server(link, address).await,
            Self::Sentinel => sentinel::inspect_sentinel(link, address).await,
        }
    }

    /// Carries out a step that needs nothing but this node: no password, no spec and no second node.
    pub async fn perform(self, link: &mut impl Link, step: &Step) -> Result<(), Error> {
        match self {
            Self::Cluster => cluster::perform(link, step).await,
            Self::Replicated => sentinel::command_server(link, step).await,
            Self::Sentinel => sentinel::command_sentinel(link, step).await,
        }
    }
}

//! The command table and the commands. It knows nothing of sockets, files, peers or slots' owners:
//! a [`Host`] supplies those, and adds the commands that need them to the same table.
//!
//! | Modules | Job |
//! |---|---|
//! | [`table`] | The rows of `keyfleet-table`, with the engine's handlers |
//! | `dispatch`, `admission` | From a request to its handler, and the reasons to refuse it |
//! | `api` | What a host may see and do. Every field of [`Engine`] is private. |
//! | `commands` | The handlers, by family |
//! | [`data`] | The keyspace as commands see it: expiry, eviction, and the stream of effects |
//! | [`client`], `clients` | Each connection's state and replies |
//! | `blocking`, `watches`, `pubsub`, `tracking`, `pause` | How one client's command reaches another client |
//! | [`acl`] | Users and their permissions |
//! | [`scripts`] | Lua scripts and function libraries |
//! | [`stats`] | What INFO, SLOWLOG and LATENCY report |

pub mod acl;
mod admission;
mod api;
pub mod args;
mod blocking;
pub mod client;
mod clients;
mod clock;
mod commands;
pub mod data;
mod dispatch;
mod engine;
mod error;
pub mod glob;
mod host;
mod long_double;
mod modules;
mod pause;
mod prefetch;
mod pubsub;
pub mod scripts;
pub mod stats;
pub mod table;
mod tracking;
mod watches;

pub use api::{Asker, Connections, LoadRules, debug, info};
pub use clients::Clients;
pub use clock::Clock;
pub use commands::scan;
pub use dispatch::Executed;
pub use engine::{Engine, Setup};
pub use error::{Error, Outcome};
pub use host::{Conditions, HandlerOf, Host, HostCommand, HostHandlers, Role, Routing};
pub use modules::Modules;
pub use pause::{PauseReason, PauseScope};
pub use pubsub::Channel;

/// The Redis version whose commands and replies the node has.
pub const REDIS_VERSION: &str = "7.4.0";

/// What a file of command handlers usually needs.
pub mod prelude {
    pub use keyfleet_config::Events;
    pub use keyfleet_resp::{Aggregate, Replies};
    pub use keyfleet_store::{Entry, Object, OwnedValue, Value, ValueType};

    pub use crate::args::{self, Args, keyword};
    pub use crate::client::{Client, ClientFlags, ClientId};
    pub use crate::data::{Db, Wait};
    pub use crate::table::flags::*;
    pub use crate::table::{Call, Categories, Group, KeySpec, Spec, WithHandler, tips};
    pub use crate::{Engine, Error, Host, HostHandlers, Outcome, error};
}

//! Redis Cluster: `keyfleet_cluster`'s protocol on real sockets and files.
//!
//! | Modules | Job |
//! |---|---|
//! | `member` | Drives the protocol |
//! | `bus`, `link`, `nodes_file` | Its sockets and its file |
//! | `routing` | MOVED, ASK, TRYAGAIN, CROSSSLOT and CLUSTERDOWN |
//! | `commands`, `words`, `debug`, `settings` | CLUSTER, and the directives |
//! | `moves`, `samples` | Atomic slot moves, and metrics |

mod bus;
mod commands;
pub mod debug;
mod link;
mod member;
mod moves;
mod nodes_file;
mod routing;
mod samples;
mod settings;
mod words;

pub use commands::{Owner, all as commands, with_member};
pub use member::{BUS_TOKEN, DataState, Member};
pub use settings::check;

//! The Redis Cluster protocol as a state machine: packets and the time go in, packets and state
//! to save come out. It opens no socket and reads no clock, so a seed replays any run.
//!
//! | Modules | Job |
//! |---|---|
//! | `cluster` | [`Cluster`], the face that a server drives |
//! | [`wire`], `nodes_file`, `report` | Redis's formats: packets, nodes.conf, NODES and INFO |
//! | `topology`, `node`, `slot_set`, `id` | Who is in the cluster and who owns what |
//! | `route`, `health` | Whether and where a command runs |
//! | `links`, `gate`, `dialer`, `lookup`, `outbox`, `output` | Connections, and saving before sending |
//! | `membership`, `gossip`, `ownership` | Spreading the view |
//! | `detector`, `election`, `voter`, `freshness` | Failover |
//! | `leadership`, `handover`, `recovery`, `succession` | Planned failover, safe restarts, and what a new primary inherits |
//! | `admin`, `slot_move`, `replica_migration` | Changes to the layout |

mod admin;
mod cluster;
mod detector;
mod dialer;
mod election;
mod freshness;
mod gate;
mod gossip;
mod handover;
mod health;
mod id;
mod leadership;
mod links;
mod lookup;
mod membership;
mod node;
mod nodes_file;
mod outbox;
mod output;
mod ownership;
mod recovery;
mod replica_migration;
mod report;
mod route;
mod settings;
mod slot_move;
mod slot_set;
mod succession;
mod topology;
mod voter;
pub mod wire;

pub use admin::{Command, Failover, Refused, SlotState};
pub use cluster::{Cluster, Hangup};
pub use gate::{Gate, GateError, MAX_SECRETS};
pub use handover::HANDOVER_TIMEOUT_MS;
pub use health::Outage;
pub use id::NodeId;
pub use keyfleet_client::{SLOT_COUNT, Slot, key_slot};
pub use links::{Direction, Link, LinkId};
pub use node::{Address, Liveness, Node, Role, is_valid_hostname, is_valid_human_name};
pub use nodes_file::{BUS_PORT_OFFSET, NodesFileError};
pub use output::{Action, Revision, Save};
pub use route::{Access, Query, Route};
pub use settings::{Dataset, Settings};
pub use slot_move::MoveStep;
pub use slot_set::SlotSet;
pub use topology::Topology;

/// Milliseconds since 1970, from a clock that never goes back. Peers see these times in gossip,
/// but nothing that matters depends on their clocks agreeing.
pub type Millis = u64;

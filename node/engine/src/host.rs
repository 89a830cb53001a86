//! What the engine needs from the server around it.

use std::any::Any;
use std::sync::Arc;

use crate::client::ClientId;
use crate::pubsub::Channel;
use crate::table::Command;
use crate::table::flags::Flags;
use crate::{Engine, Error, Outcome};

/// Has the executor take a turn. Any thread can call it.
pub type Wake = Arc<dyn Fn() + Send + Sync>;

pub trait Host: Any {
    /// In a cluster: whether these keys may be used here. The error redirects the client.
    fn route(&mut self, engine: &mut Engine, routing: Routing<'_>) -> Outcome;

    /// A client has published a message. A cluster passes it on to its other nodes.
    fn publish(&mut self, kind: Channel, channel: &[u8], message: &[u8]);

    /// Shows peers that the node lives, from inside a script. It is called every few milliseconds.
    fn keep_alive(&mut self);

    /// Answers other clients once, from inside a script that is running too long.
    fn serve_while_busy(&mut self, engine: &mut Engine);

    fn waker(&self) -> Wake;
}

pub struct Routing<'a> {
    pub client: ClientId,
    pub command: &'static Command,
    /// Never empty. For EXEC, those of the whole transaction; for shard pub/sub, the channels.
    pub keys: &'a [&'a [u8]],
    /// The command's flags; for EXEC, those of any command in the transaction.
    pub flags: Flags,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    #[default]
    Primary,
    Replica {
        is_link_up: bool,
    },
}

/// The state of the node, as far as it decides which commands are admitted. The host keeps it true.
#[derive(Default)]
pub struct Conditions {
    pub role: Role,
    pub is_loading: bool,
    /// A replica is loading a full sync, and serves reads from its old data meanwhile.
    pub is_loading_beside: bool,
    /// Clients' writes wait, since a restart would not find them yet. See [`Engine::set_awaits_aof`].
    pub(crate) awaits_aof: bool,
    /// Why writes cannot be made durable.
    pub disk_error: Option<Error>,
    /// `min-replicas-to-write` is not met.
    pub lacks_replicas: bool,
    /// A client that came before this time was probably looking for the primary. So it is closed
    /// after a READONLY error, and then looks again.
    pub misled_until_ms: i64,
}

impl Conditions {
    #[inline]
    pub fn is_replica(&self) -> bool {
        self.role != Role::Primary
    }
}

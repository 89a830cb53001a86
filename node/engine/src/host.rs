//! What the engine needs from the server around it.

use keyfleet_platform::Waker;

use crate::client::ClientId;
use crate::pubsub::Channel;
use crate::table::flags::Flags;
use crate::table::{Call, Command, Handler, Spec};
use crate::{Engine, Error, Outcome};

pub trait Host {
    /// Carries out one of the host's own commands. See [`HostHandlers`].
    fn run(&mut self, engine: &mut Engine, command: HostCommand, call: Call<'_>) -> Outcome;

    /// In a cluster: whether these keys may be used here. The error redirects the client.
    fn route(&mut self, engine: &mut Engine, routing: Routing<'_>) -> Outcome;

    /// A client has published a message. A cluster passes it on to its other nodes.
    fn publish(&mut self, sender: ClientId, kind: Channel, channel: &[u8], message: &[u8]);

    /// Shows peers that the node lives, from inside a script. It is called every few milliseconds.
    fn keep_alive(&mut self);

    /// Answers other clients once, from inside a script that is running too long.
    fn serve_while_busy(&mut self, engine: &mut Engine);

    /// Has the executor take a turn.
    fn waker(&self) -> Waker;
}

/// Stands for a handler in the host's [`HostHandlers`].
#[derive(Clone, Copy)]
pub struct HostCommand(usize);

pub type HandlerOf<H> = fn(&mut Engine, &mut H, Call<'_>) -> Outcome;

/// The handlers of a host's own commands. The host keeps them, since only it knows its type.
pub struct HostHandlers<H>(Vec<HandlerOf<H>>);

impl<H> Default for HostHandlers<H> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<H> HostHandlers<H> {
    /// Keeps a handler, and returns the row of the table that leads to it.
    pub fn spec(&mut self, name: &'static str, arity: i32, flags: Flags, handler: HandlerOf<H>) -> Spec {
        let command = HostCommand(self.0.len());
        self.0.push(handler);
        Spec::new(name, arity, flags, Handler::OfHost(command))
    }

    pub fn get(&self, command: HostCommand) -> HandlerOf<H> {
        self.0[command.0]
    }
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
    /// See [`Engine::hold_client_writes`].
    pub(crate) holds_client_writes: bool,
    /// Why writes cannot be made durable.
    pub disk_error: Option<Error>,
    /// `min-replicas-to-write` is not met.
    pub lacks_replicas: bool,
}

impl Conditions {
    #[inline]
    pub fn is_replica(&self) -> bool {
        self.role != Role::Primary
    }
}

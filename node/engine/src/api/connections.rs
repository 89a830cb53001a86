//! The engine, as the owner of the sockets sees it: the clients, and nothing of the data.

use keyfleet_config::Config;

use crate::acl::Access;
use crate::client::{ClientFlags, ClientId, Peer};
use crate::stats::Stats;
use crate::{Clients, Clock, Engine, Error};

pub struct Connections<'a> {
    pub config: &'a Config,
    pub clock: &'a mut Clock,
    pub clients: &'a mut Clients,
    access: &'a Access,
    stats: &'a mut Stats,
}

impl Engine {
    #[inline]
    pub fn connections(&mut self) -> Connections<'_> {
        let Self { config, clock, clients, access, stats, .. } = self;
        Connections { config, clock, clients, access, stats }
    }
}

impl Connections<'_> {
    /// The host ends it with [`Engine::disconnect`].
    pub fn connect(&mut self, peer: Peer, mut flags: ClientFlags) -> ClientId {
        if self.access.is_open() || flags.intersects(ClientFlags::REPLAYING) {
            flags |= ClientFlags::AUTHENTICATED;
        }
        self.clients.add(peer, flags, self.clock.now_ms())
    }

    /// Whether anyone may use the default user without a password.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.access.is_open()
    }

    /// Whether the client must log in before anything else.
    #[inline]
    pub fn needs_login(&self, id: ClientId) -> bool {
        self.access.needs_login(&self.clients[id])
    }

    /// Counts an error that the host has answered itself.
    pub fn count_error(&mut self, error: &Error) {
        self.stats.record_error(error);
    }
}

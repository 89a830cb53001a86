//! The requests that one client has sent.

use keyfleet_engine::client::{ClientFlags, ClientId};
use keyfleet_engine::{Connections, error};
use keyfleet_resp::{ReadLimits, Request, RequestReader};

use super::socket::ParseRule;

/// The requests whose keys are prefetched together.
pub const BATCH_REQUESTS: usize = 32;

pub struct Connection {
    pub id: ClientId,
    pub reader: RequestReader,
}

#[inline]
pub(super) fn parse_rule(connections: &Connections<'_>, id: ClientId) -> ParseRule {
    let (client, is_authenticated) = (&connections.clients[id], !connections.needs_login(id));
    let limits = match client.is_replaying() {
        true => ReadLimits::TRUSTED,
        false => ReadLimits { max_bulk_bytes: connections.config.proto_max_bulk_len, is_authenticated },
    };
    // The request after a login is parsed under other limits.
    client.is_runnable().then_some((limits, if is_authenticated { BATCH_REQUESTS } else { 1 }))
}

impl Connection {
    /// Returns how many requests can run now. A malformed one is answered, and ends the connection.
    pub fn parse(&mut self, connections: &mut Connections<'_>) -> usize {
        let Some((limits, wanted)) = parse_rule(connections, self.id) else { return 0 };
        if let Err(cause) = self.reader.parse(limits, wanted) {
            let error = error!("ERR Protocol error: {cause}");
            connections.count_error(&error);
            let client = &mut connections.clients[self.id];
            if client.is_replaying() {
                tracing::warn!("The primary's stream is malformed, so the link is closed: {cause}");
            } else {
                tracing::debug!("Protocol error ({cause}) from client {}", client.peer.address);
                client.replies.error(error.text());
            }
            client.flags.insert(ClientFlags::CLOSE_AFTER_REPLY);
            connections.clients.touch(self.id);
        }
        self.reader.ready()
    }

    pub fn requests(&self) -> impl Iterator<Item = (ClientId, Request<'_>)> {
        (0..).map_while(|index| self.reader.get(index)).map(|request| (self.id, request))
    }
}

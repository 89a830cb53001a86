//! The clients' sockets, which belong to the executor or else all to the `io-threads`.

mod connection;
mod gate;
mod housekeeping;
mod input;
mod lending;
mod listeners;
mod output;
mod socket;
mod threads;

use std::io::{self, ErrorKind, Write};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
pub use connection::{BATCH_REQUESTS, Connection};
pub use gate::is_sentinel;
use housekeeping::Ledger;
use keyfleet_config::Config;
use keyfleet_engine::Connections;
use keyfleet_engine::client::{Client, ClientFlags, ClientId, Peer, Suspension};
use keyfleet_platform::{Background, Event, Platform, Poller, Token};
use keyfleet_replication::{Gate, Ticket};
use keyfleet_resp::RequestReader;
use lending::Loan;
use listeners::{Kind, Listener};
pub use listeners::{bind_all, listen_on_all};
use socket::{Pending, Socket};
use threads::{Order, Report, Threads};

use crate::dialer::Dialer;
use crate::stream::Stream;
use crate::tls::Tls;

/// A client's token is its slot. Tokens from here on belong to other parts of the node.
pub const FIRST_FOREIGN_TOKEN: usize = 1 << 60;
const LISTENER: Token = Token(FIRST_FOREIGN_TOKEN - 1);
const WAKER: Token = Token(FIRST_FOREIGN_TOKEN - 2);
const ACCEPTS_PER_TURN: usize = 64;
const PAUSED_INPUT_BYTES: usize = 16 * 1024;
const UNAUTHENTICATED_INPUT_BYTES: usize = 1 << 20;
const UNAUTHENTICATED_OUTPUT_BYTES: usize = 1 << 20;

const PROTECTED_MODE_REFUSAL: &str = "DENIED This node is in protected mode, since its default user has no password, \
    and so it serves only the loopback interface. Set a password with requirepass, or turn this off with \
    'protected-mode no' if the network is trusted.";

#[derive(Default)]
pub struct Counters {
    pub accepted: u64,
    pub rejected: u64,
    pub reads: u64,
    pub writes: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub replication_bytes_in: u64,
    pub replication_bytes_out: u64,
    pub closed_for_input: u64,
    pub evicted: u64,
}

struct Slot {
    id: ClientId,
    /// Absent if one of the `io-threads` has it.
    socket: Option<Socket>,
    /// Absent while its requests are running, and while it is lent.
    connection: Option<Box<Connection>>,
    connection_loan: Loan,
    replies_loan: Loan,
    pending: Pending,
    is_queued: bool,
    /// Its last write filled the socket.
    awaits_room: bool,
    counted_bytes: usize,
    ticket: Ticket,
    is_listed_as_held: bool,
}

pub struct Network {
    pub poller: Arc<dyn Poller>,
    events: Vec<Event>,
    pub background: Background,
    threads: Threads,
    /// Reports of the threads that cannot be taken yet.
    postponed: Vec<(ClientId, Report)>,
    /// Replicas that have been closed while a thread has their buffer, which must still not count as data.
    departed_loans: Vec<(ClientId, usize)>,
    listeners: Vec<Listener>,
    may_accept: bool,
    slots: Vec<Option<Slot>>,
    ready: Vec<ClientId>,
    spare_list: Vec<ClientId>,
    ledger: Ledger,
    gate: Gate,
    held: Vec<ClientId>,
    /// Clients whose sockets are gone, and whom the engine has yet to forget.
    pub closed: Vec<ClientId>,
    /// A Service or DNS may send the primary's clients here until then.
    pub misrouted_until_ms: i64,
    /// Events of the sockets that other parts of the node have registered.
    pub foreign_events: Vec<Event>,
    pub counters: Counters,
    pub tls: Tls,
    next_complaint_ms: i64,
}

impl Network {
    pub fn start(platform: Platform, config: &Config) -> anyhow::Result<Self> {
        let poller = platform.network.poller().context("Cannot create the event loop")?;
        let background = Background { platform, waker: poller.waker(WAKER)? };
        let mut net = Self {
            threads: Threads::start(config.io_threads - 1, &background).context("Cannot start the io-threads")?,
            postponed: Vec::new(),
            departed_loans: Vec::new(),
            background,
            poller,
            events: Vec::new(),
            listeners: Vec::new(),
            may_accept: false,
            slots: Vec::new(),
            ready: Vec::new(),
            spare_list: Vec::new(),
            ledger: Ledger::default(),
            gate: Gate::OPEN,
            held: Vec::new(),
            closed: Vec::new(),
            misrouted_until_ms: 0,
            foreign_events: Vec::new(),
            counters: Counters::default(),
            tls: Tls::start(config).context("Failed to configure TLS")?,
            next_complaint_ms: 0,
        };
        net.listen_on_tcp(config)?;
        net.add_listeners(Listener::unix(config)?)?;
        anyhow::ensure!(
            !net.listeners.is_empty(),
            "Configured to not listen anywhere: set port or tls-port and bind, or unixsocket"
        );
        Ok(net)
    }

    /// The memory of closed replicas that a thread has yet to give back.
    pub fn departed_bytes(&self) -> usize {
        self.departed_loans.iter().map(|(_, bytes)| bytes).sum()
    }

    pub fn dialer(&self) -> Dialer {
        Dialer::new(self.background.network.clone(), self.tls.clone())
    }

    /// Listens on `bind`, `port` and `tls-port`, in place of any earlier addresses.
    pub fn listen_on_tcp(&mut self, config: &Config) -> anyhow::Result<()> {
        self.listeners.retain(|listener| listener.kind == Kind::Unix);
        self.add_listeners(Listener::tcp(&*self.background.network, config)?)
    }

    pub fn stop_listening(&mut self) {
        self.listeners.clear();
    }

    fn add_listeners(&mut self, listeners: impl IntoIterator<Item = Listener>) -> anyhow::Result<()> {
        for listener in listeners {
            self.poller.register(listener.descriptor(), LISTENER)?;
            self.listeners.push(listener);
        }
        Ok(())
    }

    /// Waits for something to do, sets the clock, and accepts new clients.
    pub fn wait(&mut self, connections: &mut Connections<'_>, timeout: Duration) -> io::Result<()> {
        let is_idle = self.ready.is_empty() && !self.may_accept && self.postponed.is_empty() && !timeout.is_zero();
        let may_sleep = is_idle && (!self.threads.exist() || self.threads.may_sleep());
        self.poller.wait(&mut self.events, Some(if may_sleep { timeout } else { Duration::ZERO }))?;
        connections.clock.synchronise();
        for event in &self.events {
            match event.token {
                WAKER => {}
                LISTENER => self.may_accept = true,
                Token(FIRST_FOREIGN_TOKEN..) => self.foreign_events.push(*event),
                Token(index) => {
                    let Some(slot) = &mut self.slots[index] else { continue };
                    let has_room = slot.socket.as_mut().is_some_and(|socket| socket.note(event));
                    if slot.may_have_input() {
                        slot.queue(&mut self.ready);
                    }
                    if has_room {
                        slot.awaits_room = false;
                        connections.clients.touch(slot.id);
                    }
                }
            }
        }
        if self.threads.exist() {
            self.take_back(connections);
        }
        if self.may_accept {
            self.accept(connections);
        }
        Ok(())
    }

    fn accept(&mut self, connections: &mut Connections<'_>) {
        self.may_accept = false;
        for index in 0..self.listeners.len() {
            let kind = self.listeners[index].kind;
            let most =
                if kind == Kind::Tls { connections.config.max_new_tls_connections_per_cycle } else { ACCEPTS_PER_TURN };
            for attempt in 1..=most {
                match self.listeners[index].accept(connections.config, &self.tls) {
                    Ok((stream, peer)) => self.admit(connections, stream, peer, kind),
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    Err(error) if matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::NotConnected) => {}
                    // The periodic work tries again.
                    Err(error) => {
                        tracing::warn!("Accepting client connection: {error}");
                        break;
                    }
                }
                self.may_accept |= attempt == most;
            }
        }
    }

    fn admit(&mut self, connections: &mut Connections<'_>, mut stream: Stream, peer: Peer, kind: Kind) {
        let is_full = connections.clients.len() >= connections.config.maxclients;
        let refusal = if is_full {
            "ERR max number of clients reached"
        } else if connections.config.protected_mode && connections.is_open() && !peer.is_local {
            PROTECTED_MODE_REFUSAL
        } else {
            tracing::debug!("Accepted {}", peer.address);
            self.counters.accepted += 1;
            let mut flags = ClientFlags::empty();
            flags.set(ClientFlags::UNIX_SOCKET, kind == Kind::Unix);
            flags.set(ClientFlags::SEEKS_PRIMARY, connections.clock.now_ms() < self.misrouted_until_ms);
            if let Err(error) = self.add(connections, stream, peer, flags, &[]) {
                tracing::warn!("Registering client connection: {error}");
            }
            return;
        };
        self.counters.rejected += 1;
        if !stream.is_tls() {
            _ = stream.write(format!("-{refusal}\r\n").as_bytes());
        } else if !is_full && let Ok(id) = self.add(connections, stream, peer, ClientFlags::CLOSE_AFTER_REPLY, &[]) {
            // It can be told only after the handshake.
            connections.clients[id].replies.error(refusal);
        }
    }

    /// Makes a client of a link that the node opened, and from which `received` was already read.
    pub fn adopt(
        &mut self,
        connections: &mut Connections<'_>,
        stream: Stream,
        flags: ClientFlags,
        received: &[u8],
    ) -> io::Result<ClientId> {
        stream.socket().stop_blocking()?;
        let (stream, peer) = listeners::describe_tcp(stream, connections.config)?;
        self.add(connections, stream, peer, flags, received)
    }

    fn add(
        &mut self,
        connections: &mut Connections<'_>,
        stream: Stream,
        peer: Peer,
        flags: ClientFlags,
        received: &[u8],
    ) -> io::Result<ClientId> {
        let id = connections.connect(peer, flags);
        let socket = Socket::new(stream);
        let pending = socket.pending();
        let socket = if self.threads.exist() {
            self.threads.order(id, Order::Add(socket));
            None
        } else {
            socket.register(&*self.poller, id.slot()).inspect_err(|_| self.closed.push(id))?;
            Some(socket)
        };
        let mut reader = RequestReader::default();
        reader.extend(received);
        self.slots.resize_with(self.slots.len().max(id.slot() + 1), || None);
        let slot = Slot {
            id,
            socket,
            connection: Some(Box::new(Connection { id, reader })),
            connection_loan: Loan::Home,
            replies_loan: Loan::Home,
            pending,
            is_queued: false,
            awaits_room: false,
            counted_bytes: 0,
            ticket: Ticket::default(),
            is_listed_as_held: false,
        };
        self.slots[id.slot()].insert(slot).queue(&mut self.ready);
        Ok(id)
    }

    /// The clients that may have requests to run. Give the list back with [`Self::recycle`].
    pub fn take_ready(&mut self, connections: &mut Connections<'_>) -> Vec<ClientId> {
        let fresh_count = self.ready.len();
        for id in connections.clients.take_resumed() {
            if let Some(slot) = slot_of(&mut self.slots, id) {
                slot.queue(&mut self.ready);
            }
        }
        // Those who have waited go first, or new requests could take all the room that a throttle gives.
        self.ready.rotate_left(fresh_count);
        std::mem::replace(&mut self.ready, std::mem::take(&mut self.spare_list))
    }

    /// Makes ready again the clients that an interrupted turn has taken but not served yet.
    pub fn take_over_turn(&mut self) {
        // One of the `io-threads` reads no more until it is lent the connection again.
        let is_unserved = |slot: &&Slot| {
            let is_waiting = |connection: &Connection| connection.reader.ready() > 0 || slot.socket.is_none();
            slot.is_queued || slot.may_have_input() || slot.connection.as_deref().is_some_and(is_waiting)
        };
        let unserved = self.slots.iter().flatten().filter(is_unserved);
        self.ready.clear();
        self.ready.extend(unserved.map(|slot| slot.id));
    }

    pub fn recycle(&mut self, mut list: Vec<ClientId>) {
        list.clear();
        self.spare_list = list;
    }

    pub fn connection(&self, id: ClientId) -> Option<&Connection> {
        self.slots.get(id.slot())?.as_ref().filter(|slot| slot.id == id)?.connection.as_deref()
    }

    pub fn take_connection(&mut self, id: ClientId) -> Option<Box<Connection>> {
        slot_of(&mut self.slots, id).filter(|slot| !slot.ticket.is_held())?.connection.take()
    }

    pub fn put_back(&mut self, connections: &mut Connections<'_>, connection: Box<Connection>) {
        let id = connection.id;
        let limit = if connections.needs_login(id) {
            UNAUTHENTICATED_INPUT_BYTES
        } else {
            connections.config.client_query_buffer_limit
        };
        let client = &mut connections.clients[id];
        client.traffic.unread_bytes = connection.reader.unused_bytes();
        client.traffic.input_buffer_bytes = connection.reader.allocated_bytes();
        let waiting_bytes =
            client.traffic.unread_bytes + client.transaction.as_ref().map_or(0, |queued| queued.bytes());
        if waiting_bytes > limit && !client.is_replaying() && !client.flags.contains(ClientFlags::CLOSE_NOW) {
            tracing::warn!("Closing client {} that reached max query buffer length", client.peer.address);
            self.counters.closed_for_input += 1;
            client.flags.insert(ClientFlags::CLOSE_NOW);
        }
        if client.unsent_bytes() > UNAUTHENTICATED_OUTPUT_BYTES
            && !client.flags.contains(ClientFlags::AUTHENTICATED)
            && !connections.is_open()
        {
            connections.clients.closed_for_output += 1;
            connections.clients.close(id);
        }
        connections.clients.touch(id);
        let slot = slot_of(&mut self.slots, id).expect("a running client is not removed");
        slot.connection = Some(connection);
        if slot.may_have_input() && !is_backed_up(&connections.clients[id]) {
            slot.queue(&mut self.ready);
        }
    }

    pub fn set_nodelay(&mut self, id: ClientId, is_on: bool) {
        match slot_of(&mut self.slots, id).map(|slot| &slot.socket) {
            Some(Some(socket)) => socket.set_nodelay(is_on),
            Some(None) => self.threads.order(id, Order::SetNodelay(is_on)),
            None => {}
        }
    }
}

/// Whether a paused client has sent so much that the rest should wait in its socket, and not in memory.
#[inline]
fn is_backed_up(client: &Client) -> bool {
    matches!(client.suspension, Some(Suspension::Paused)) && client.traffic.unread_bytes > PAUSED_INPUT_BYTES
}

#[inline]
fn slot_of(slots: &mut [Option<Slot>], id: ClientId) -> Option<&mut Slot> {
    slots.get_mut(id.slot())?.as_mut().filter(|slot| slot.id == id)
}

impl Slot {
    #[inline]
    fn is_running(&self) -> bool {
        self.connection.is_none() && self.connection_loan == Loan::Home
    }

    fn may_have_input(&self) -> bool {
        self.socket.as_ref().is_some_and(|socket| socket.may_have_input)
    }

    fn queue(&mut self, ready: &mut Vec<ClientId>) {
        if !std::mem::replace(&mut self.is_queued, true) {
            ready.push(self.id);
        }
    }
}

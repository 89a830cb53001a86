//! One of the `io-threads`.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use keyfleet_engine::client::ClientId;
use keyfleet_platform::{Clock, Platform, Poller};

use super::{Letter, Mailbox, Order, Report};
use crate::net::socket::{Moved, ParseRule, Socket, Transfer};
use crate::net::{BATCH_REQUESTS, Connection, WAKER};

struct Owned {
    id: ClientId,
    socket: Socket,
    borrowed: Option<(Box<Connection>, ParseRule)>,
}

pub struct Worker {
    poller: Arc<dyn Poller>,
    clock: Arc<dyn Clock>,
    pub orders: Arc<Mailbox<Letter>>,
    /// By slot.
    clients: HashMap<usize, Owned>,
    to_read: Vec<usize>,
    outbox: Outbox,
}

struct Outbox {
    executor: Arc<Mailbox<(ClientId, Report)>>,
    reports: Vec<(ClientId, Report)>,
    is_urgent: bool,
}

impl Outbox {
    fn add(&mut self, id: ClientId, report: Report, is_urgent: bool) {
        self.reports.push((id, report));
        self.is_urgent |= is_urgent;
    }

    fn post(&mut self) {
        if self.is_urgent || !self.reports.is_empty() {
            self.executor.post(&mut self.reports, std::mem::take(&mut self.is_urgent));
        }
    }
}

impl Worker {
    pub fn new(platform: &Platform, executor: Arc<Mailbox<(ClientId, Report)>>) -> io::Result<Self> {
        let poller = platform.network.poller()?;
        let orders = Mailbox::new(poller.waker(WAKER)?).into();
        let outbox = Outbox { executor, reports: Vec::new(), is_urgent: false };
        Ok(Self {
            poller,
            clock: platform.clock.clone(),
            orders,
            clients: HashMap::default(),
            to_read: Vec::new(),
            outbox,
        })
    }

    pub fn run(mut self) {
        let mut events = Vec::new();
        let mut letters = Vec::new();
        loop {
            let timeout = (!self.orders.may_sleep()).then_some(Duration::ZERO);
            self.poller.wait(&mut events, timeout).expect("an I/O thread can wait for the network");
            // Before the orders, which may give a slot to another client or fill a socket anew.
            for event in &events {
                let Some(client) = self.clients.get_mut(&event.token.0) else { continue };
                if client.socket.note(event) {
                    self.outbox.add(client.id, Report::HasRoom, true);
                }
                self.to_read.push(client.id.slot());
            }
            self.orders.take(&mut letters);
            for letter in letters.drain(..) {
                let Some((id, order)) = letter else { return };
                self.carry_out(id, order);
            }
            self.read();
        }
    }

    fn carry_out(&mut self, id: ClientId, order: Order) {
        match (order, self.clients.get_mut(&id.slot())) {
            (Order::Add(socket), _) => match socket.register(&*self.poller, id.slot()) {
                Ok(()) => _ = self.clients.insert(id.slot(), Owned { id, socket, borrowed: None }),
                Err(error) => self.outbox.add(id, Report::Failed(error), true),
            },
            (_, None) => {}
            (Order::Read(connection, rule), Some(client)) => {
                client.borrowed = Some((connection, rule));
                self.to_read.push(id.slot());
            }
            (Order::Recall { shrinks }, Some(client)) => {
                if let Some((mut connection, _)) = client.borrowed.take() {
                    if shrinks {
                        connection.reader.shrink();
                    }
                    self.outbox.add(id, Report::Recalled(connection), true);
                }
            }
            (Order::Write(mut replies, deadline), Some(client)) => {
                let moved = if deadline.is_some_and(|deadline| self.clock.now() > deadline) {
                    Moved { bytes: 0, transfer: Ok(Transfer::Yielded), pending: client.socket.pending() }
                } else {
                    client.socket.write(&mut replies)
                };
                let is_whole = moved.transfer.is_ok() && replies.is_empty();
                self.outbox.add(id, Report::Wrote(replies, moved), !is_whole);
            }
            (Order::Hurry, _) => self.outbox.is_urgent = true,
            (Order::SetNodelay(is_on), Some(client)) => client.socket.set_nodelay(is_on),
            (Order::Close, _) => _ = self.clients.remove(&id.slot()),
        }
    }

    fn read(&mut self) {
        let mut requests = 0;
        for slot in self.to_read.drain(..) {
            let Some(client) = self.clients.get_mut(&slot).filter(|client| client.socket.may_have_input) else {
                continue;
            };
            let Some((mut connection, rule)) = client.borrowed.take() else { continue };
            let moved = client.socket.read(&mut connection.reader, rule);
            requests += connection.reader.ready();
            self.outbox.add(client.id, Report::Read(connection, moved), true);
            // So the executor works on these while the next are read.
            if requests >= 8 * BATCH_REQUESTS {
                self.outbox.post();
                requests = 0;
            }
        }
        self.outbox.post();
    }
}

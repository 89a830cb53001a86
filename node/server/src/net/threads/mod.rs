//! `io-threads`: each thread beside the executor owns some clients' sockets, and waits for them in an
//! epoll of its own. The executor lends it a client's buffers, and gets them back filled or emptied.
//! It decides nothing: limits, the gate and closing stay with the executor.

mod mailbox;
mod worker;

use std::io;
use std::sync::Arc;
use std::time::Instant;

use keyfleet_engine::client::ClientId;
use keyfleet_platform::Background;
use keyfleet_resp::Replies;
use mailbox::Mailbox;
use worker::Worker;

use super::Connection;
use super::socket::{Moved, ParseRule, Socket};

/// A thread carries out its orders in sequence.
pub(super) enum Order {
    Add(Socket),
    /// Keep the connection until there is input.
    Read(Box<Connection>, ParseRule),
    /// Give it back now, if it is still there.
    Recall {
        shrinks: bool,
    },
    /// Write as much as the socket takes, or nothing once the deadline has passed.
    Write(Replies, Option<Instant>),
    /// The executor waits for the report of an earlier write.
    Hurry,
    SetNodelay(bool),
    Close,
}

pub(super) enum Report {
    Read(Box<Connection>, Moved),
    Recalled(Box<Connection>),
    /// With what is left.
    Wrote(Replies, Moved),
    HasRoom,
    Failed(io::Error),
}

/// `None` ends the thread.
type Letter = Option<(ClientId, Order)>;

struct Thread {
    orders: Arc<Mailbox<Letter>>,
    unposted: Vec<Letter>,
    handle: keyfleet_platform::Thread,
}

pub(super) struct Threads {
    all: Vec<Thread>,
    reports: Arc<Mailbox<(ClientId, Report)>>,
}

impl Threads {
    pub fn start(count: usize, background: &Background) -> io::Result<Self> {
        let reports = Arc::new(Mailbox::new(background.waker.clone()));
        let start = |number| {
            let worker = Worker::new(background, reports.clone())?;
            let orders = worker.orders.clone();
            Ok(Thread {
                orders,
                unposted: Vec::new(),
                handle: background.threads.spawn(&format!("io-{number}"), || worker.run())?,
            })
        };
        Ok(Self { all: (1..=count).map(start).collect::<io::Result<_>>()?, reports })
    }

    #[inline]
    pub fn exist(&self) -> bool {
        !self.all.is_empty()
    }

    /// It is carried out after the next [`Self::post`].
    #[inline]
    pub fn order(&mut self, id: ClientId, order: Order) {
        // Slots are reused and so stay dense, which keeps the shares even.
        let index = id.slot() % self.all.len();
        self.all[index].unposted.push(Some((id, order)));
    }

    pub fn post(&mut self) {
        for thread in self.all.iter_mut().filter(|thread| !thread.unposted.is_empty()) {
            thread.orders.post(&mut thread.unposted, true);
        }
    }

    pub fn may_sleep(&self) -> bool {
        self.reports.may_sleep()
    }

    pub fn take_reports(&self, into: &mut Vec<(ClientId, Report)>) {
        self.reports.take(into);
    }

    /// Waits until every order is carried out.
    pub fn stop(&mut self) {
        self.all.iter_mut().for_each(|thread| thread.unposted.push(None));
        self.post();
        self.all.drain(..).for_each(|thread| thread.handle.join());
    }
}

//! DNS lookups of peers' hostnames, each on a thread of its own because any may hang.

use std::net::{IpAddr, ToSocketAddrs};
use std::sync::mpsc;

use crate::process::{self, Waker};

/// More lookups than this at once fail, and the protocol asks again later.
const MAX_RUNNING: usize = 32;

type Answer<Id> = (Id, Vec<IpAddr>);

pub struct Resolver<Id> {
    sender: mpsc::Sender<Answer<Id>>,
    answers: mpsc::Receiver<Answer<Id>>,
    running: usize,
    waker: Waker,
}

impl<Id: Send + 'static> Resolver<Id> {
    pub fn new(waker: Waker) -> Self {
        let (sender, answers) = mpsc::channel();
        Self { sender, answers, running: 0, waker }
    }

    /// Returns false if the lookup could not be started.
    pub fn start(&mut self, id: Id, hostname: String) -> bool {
        let (sender, waker) = (self.sender.clone(), self.waker.clone());
        let look_up = move || {
            let found = (hostname, 0).to_socket_addrs().into_iter().flatten();
            _ = (sender.send((id, found.map(|address| address.ip()).collect())), waker.wake());
        };
        let started = self.running < MAX_RUNNING && process::spawn("dns", look_up).is_ok();
        self.running += usize::from(started);
        started
    }

    pub fn poll(&mut self) -> Option<Answer<Id>> {
        self.answers.try_recv().ok().inspect(|_| self.running -= 1)
    }
}

//! DNS lookups of peers' hostnames, each on a thread of its own because any may hang.

use std::net::{IpAddr, ToSocketAddrs};
use std::sync::{Arc, mpsc};

use keyfleet_cluster::NodeId;
use mio::Waker;

/// More lookups than this at once fail, and the protocol asks again later.
const MAX_RUNNING: usize = 32;

type Answer = (NodeId, Vec<IpAddr>);

pub struct Resolver {
    sender: mpsc::Sender<Answer>,
    answers: mpsc::Receiver<Answer>,
    running: usize,
    waker: Arc<Waker>,
}

impl Resolver {
    pub fn new(waker: Arc<Waker>) -> Self {
        let (sender, answers) = mpsc::channel();
        Self { sender, answers, running: 0, waker }
    }

    /// Returns false if the lookup could not be started.
    pub fn start(&mut self, id: NodeId, hostname: String) -> bool {
        let (sender, waker) = (self.sender.clone(), self.waker.clone());
        let look_up = move || {
            let found = (hostname, 0).to_socket_addrs().into_iter().flatten();
            _ = (sender.send((id, found.map(|address| address.ip()).collect())), waker.wake());
        };
        let started =
            self.running < MAX_RUNNING && std::thread::Builder::new().name("dns".into()).spawn(look_up).is_ok();
        self.running += usize::from(started);
        started
    }

    pub fn poll(&mut self) -> Option<Answer> {
        self.answers.try_recv().ok().inspect(|_| self.running -= 1)
    }
}

//! DNS lookups of peers' hostnames, each on a thread of its own because any may hang.

use std::net::IpAddr;
use std::sync::mpsc;

use keyfleet_platform::Background;

/// More lookups than this at once fail, and the protocol asks again later.
const MAX_RUNNING: usize = 32;

type Answer<Id> = (Id, Vec<IpAddr>);

pub struct Resolver<Id> {
    sender: mpsc::Sender<Answer<Id>>,
    answers: mpsc::Receiver<Answer<Id>>,
    running: usize,
    background: Background,
}

impl<Id: Send + 'static> Resolver<Id> {
    pub fn new(background: Background) -> Self {
        let (sender, answers) = mpsc::channel();
        Self { sender, answers, running: 0, background }
    }

    /// Returns false if the lookup could not be started.
    pub fn start(&mut self, id: Id, hostname: String) -> bool {
        let sender = self.sender.clone();
        let look_up = move |background: &Background| {
            let found = background.network.resolve(&hostname, 0).unwrap_or_default();
            _ = sender.send((id, found.iter().map(|address| address.ip()).collect()));
        };
        let started = self.running < MAX_RUNNING && self.background.spawn("dns", look_up).is_ok();
        self.running += usize::from(started);
        started
    }

    pub fn poll(&mut self) -> Option<Answer<Id>> {
        self.answers.try_recv().ok().inspect(|_| self.running -= 1)
    }
}

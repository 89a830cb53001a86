//! Sending requests: as fast as they are answered, or at a fixed rate.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use keyfleet_testkit::{PATIENCE, Server};
use mio::{Events, Interest, Poll, Token};

use crate::contender::cpu_seconds;
use crate::link::{Link, READ_BYTES};
use crate::requests::Requests;

pub const CLIENTS: usize = 50;
pub const PIPELINE: usize = 32;
pub const SET_STRING: &str = "SET key:@ *32";
pub const GET_STRING: &str = "GET key:@";

pub struct Cost {
    pub cpu_seconds: f64,
    pub seconds: f64,
}

fn connect(server: &Server, clients: usize) -> (Poll, Vec<Link>) {
    let poll = Poll::new().expect("a descriptor is free");
    let mut links: Vec<_> = (0..clients).map(|_| Link::connect(server.port)).collect();
    for (index, link) in links.iter_mut().enumerate() {
        let interest = Interest::READABLE | Interest::WRITABLE;
        poll.registry().register(&mut link.stream, Token(index), interest).expect("the socket is open");
    }
    (poll, links)
}

/// Each client sends `pipeline` requests, and the next ones when all of those are answered.
pub fn saturate(server: &Server, mut requests: Requests, clients: usize, pipeline: usize) -> Cost {
    let (mut poll, mut links) = connect(server, clients);
    let (mut events, mut buffer) = (Events::with_capacity(clients), vec![0; READ_BYTES]);
    let (mut awaited, mut unanswered) = (vec![0; clients], requests.left);
    let (cpu_before, started) = (cpu_seconds(server), Instant::now());
    while unanswered > 0 {
        poll.poll(&mut events, Some(PATIENCE)).expect("epoll works");
        assert!(!events.is_empty(), "the server stopped answering");
        for event in &events {
            let (link, awaited) = (&mut links[event.token().0], &mut awaited[event.token().0]);
            let answered = if event.is_readable() { link.receive(&mut buffer) } else { 0 };
            *awaited -= answered;
            unanswered -= answered as u64;
            if *awaited == 0 {
                *awaited = requests.write(pipeline, &mut link.unsent);
            }
            link.send();
        }
    }
    Cost { cpu_seconds: cpu_seconds(server) - cpu_before, seconds: started.elapsed().as_secs_f64() }
}

/// Sends a line with each number below `count`, in order.
pub fn fill(server: &Server, line: &str, count: u64) {
    saturate(server, Requests::counted(line, 0..count), 1, 256);
}

/// Clients that send at a fixed rate.
pub struct Pacer {
    poll: Poll,
    links: Vec<Link>,
    requests: Requests,
    interval: Duration,
    /// Each counts from when its request was due rather than when it could be sent, so that a stall
    /// counts against every request that it holds up.
    pub delays: Vec<Duration>,
}

impl Pacer {
    pub fn new(server: &Server, requests: Requests, clients: usize, per_second: u32) -> Self {
        let (poll, links) = connect(server, clients);
        // Written once now, so that no page fault is timed.
        let mut delays = vec![Duration::MAX; requests.left as usize];
        delays.clear();
        Self { poll, links, requests, interval: Duration::from_secs(1) / per_second, delays }
    }

    pub fn is_done(&self) -> bool {
        self.requests.left == 0
    }

    /// Sends up to `count` more requests, and waits for their replies.
    pub fn run(&mut self, count: u64) {
        let Self { poll, links, requests, interval, delays } = self;
        let (mut events, mut buffer) = (Events::with_capacity(links.len()), vec![0; READ_BYTES]);
        let mut unsent = count.min(requests.left) as usize;
        let (total, mut due_times) = (delays.len() + unsent, vec![VecDeque::new(); links.len()]);
        let (mut next_due, mut next_client) = (Instant::now(), 0);
        while delays.len() < total {
            let now = Instant::now();
            assert!(now < next_due + PATIENCE, "the server stopped answering");
            if next_due <= now && unsent > 0 {
                unsent -= requests.write(1, &mut links[next_client].unsent);
                links[next_client].send();
                due_times[next_client].push_back(next_due);
                (next_due, next_client) = (next_due + *interval, (next_client + 1) % links.len());
            }
            poll.poll(&mut events, Some(Duration::ZERO)).expect("epoll works");
            for Token(index) in events.iter().map(|event| event.token()) {
                let answered = links[index].receive(&mut buffer);
                delays.extend(due_times[index].drain(..answered).map(|due| due.elapsed()));
                links[index].send();
            }
        }
    }
}

//! Takes writes to the nodes and their replies to the model, and never waits for a node, which may be frozen.
//!
//! Like any client it has only a guess of who leads. Whichever node acknowledges a write must keep it.

use std::collections::VecDeque;
use std::io::{ErrorKind, Write as _};

use keyfleet_resp::Frame;
use keyfleet_testkit::{Client, Reply};

use crate::model::Model;
use crate::wire::{items, now_ms};
use crate::workload::{TAGS, Write};

/// They mean that nothing was done, and that another node may take the write.
const REFUSALS: [&str; 7] = ["MOVED", "CLUSTERDOWN", "READONLY", "LOADING", "NOREPLICAS", "MASTERDOWN", "UNBLOCKED"];
const MAX_UNANSWERED_WRITES: usize = 128;

#[derive(Default)]
struct Connection {
    client: Option<Client>,
    unsent: Vec<u8>,
    unanswered: VecDeque<Write>,
    /// To the first unanswered write.
    replies: Vec<Reply>,
}

pub struct Traffic {
    /// By node.
    ports: Vec<u16>,
    connections: Vec<Connection>,
    /// By tag: the node that is believed to take its writes.
    pub routes: Vec<usize>,
    pub acknowledged: usize,
}

impl Traffic {
    pub fn new(ports: Vec<u16>) -> Self {
        let connections = ports.iter().map(|_| Connection::default()).collect();
        Self { ports, connections, routes: vec![0; TAGS], acknowledged: 0 }
    }

    pub fn node_for(&self, model: &Model, write: &Write) -> usize {
        self.routes[model.keys[write.changes[0].key].tag]
    }

    /// Returns false, and drops the write, if its node has too many already or takes no connection.
    pub fn submit(&mut self, model: &mut Model, mut write: Write) -> bool {
        let node = self.node_for(model, &write);
        let connection = &mut self.connections[node];
        if connection.unanswered.len() >= MAX_UNANSWERED_WRITES {
            return false;
        }
        if connection.client.is_none() {
            let Ok(client) = Client::connect(self.ports[node]) else {
                self.avoid(node);
                return false;
            };
            client.stream.set_nonblocking(true).unwrap();
            connection.client = Some(client);
        }
        for change in &write.changes {
            model.keys[change.key].is_busy = true;
        }
        connection.unsent.append(&mut write.request);
        connection.unanswered.push_back(write);
        true
    }

    fn avoid(&mut self, node: usize) {
        for route in self.routes.iter_mut().filter(|route| **route == node) {
            *route = (node + 1) % self.ports.len();
        }
    }

    pub fn is_idle(&self, node: usize) -> bool {
        self.connections[node].unanswered.is_empty()
    }

    /// Sends what the socket takes. A broken connection shows when it is read.
    pub fn send(&mut self, node: usize) {
        let Connection { client: Some(client), unsent, .. } = &mut self.connections[node] else { return };
        if !unsent.is_empty() {
            let sent = client.stream.write(unsent).unwrap_or(0);
            unsent.drain(..sent);
        }
    }

    /// Sends and receives what it can.
    pub fn exchange(&mut self, model: &mut Model) {
        for node in 0..self.ports.len() {
            self.send(node);
            self.receive(node, model);
        }
    }

    pub fn receive(&mut self, node: usize, model: &mut Model) {
        loop {
            let Connection { client, unanswered, replies, .. } = &mut self.connections[node];
            let (Some(client), Some(write)) = (client, unanswered.front()) else { return };
            match client.receive() {
                Ok(reply) => replies.push(reply),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(_) => return self.disconnect(node, model),
            }
            if replies.len() == write.reply_count {
                let replies = std::mem::take(replies);
                let write = unanswered.pop_front().unwrap();
                self.conclude(node, write, &replies, model);
            }
        }
    }

    /// Blocks until the node has begun to answer, and reads nothing.
    pub fn await_first_reply(&mut self, node: usize) {
        self.send(node);
        let connection = &self.connections[node];
        if let Some(client) = connection.client.as_ref().filter(|_| !connection.unanswered.is_empty()) {
            client.stream.set_nonblocking(false).unwrap();
            _ = client.stream.peek(&mut [0]);
            client.stream.set_nonblocking(true).unwrap();
        }
    }

    /// Leaves every write that has not been concluded in doubt.
    pub fn disconnect(&mut self, node: usize, model: &mut Model) {
        let connection = std::mem::take(&mut self.connections[node]);
        for change in connection.unanswered.into_iter().flat_map(|write| write.changes) {
            model.keys[change.key].is_busy = false;
            model.doubt(change);
        }
    }

    /// WAIT, on the connection that made the writes, which must be idle.
    pub fn count_replicas_with_every_write(&mut self, node: usize, wanted: usize) -> usize {
        let connect = || Client::connect(self.ports[node]).unwrap();
        let client = self.connections[node].client.get_or_insert_with(connect);
        client.stream.set_nonblocking(false).unwrap();
        let count = client.run(&format!("WAIT {wanted} 50")).integer();
        client.stream.set_nonblocking(true).unwrap();
        count as usize
    }

    fn conclude(&mut self, node: usize, mut write: Write, replies: &[Reply], model: &mut Model) {
        for change in &write.changes {
            model.keys[change.key].is_busy = false;
        }
        let first = write.changes[0].key;
        let name = model.keys[first].name.clone();
        let last = replies.last().unwrap();
        if last.0.starts_with(b"-") {
            // EXECABORT follows the error that is its cause.
            let error = replies.iter().find(|reply| reply.is_error()).unwrap().text();
            let error =
                error.trim_start_matches("-EXECABORT Transaction discarded because of: ").trim_start_matches('-');
            return self.take_refusal(node, model.keys[first].tag, error, model);
        }
        let is_error = |frame: &Frame<'_>| matches!(frame, Frame::Error(_));
        let is_partial =
            replies.len() > 1 && (replies.iter().any(Reply::is_error) || items(&last.frame()).iter().any(is_error));
        assert!(!is_partial, "a part of a transaction on {name} failed at node {node}: {:.500}", last.text());
        if write.missing_reply == Some(&last.0) {
            return model.note_missing(first, now_ms()).unwrap_or_else(|problem| panic!("node {node}: {problem}"));
        }
        if write.renews_field && last.0.ends_with(b":-2\r\n") {
            let due_ms = model.keys[first].state.as_ref().and_then(|state| state.field_expires_at_ms);
            assert!(due_ms.is_some_and(|at_ms| at_ms <= now_ms()), "node {node}: the renewed field of {name} is lost");
            write.changes[0].after.as_mut().unwrap().field_expires_at_ms = None;
        }
        self.acknowledged += 1;
        for change in write.changes {
            model.apply(change);
        }
    }

    fn take_refusal(&mut self, node: usize, tag: usize, error: &str, model: &mut Model) {
        let code = error.split(' ').next().unwrap_or_default();
        if code == "OOM" {
            return model.ledger.note_refusal(tag);
        }
        assert!(REFUSALS.contains(&code), "node {node} answered a write to tag {tag} with {error}");
        let named = self.ports.iter().position(|port| error.ends_with(&format!(":{port}")));
        self.routes[tag] = named.unwrap_or((node + 1) % self.ports.len());
    }
}

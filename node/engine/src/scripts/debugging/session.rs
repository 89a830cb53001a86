//! One debugged script, as the executor sees it: the link between its thread and its client.

use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use keyfleet_lua::Server;
use keyfleet_resp::Replies;

use super::worker::{Need, Words, Worker};
use crate::Engine;
use crate::args;
use crate::client::{ClientFlags, ClientId};

const IDLE: &str = "ERR The debugging session was idle for longer than script-debug-timeout";

pub(super) struct Session {
    pub client: ClientId,
    pub worker: Worker,
    /// Set while the script is stopped.
    prompt: Option<Sender<Words>>,
    last_heard: Instant,
}

/// What the script has asked for, once the server has answered it.
pub(super) enum Served {
    Prompt(Vec<String>, Sender<Words>),
    End(Vec<String>, Replies),
    Other,
}

impl Need {
    pub fn serve(self, server: &mut dyn Server) -> Served {
        match self {
            Self::Call(words, protocol, answer) => {
                let mut reply = Replies::new(protocol);
                server.call(&args::borrowed(&words), &mut reply);
                _ = answer.send(reply);
            }
            Self::Permits(words, answer) => _ = answer.send(server.permits(&args::borrowed(&words))),
            Self::Replication { to_aof, to_replicas, done } => {
                server.set_replication(to_aof, to_replicas);
                _ = done.send(());
            }
            Self::Prompt(lines, answer) => return Served::Prompt(lines, answer),
            Self::End(lines, reply) => return Served::End(lines, reply),
        }
        Served::Other
    }
}

impl Session {
    pub fn new(client: ClientId, worker: Worker) -> Self {
        Self { client, worker, prompt: None, last_heard: Instant::now() }
    }

    /// Shows the client where the script has stopped, and lets its next request in.
    pub fn prompt(&mut self, engine: &mut Engine, lines: &[String], answer: Sender<Words>) {
        if self.is_attended(engine) {
            show(engine, self.client, lines);
            engine.clients.resume(self.client);
            self.prompt = Some(answer);
        }
    }

    pub fn obey(&mut self, words: Words) {
        self.last_heard = Instant::now();
        if let Some(prompt) = self.prompt.take() {
            _ = prompt.send(words);
        }
    }

    /// Whether someone is still at the console. If not, it is closed and the script goes on alone.
    pub fn is_attended(&mut self, engine: &mut Engine) -> bool {
        if self.last_heard.elapsed() > Duration::from_secs(engine.config.script_debug_timeout) {
            fail(engine, self.client, IDLE);
        }
        let is_attended = engine.clients.get(self.client).is_some_and(|client| !client.is_closing());
        if !is_attended {
            self.prompt = None;
        }
        is_attended
    }
}

fn show(engine: &mut Engine, client: ClientId, lines: &[String]) {
    engine.clients.send(client, engine.clock.now_ms(), |replies| {
        replies.array(lines.len());
        lines.iter().for_each(|line| replies.status(line));
    });
}

/// Sends the last lines and the script's reply, and then closes the connection, as redis-cli expects.
pub(super) fn end(engine: &mut Engine, id: ClientId, mut lines: Vec<String>, mut reply: Replies) {
    lines.push("<endsession>".into());
    show(engine, id, &lines);
    engine.clients.send(id, engine.clock.now_ms(), |replies| replies.append(&mut reply));
    engine.clients.resume(id);
    if let Some(client) = engine.clients.get_mut(id) {
        client.flags.remove(ClientFlags::DEBUGGING);
        client.flags.insert(ClientFlags::CLOSE_AFTER_REPLY);
    }
}

pub(super) fn fail(engine: &mut Engine, id: ClientId, error: &str) {
    let mut reply = Replies::default();
    reply.error(error);
    end(engine, id, Vec::new(), reply);
}

//! The data of a SCRIPT DEBUG YES session. A key is copied here when the script first names it, and
//! commands run on the copies, so nothing that they do can reach the real keys, replicas, the AOF or
//! other clients. A copy is cheap, since a large value is shared until it is changed.

use std::collections::HashSet;

use keyfleet_resp::{Replies, parse_integer};
use keyfleet_store::{Entry, Keyspace};

use crate::args::Args;
use crate::client::ClientId;
use crate::data::Dataset;
use crate::table::flags::*;
use crate::table::{Call, Command, Group, Handler};
use crate::{Engine, Error, Host, Outcome, dispatch, error};

/// A command that can look at any key needs a copy of all, which holds up other clients.
const MAX_WHOLE_COPY_KEYS: usize = 100_000;

pub(super) struct Sandbox {
    data: Dataset,
    /// The keys whose state is the one here, also where that is their absence.
    copied: HashSet<(usize, Vec<u8>)>,
    /// That holds for every key.
    is_whole: bool,
    /// The script's time, which stands still.
    clock: crate::Clock,
    /// What the allocator has handed out while the session's commands ran.
    pub held_bytes: usize,
}

impl Sandbox {
    pub fn new(engine: &Engine) -> Self {
        let mut data = Dataset::new(
            engine.data.keyspace.empty_twin(),
            engine.data.module_types,
            engine.data.reaper.clone(),
            engine.process.random_u64(),
        );
        data.limits = engine.data.limits;
        Self { data, copied: HashSet::new(), is_whole: false, clock: engine.clock.clone(), held_bytes: 0 }
    }

    pub fn discard(self, engine: &mut Engine) {
        engine.data.reaper.free(0, (self.data.keyspace, self.copied));
    }

    /// Runs a command that has been admitted.
    pub fn run(
        &mut self,
        engine: &mut Engine,
        host: &mut dyn Host,
        client: ClientId,
        command: &'static Command,
        args: Args<'_>,
        reply: &mut Replies,
    ) -> Outcome {
        let works_on_data = match command.handler {
            Handler::Data(_) => true,
            Handler::Engine(_) => {
                (command.flags.contains(WRITE) || !command.keys.is_empty()) && !command.flags.contains(NOSCRIPT)
            }
            _ => false,
        };
        if !works_on_data {
            if command.group == Group::PUBSUB && command.flags.contains(MAY_REPLICATE) {
                // Nobody hears a message from here.
                reply.integer(0);
                return Ok(());
            }
            if command.flags.intersects(WRITE | MAY_REPLICATE | ADMIN | NOSCRIPT) {
                return Err(error!("ERR '{}' cannot be undone, so it needs SCRIPT DEBUG SYNC", command.full_name));
            }
            return dispatch::invoke(engine, host, command, Call { client, args, reply });
        }
        if self.held_bytes > engine.config.script_memory_limit {
            return Err(Error::new("ERR The session's copies of keys exceed script-memory-limit"));
        }
        let used_before = engine.memory.used_bytes();
        self.copy_needed(&engine.data.keyspace, engine.clients[client].db, command, args)?;
        self.trade_places(engine);
        let outcome = dispatch::invoke(engine, host, command, Call { client, args, reply });
        self.trade_places(engine);
        self.data.signals = Default::default();
        self.data.free_garbage();
        let used = engine.memory.used_bytes().saturating_sub(reply.allocated_bytes());
        self.held_bytes = (self.held_bytes + used).saturating_sub(used_before);
        outcome
    }

    fn trade_places(&mut self, engine: &mut Engine) {
        std::mem::swap(&mut self.data, &mut engine.data);
        std::mem::swap(&mut self.clock, &mut engine.clock);
    }

    fn copy_needed(&mut self, real: &Keyspace, db: usize, command: &Command, args: Args<'_>) -> Outcome {
        if self.is_whole {
            return Ok(());
        }
        let has_pattern = command.name.starts_with("sort") && args[2..].iter().any(|arg| arg.contains(&b'*'));
        if command.keys.is_empty() || has_pattern {
            return self.copy_all(real, command);
        }
        // One of their arguments may be another database.
        let numbers = if matches!(command.name, "move" | "copy") { &args[2..] } else { &[] };
        let others = numbers.iter().filter_map(|arg| usize::try_from(parse_integer(arg)?).ok());
        for db in others.filter(|&other| other < real.databases().len()).chain([db]) {
            for &(index, _) in &command.key_positions(args).unwrap_or_default() {
                if self.copied.insert((db, args[index].to_vec()))
                    && let Some(entry) = real.database(db).get(real.key(args[index]))
                {
                    self.copy(db, entry);
                }
            }
        }
        Ok(())
    }

    fn copy_all(&mut self, real: &Keyspace, command: &Command) -> Outcome {
        if real.key_count() > MAX_WHOLE_COPY_KEYS {
            return Err(error!(
                "ERR '{}' can reach any key, so with more than {MAX_WHOLE_COPY_KEYS} keys it needs SCRIPT DEBUG SYNC",
                command.full_name
            ));
        }
        let copied = std::mem::take(&mut self.copied);
        for (db, database) in real.databases().iter().enumerate() {
            for entry in database.iter().filter(|entry| !copied.contains(&(db, entry.key().to_vec()))) {
                self.copy(db, entry);
            }
        }
        self.is_whole = true;
        Ok(())
    }

    fn copy(&mut self, db: usize, entry: &Entry) {
        let keyspace = &mut self.data.keyspace;
        keyspace.insert(db, keyspace.key(entry.key()), entry.clone());
    }
}

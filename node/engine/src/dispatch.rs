//! From a request to its handler, and all that follows a command: effects, signals and statistics.

use std::sync::Arc;

use keyfleet_config::PropagationErrors;
use keyfleet_resp::Replies;

use crate::args::{self, Args};
use crate::client::{ClientFlags, ClientId, Suspension};
use crate::data::{Wait, signals};
use crate::scripts::debugging;
use crate::table::flags::*;
use crate::table::{Call, Command, Group, Handler};
use crate::{Engine, Error, Host, Outcome, admission, blocking, error, stats};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Executed {
    Yes,
    /// The client is paused. Give the same request again when it is resumed.
    Later,
}

impl Engine {
    /// [`Self::execute`] for a request with large arguments, which values and effects then share.
    pub fn execute_sharing(
        &mut self,
        host: &mut dyn Host,
        id: ClientId,
        args: Args<'_>,
        large: Vec<Arc<Vec<u8>>>,
    ) -> Executed {
        // What the log shares is not counted against `maxmemory`, so that must stay one request's worth.
        if self.config.maxmemory != 0 {
            self.data.effects.log.stop_sharing();
        }
        self.data.effects.large_arguments = large;
        let executed = self.execute(host, id, args);
        self.data.effects.large_arguments.clear();
        executed
    }

    /// Runs one request, which is not empty, of a client that is runnable.
    pub fn execute(&mut self, host: &mut dyn Host, id: ClientId, args: Args<'_>) -> Executed {
        if self.clients[id].flags.contains(ClientFlags::DEBUGGING) {
            debugging::obey(self, id, args);
            return Executed::Yes;
        }
        if self.scripts.is_busy() && self.scripts.holds_others(&self.config, &self.clock) {
            return self.postpone(id);
        }
        let resolved = self.table.resolve(args).or_else(|error| match self.clients[id].is_replaying() {
            true => self.table.find_renamed(args).ok_or(error),
            false => Err(error),
        });
        if resolved.is_err() && matches!(&*args::keyword(args[0]), b"POST" | b"HOST:") {
            // A web page can make a browser send this, with commands in the body.
            tracing::warn!("Closing a connection that speaks HTTP to the client port");
            self.clients.close(id);
            return Executed::Yes;
        }
        let command = resolved.as_ref().ok().copied();
        let client = &mut self.clients[id];
        (client.last_command, client.last_active_ms) = (command, self.clock.now_ms());
        let admitted = resolved.and_then(|command| admission::admit(self, host, id, command, args).map(|()| command));
        if admitted.as_ref().is_ok_and(|command| admission::is_paused(self, id, command, args)) {
            return self.postpone(id);
        }
        respond(self, id, |engine, reply| match admitted {
            Ok(command) if engine.clients[id].transaction.is_some() && !command.flags.contains(UNQUEUED) => {
                queue(engine, id, command, args, reply);
            }
            Ok(command) => {
                if let Some(wait) = run(engine, host, command, Call { client: id, args, reply }, true) {
                    blocking::block(engine, id, command, args, *wait);
                }
            }
            Err(error) => reject(engine, id, command, error, reply),
        });
        let client = &mut self.clients[id];
        if client.flags.contains(ClientFlags::ASKING)
            && client.transaction.is_none()
            && command.is_none_or(|command| command.name != "asking")
        {
            client.flags.remove(ClientFlags::ASKING);
        }
        if let Some(tracker) = &mut client.tracker {
            tracker.is_exception &= client.transaction.is_some()
                || command.is_some_and(|command| command.parent.is_some() && command.group == Group::CONNECTION);
        }
        if self.blocking.has_ready_keys() && !self.scripts.is_busy() {
            blocking::serve_ready_keys(self, host);
        }
        Executed::Yes
    }

    #[cold]
    fn postpone(&mut self, id: ClientId) -> Executed {
        self.clients[id].suspension = Some(Suspension::Paused);
        self.pauses.waiting.push(id);
        Executed::Later
    }
}

/// Runs a blocked client's command again. Returns false if it still finds nothing.
pub(crate) fn retry(
    engine: &mut Engine,
    host: &mut dyn Host,
    id: ClientId,
    command: &'static Command,
    args: Args<'_>,
) -> bool {
    let mut is_done = true;
    let admitted = admission::admit(engine, host, id, command, args);
    respond(engine, id, |engine, reply| match admitted {
        Ok(()) => is_done = run(engine, host, command, Call { client: id, args, reply }, false).is_none(),
        Err(error) => reject(engine, id, Some(command), error, reply),
    });
    is_done
}

/// Lends `work` the client's replies. What others send to the client meanwhile follows its reply.
#[inline]
fn respond(engine: &mut Engine, id: ClientId, work: impl FnOnce(&mut Engine, &mut Replies)) {
    const MUTED: ClientFlags = ClientFlags::REPLAYING.union(ClientFlags::REPLICA);
    const SILENCED: ClientFlags = ClientFlags::REPLIES_OFF.union(ClientFlags::SKIP_NEXT_REPLY);
    let offsets = engine.log().offsets();
    let client = &mut engine.clients[id];
    let mut reply = engine.spare_replies.take().unwrap_or_default();
    reply.set_protocol(client.replies.protocol());
    let is_heard = !client.flags.intersects(MUTED | SILENCED);
    client.flags.set(ClientFlags::UNHEARD, client.flags.intersects(SILENCED));
    client.flags.remove(ClientFlags::SKIP_NEXT_REPLY);
    if is_heard {
        std::mem::swap(&mut reply, &mut client.replies);
    }

    let outer = engine.running_client.replace(id);
    work(engine, &mut reply);
    engine.running_client = outer;

    // The expiries that a walk over keys happens to find need not be applied as one.
    let walks_keys = engine.clients[id]
        .last_command
        .is_some_and(|command| command.flags.contains(READONLY) && command.keys.is_empty());
    engine.data.effects.end_unit(!walks_keys, engine.clock.now_ms());
    let client = &mut engine.clients[id];
    if is_heard {
        std::mem::swap(&mut reply, &mut client.replies);
        if !reply.is_empty() {
            client.replies.append(&mut reply);
        }
    } else {
        client.replies.set_protocol(reply.protocol());
        reply.clear();
    }
    engine.spare_replies = Some(reply);
    if engine.data.effects.log.offsets() != offsets {
        client.write_offsets = engine.data.effects.log.offsets();
    }
    engine.clients.after_output(id, engine.clock.now_ms());
}

fn queue(engine: &mut Engine, id: ClientId, command: &'static Command, args: Args<'_>, reply: &mut Replies) {
    if let Some(transaction) = engine.clients[id].transaction.as_mut().filter(|transaction| !transaction.is_spoiled) {
        transaction.bytes += args.iter().map(|arg| size_of::<Vec<u8>>() + arg.len()).sum::<usize>();
        let flags = engine.scripts.flags_of(command, args);
        transaction.flags = (transaction.flags.0 | flags, transaction.flags.1 | !flags);
        transaction.commands.push((command, args::to_owned(args)));
    }
    reply.status("QUEUED");
}

#[cold]
fn reject(engine: &mut Engine, id: ClientId, command: Option<&'static Command>, mut error: Error, reply: &mut Replies) {
    let client = &mut engine.clients[id];
    if let Some(transaction) = &mut client.transaction {
        transaction.is_spoiled = true;
    }
    if let Some(command) = command {
        engine.stats.commands[command.id].rejected += 1;
        let is_redirection = ["MOVED", "ASK", "CROSSSLOT", "TRYAGAIN", "CLUSTERDOWN"].contains(&error.code());
        if command.name == "exec" && !is_redirection {
            client.transaction = None;
            engine.watches.clear(client);
            error = error!("EXECABORT Transaction discarded because of: {}", error.text().trim_start_matches("ERR "));
        }
    }
    report(engine, id, command, &error, reply);
}

/// Sends and counts an error.
pub(crate) fn report(engine: &mut Engine, id: ClientId, command: Option<&Command>, error: &Error, reply: &mut Replies) {
    reply.error(error.text());
    engine.stats.record_error(error);
    let flags = engine.clients[id].flags;
    if flags.contains(ClientFlags::SEEKS_PRIMARY) && engine.conditions.is_replica() && error.code() == "READONLY" {
        engine.kill(id);
    }
    if flags.intersects(ClientFlags::REPLAYING) {
        engine.stats.unexpected_errors += 1;
        let source = if flags.contains(ClientFlags::PRIMARY) { "primary" } else { "AOF" };
        let name = command.map_or("<unknown>", |command| &command.full_name);
        tracing::warn!(
            "== CRITICAL == The command '{name}' from the {source} failed, so the data may differ: '{error}'"
        );
        let behavior = engine.config.propagation_error_behavior;
        // A writable replica's own data can make its primary's commands fail.
        let is_fatal = match flags.contains(ClientFlags::PRIMARY) {
            true => behavior != PropagationErrors::Ignore && engine.config.replica_read_only,
            false => behavior == PropagationErrors::Panic,
        };
        assert!(!is_fatal, "a replayed command failed, and propagation-error-behavior says to stop");
    }
}

/// Runs an admitted command, alone or inside a transaction or script, and writes its reply or error.
/// Returns what it waits for if it blocks instead.
#[inline(always)]
pub(crate) fn run(
    engine: &mut Engine,
    host: &mut dyn Host,
    command: &'static Command,
    call: Call<'_>,
    is_first_try: bool,
) -> Option<Box<Wait>> {
    let Call { client: id, args, reply } = call;
    let nested_start = (engine.nesting > 0).then(|| engine.clock.moment());
    let shows_early = command.group.categories == Group::SCRIPTING.categories;
    if shows_early && !engine.stats.monitors.is_empty() {
        stats::feed_monitors(engine, id, command, args);
    }

    let counts_slots = engine.config.cluster_slot_stats_enabled && engine.config.cluster_enabled;
    let reply_start = reply.len();
    let output_before = counts_slots.then(|| (reply_start, engine.log().offsets().replicas));

    let outcome = invoke(engine, host, command, Call { client: id, args, reply });

    let nanos = match nested_start {
        Some(start) => engine.clock.nanos_since(start),
        None => engine.clock.advance(),
    };
    if let Err(error) = &outcome {
        report(engine, id, Some(command), error, reply);
    }
    if !engine.data.signals.is_empty() {
        signals::deliver(engine);
    }
    if command.flags.contains(READONLY) && !shows_early && engine.tracking.client_count() > 0 {
        engine.tracking.remember_reads(&engine.clients[id], command, args);
    }
    if is_first_try && !shows_early && !engine.stats.monitors.is_empty() {
        stats::feed_monitors(engine, id, command, args);
    }
    if let Some(wait) = engine.data.wait.take() {
        return Some(wait);
    }
    stats::record(engine, id, command, args, nanos, outcome.is_err(), reply.len() - reply_start);
    if let Some((reply_len, offset)) = output_before {
        let reply_bytes = if engine.clients[id].is_replaying() { 0 } else { reply.len().saturating_sub(reply_len) };
        let effect_bytes = engine.log().offsets().replicas.saturating_sub(offset);
        let cost = stats::slots::Cost { duration: std::time::Duration::from_nanos(nanos), reply_bytes, effect_bytes };
        stats::slots::record(engine, command, args, cost);
    }
    None
}

#[inline(always)]
pub(crate) fn invoke(engine: &mut Engine, host: &mut dyn Host, command: &'static Command, call: Call<'_>) -> Outcome {
    match command.handler {
        Handler::Data(handler) => {
            let mut db = engine.db(call.client);
            let outcome = handler(&mut db, call.args, call.reply);
            db.finish_command(call.args);
            outcome
        }
        Handler::Engine(handler) => handler(engine, call),
        Handler::Host(handler) => handler(engine, host, call),
        Handler::OfHost(command) => host.run(engine, command, call),
        Handler::Help => {
            help(engine.table.all()[command.parent.expect("HELP is a subcommand")], call.reply);
            Ok(())
        }
        Handler::Container => Err(Error::arity(&command.full_name)),
    }
}

fn help(parent: &Command, reply: &mut Replies) {
    reply.array(1 + 2 * parent.children.len());
    reply.status(format!("{} <subcommand> [<arg> [value] [opt] ...]. Subcommands are:", parent.name.to_uppercase()));
    for child in &parent.children {
        reply.status(format!("{} {}", child.name.to_uppercase(), child.syntax).trim_end());
        reply.status(format!("    {}", child.summary));
    }
}

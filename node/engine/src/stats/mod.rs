//! What is counted and logged of commands: for INFO, SLOWLOG, LATENCY and MONITOR.

mod call_log;
mod histogram;
mod redaction;
pub(crate) mod slots;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

pub use call_log::{CallLog, LoggedCall, Measure};
pub use histogram::Histogram;
use keyfleet_config::Config;
use keyfleet_resp::words::quote;

use crate::args::Args;
use crate::client::{ClientFlags, ClientId};
use crate::table::Command;
use crate::table::flags::*;
use crate::{Engine, Error};

/// Scripts can invent error codes without end.
const MAX_ERROR_CODES: usize = 128;
const MAX_LATENCY_SAMPLES: usize = 160;

#[derive(Clone, Default)]
pub struct CommandStats {
    pub calls: u64,
    pub nanos: u64,
    pub rejected: u64,
    pub failed: u64,
    pub histogram: Histogram,
}

/// The spikes of one kind of event: for each second that had any, the longest in milliseconds.
#[derive(Default)]
pub struct LatencyHistory {
    pub samples: VecDeque<(i64, u64)>,
    pub max_ms: u64,
}

#[derive(Default)]
pub struct Stats {
    /// By command id.
    pub commands: Vec<CommandStats>,
    pub slots: slots::SlotStats,
    pub processed: u64,
    pub errors: BTreeMap<String, u64>,
    pub error_replies: u64,
    pub unexpected_errors: u64,
    /// By [`Measure`].
    pub call_logs: [CallLog; 3],
    pub latency: BTreeMap<&'static str, LatencyHistory>,
    pub(crate) monitors: Vec<ClientId>,
    /// A script is running, so commands are its doing and not its client's.
    pub(crate) is_in_script: bool,
}

impl Stats {
    pub(crate) fn new(command_count: usize) -> Self {
        Self { commands: vec![CommandStats::default(); command_count], ..Self::default() }
    }

    /// CONFIG RESETSTAT.
    pub fn reset(&mut self) {
        self.commands.fill(CommandStats::default());
        self.slots.usage.clear();
        self.errors.clear();
        (self.processed, self.error_replies, self.unexpected_errors) = (0, 0, 0);
    }

    pub fn record_error(&mut self, error: &Error) {
        self.error_replies += 1;
        if let Some(count) = self.errors.get_mut(error.code()) {
            *count += 1;
        } else if self.errors.len() < MAX_ERROR_CODES {
            self.errors.insert(error.code().to_owned(), 1);
        }
    }

    #[inline]
    pub(crate) fn record_call(&mut self, command: &Command, nanos: u64, has_failed: bool, config: &Config) {
        let stats = &mut self.commands[command.id];
        self.processed += 1;
        stats.calls += 1;
        stats.nanos += nanos;
        stats.failed += u64::from(has_failed);
        if config.latency_tracking {
            stats.histogram.record(nanos);
        }
    }
}

#[inline(always)]
pub(crate) fn record(
    engine: &mut Engine,
    id: ClientId,
    command: &Command,
    args: Args<'_>,
    nanos: u64,
    has_failed: bool,
    reply_bytes: usize,
) {
    let client = &mut engine.clients[id];
    client.command_count += 1;
    if client.flags.contains(ClientFlags::LOADER) {
        return;
    }
    engine.stats.record_call(command, nanos, has_failed, &engine.config);
    if !command.flags.contains(SKIP_SLOWLOG) {
        let request_bytes: usize = args.iter().map(|arg| arg.len()).sum();
        call_log::consider(engine, id, command, args, Measure::Micros, nanos / 1000);
        call_log::consider(engine, id, command, args, Measure::RequestBytes, request_bytes as u64);
        call_log::consider(engine, id, command, args, Measure::ReplyBytes, reply_bytes as u64);
    }
    if engine.config.latency_monitor_threshold != 0 {
        record_latency(
            engine,
            if command.flags.contains(FAST) { "fast-command" } else { "command" },
            Duration::from_nanos(nanos),
        );
    }
}

/// Adds to LATENCY's history, if the event took long enough.
pub fn record_latency(engine: &mut Engine, event: &'static str, duration: Duration) {
    let (ms, second) = (duration.as_millis() as u64, engine.clock.now_ms() / 1000);
    if !(1..=ms).contains(&engine.config.latency_monitor_threshold) {
        return;
    }
    let history = engine.stats.latency.entry(event).or_default();
    history.max_ms = history.max_ms.max(ms);
    match history.samples.back_mut() {
        Some((at, longest)) if *at == second => *longest = ms.max(*longest),
        _ => history.samples.push_back((second, ms)),
    }
    if history.samples.len() > MAX_LATENCY_SAMPLES {
        history.samples.pop_front();
    }
}

#[cold]
pub(crate) fn feed_monitors(engine: &mut Engine, id: ClientId, command: &Command, args: Args<'_>) {
    let client = &engine.clients[id];
    if command.flags.contains(ADMIN) || client.flags.contains(ClientFlags::LOADER) {
        return;
    }
    let source = match client.peer.address.strip_suffix(":0") {
        _ if engine.stats.is_in_script => "lua".to_owned(),
        Some(path) if client.flags.contains(ClientFlags::UNIX_SOCKET) => format!("unix:{path}"),
        _ => client.peer.address.clone(),
    };
    let now_us = engine.clock.now_us();
    let words: Vec<String> = redaction::redact(command, args).into_iter().map(quote).collect();
    let line = format!("{}.{:06} [{} {source}] {}", now_us / 1_000_000, now_us % 1_000_000, client.db, words.join(" "));
    for &monitor in &engine.stats.monitors {
        engine.clients.send(monitor, now_us / 1000, |reply| reply.status(&line));
    }
}

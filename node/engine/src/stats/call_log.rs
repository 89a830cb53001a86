//! The recent calls that were slow, or had a large request or reply.

use std::collections::VecDeque;

use keyfleet_config::Config;

use super::redaction;
use crate::Engine;
use crate::args::Args;
use crate::client::ClientId;
use crate::table::Command;

const MAX_ARGS: usize = 32;
const MAX_ARG_BYTES: usize = 128;

#[derive(Clone, Copy)]
pub enum Measure {
    Micros,
    RequestBytes,
    ReplyBytes,
}

impl Measure {
    /// The size from which a call is logged, negative for never, and the length of the log.
    #[inline]
    fn limits(self, config: &Config) -> (i64, usize) {
        match self {
            Self::Micros => (config.slowlog_log_slower_than, config.slowlog_max_len),
            Self::RequestBytes => (config.commandlog_request_larger_than, config.commandlog_large_request_max_len),
            Self::ReplyBytes => (config.commandlog_reply_larger_than, config.commandlog_large_reply_max_len),
        }
    }
}

pub struct LoggedCall {
    pub id: u64,
    pub at_seconds: i64,
    pub size: u64,
    pub args: Vec<Vec<u8>>,
    pub client_address: String,
    pub client_name: String,
}

#[derive(Default)]
pub struct CallLog {
    /// Newest first.
    pub calls: VecDeque<LoggedCall>,
    next_id: u64,
}

#[inline]
pub(super) fn consider(
    engine: &mut Engine,
    id: ClientId,
    command: &Command,
    args: Args<'_>,
    measure: Measure,
    size: u64,
) {
    let (threshold, max_len) = measure.limits(&engine.config);
    if u64::try_from(threshold).is_ok_and(|threshold| size >= threshold) && max_len > 0 {
        add(engine, id, shortened(command, args), measure, size);
    }
}

#[cold]
fn shortened(command: &Command, args: Args<'_>) -> Vec<Vec<u8>> {
    let shorten = |arg: &&[u8]| match arg.split_at_checked(MAX_ARG_BYTES) {
        Some((start, rest @ [_, ..])) => [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
        _ => arg.to_vec(),
    };
    let mut kept: Vec<_> = redaction::redact(command, args).iter().take(MAX_ARGS).map(shorten).collect();
    if args.len() > MAX_ARGS {
        kept[MAX_ARGS - 1] = format!("... ({} more arguments)", args.len() - MAX_ARGS + 1).into();
    }
    kept
}

#[cold]
fn add(engine: &mut Engine, id: ClientId, args: Vec<Vec<u8>>, measure: Measure, size: u64) {
    let (client, log) = (&engine.clients[id], &mut engine.stats.call_logs[measure as usize]);
    log.calls.push_front(LoggedCall {
        id: log.next_id,
        at_seconds: engine.clock.now_ms() / 1000,
        size,
        args,
        client_address: client.peer.address.clone(),
        client_name: client.name.clone(),
    });
    log.next_id += 1;
    log.calls.truncate(measure.limits(&engine.config).1);
}

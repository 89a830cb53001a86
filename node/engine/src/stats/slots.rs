//! The load on each slot of a cluster, while `cluster-slot-stats-enabled` is on.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::Engine;
use crate::args::Args;
use crate::table::Command;

#[derive(Clone, Copy, Default)]
pub struct SlotUsage {
    pub nanos: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
}

#[derive(Default)]
pub struct SlotStats {
    pub usage: BTreeMap<u16, SlotUsage>,
    /// How many replicas get each effect. The host keeps it true.
    pub replica_count: u64,
    /// What the commands inside the running transaction or script have used.
    inner_slots: Option<(u16, u16)>,
    inner_bytes_in: u64,
}

/// What one run of a command has cost.
pub(crate) struct Cost {
    pub duration: Duration,
    pub reply_bytes: usize,
    pub effect_bytes: u64,
}

/// A request's size in RESP.
fn request_bytes(args: Args<'_>) -> u64 {
    let line = |number: usize| u64::from(number.checked_ilog10().unwrap_or(0)) + 4;
    line(args.len()) + args.iter().map(|arg| line(arg.len()) + arg.len() as u64 + 2).sum::<u64>()
}

/// Charges a command to the slot of its keys. A script that uses several slots is charged to none.
#[cold]
pub(crate) fn record(engine: &mut Engine, command: &Command, args: Args<'_>, cost: Cost) {
    let first_key = command.key_positions(args).and_then(|keys| keys.first().map(|&(index, _)| args[index]));
    let own = first_key.map(|key| engine.data.keyspace.key(key).slot()).map(|slot| (slot, slot));
    let stats = &mut engine.stats.slots;
    let slots = own.into_iter().chain(stats.inner_slots.take()).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
    let sent_bytes = if engine.stats.is_in_script { 0 } else { request_bytes(args) };
    let bytes_in = std::mem::take(&mut stats.inner_bytes_in) + sent_bytes;
    if engine.nesting > 0 {
        (stats.inner_slots, stats.inner_bytes_in) = (slots, bytes_in);
    } else if let Some((slot, _)) = slots.filter(|(least, greatest)| least == greatest) {
        let usage = stats.usage.entry(slot).or_default();
        usage.nanos += cost.duration.as_nanos() as u64;
        usage.bytes_in += bytes_in + if command.name == "exec" { request_bytes(&[b"MULTI"]) } else { 0 };
        usage.bytes_out += cost.reply_bytes as u64 + cost.effect_bytes * stats.replica_count;
    }
}

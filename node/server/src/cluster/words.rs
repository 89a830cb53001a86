//! The arguments that several subcommands share.

use keyfleet_cluster::{NodeId, SLOT_COUNT, Slot, SlotSet};
use keyfleet_engine::prelude::*;

pub fn node_id(arg: &[u8]) -> Outcome<NodeId> {
    NodeId::parse(arg).ok_or_else(|| error!("ERR Unknown node {}", args::shown(arg)))
}

pub fn slot(arg: &[u8]) -> Outcome<Slot> {
    Ok(args::integer_or(arg, 0..=i64::from(SLOT_COUNT - 1), "ERR Invalid or out of range slot")? as Slot)
}

/// The slots of runs that `width` arguments each give, none of them twice.
pub fn slot_runs(words: Args, width: usize) -> Outcome<SlotSet> {
    let mut runs = Vec::new();
    for run in words.chunks_exact(width) {
        let (first, last) = (slot(run[0])?, slot(run[width - 1])?);
        if first > last {
            return Err(error!("ERR start slot number {first} is greater than end slot number {last}"));
        }
        runs.push(first..=last);
    }
    let mut seen = vec![false; SLOT_COUNT.into()];
    let once = |slot: Slot| match std::mem::replace(&mut seen[usize::from(slot)], true) {
        true => Err(error!("ERR Slot {slot} specified multiple times")),
        false => Ok(slot),
    };
    runs.into_iter().flatten().map(once).collect()
}

//! CLUSTER SLOT-STATS, as Valkey 8 has it: which of this shard's slots are large or busy.

use std::cmp::Reverse;

use keyfleet_cluster::{SLOT_COUNT, Slot};
use keyfleet_engine::prelude::*;

use super::Query;
use super::maps::number_field;
use crate::cluster::words::slot;

const METRICS: [&str; 4] = ["key-count", "cpu-usec", "network-bytes-in", "network-bytes-out"];
const DEFAULT_LIMIT: usize = 16;

fn measure(query: &Query, slot: Slot) -> [u64; METRICS.len()] {
    let usage = query.stats.slots.usage.get(&slot).copied().unwrap_or_default();
    [query.keyspace.database(0).slot_len(slot) as u64, usage.nanos / 1000, usage.bytes_in, usage.bytes_out]
}

/// The limit, and whether the least come first.
fn parse_order(mut rest: Args) -> Outcome<(usize, bool)> {
    const BAD_LIMIT: &str = "ERR Limit has to lie in between 1 and 16384 (maximum number of slots).";
    let (mut limit, mut is_ascending) = (None, None);
    while let Some(word) = rest.split_off_first() {
        match &*keyword(word) {
            b"LIMIT" if limit.is_none() => {
                let number = rest.split_off_first().ok_or(Error::SYNTAX)?;
                limit = Some(args::integer_or(number, 1..=SLOT_COUNT.into(), BAD_LIMIT)? as usize);
            }
            order @ (b"ASC" | b"DESC") if is_ascending.is_none() => is_ascending = Some(order == b"ASC"),
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok((limit.unwrap_or(DEFAULT_LIMIT), is_ascending.unwrap_or(false)))
}

pub fn slot_stats(query: &Query, call: Call) -> Outcome {
    let metrics = &METRICS[..if query.addresses.config.cluster_slot_stats_enabled { METRICS.len() } else { 1 }];
    let topology = query.member.cluster.topology();
    let mut slots: Vec<_> = topology.head_of(&topology.myself).slots.iter().collect();
    match (&*keyword(call.args[2]), &call.args[3..]) {
        (b"SLOTSRANGE", [first, last]) => {
            let (first, last) = (slot(first)?, slot(last)?);
            if first > last {
                return Err(error!("ERR Start slot number {first} is greater than end slot number {last}"));
            }
            slots.retain(|slot| (first..=last).contains(slot));
        }
        (b"ORDERBY", [name, rest @ ..]) => {
            let metric = metrics.iter().position(|metric| name.eq_ignore_ascii_case(metric.as_bytes()));
            let metric = metric.ok_or(Error::new("ERR Unrecognized sort metric for ORDERBY."))?;
            let (limit, is_ascending) = parse_order(rest)?;
            match is_ascending {
                true => slots.sort_by_cached_key(|slot| measure(query, *slot)[metric]),
                false => slots.sort_by_cached_key(|slot| Reverse(measure(query, *slot)[metric])),
            }
            slots.truncate(limit);
        }
        _ => return Err(Error::subcommand_syntax(call.args)),
    }
    call.reply.array(slots.len());
    for slot in slots {
        call.reply.array(2);
        call.reply.integer(slot.into());
        call.reply.map(metrics.len());
        metrics.iter().zip(measure(query, slot)).for_each(|(name, value)| number_field(call.reply, name, value));
    }
    Ok(())
}

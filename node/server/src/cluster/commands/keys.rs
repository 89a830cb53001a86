//! The subcommands about keys and their slots.

use keyfleet_cluster::{SLOT_COUNT, Slot};
use keyfleet_engine::prelude::*;

use super::Query;

pub fn key_slot(_: &Query, call: Call) -> Outcome {
    call.reply.integer(keyfleet_cluster::key_slot(call.args[2]).into());
    Ok(())
}

fn slot_in(arg: &[u8]) -> Outcome<Option<Slot>> {
    Ok(Slot::try_from(args::integer(arg)?).ok().filter(|slot| *slot < SLOT_COUNT))
}

pub fn count_keys(query: &Query, call: Call) -> Outcome {
    let slot = slot_in(call.args[2])?.ok_or(Error::new("ERR Invalid slot"))?;
    call.reply.count(query.keyspace.database(0).slot_len(slot));
    Ok(())
}

pub fn get_keys(query: &Query, call: Call) -> Outcome {
    let (Some(slot), Ok(count)) = (slot_in(call.args[2])?, usize::try_from(args::integer(call.args[3])?)) else {
        return Err(Error::new("ERR Invalid slot or number of keys"));
    };
    let database = query.keyspace.database(0);
    let count = if database.is_withheld(slot) { 0 } else { count };
    let entries = database.slot_entries(slot);
    call.reply.bulks(entries.take(count).map(Entry::key).collect::<Vec<_>>());
    Ok(())
}

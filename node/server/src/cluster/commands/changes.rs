//! The subcommands that change the cluster. Each answers once its change is in nodes.conf.

use keyfleet_cluster::{BUS_PORT_OFFSET, Command, Failover, SLOT_COUNT, Slot, SlotSet, SlotState};
use keyfleet_engine::data::Audience;
use keyfleet_engine::prelude::*;

use super::node_id;
use crate::cluster::Member;

fn submit(engine: &mut Engine, member: &mut Member, call: Call, command: Command) -> Outcome {
    member.command(engine, command)?;
    member.acknowledge_when_saved(engine, call);
    Ok(())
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

/// ADDSLOTS, DELSLOTS and their RANGE forms.
pub fn edit_slots(engine: &mut Engine, member: &mut Member, call: Call) -> Outcome {
    let name = args::shown(call.args[1]).to_lowercase();
    let width = if name.ends_with("range") { 2 } else { 1 };
    if !call.args.len().is_multiple_of(width) {
        return Err(Error::arity(&format!("cluster|{name}")));
    }
    let slots = slot_runs(&call.args[2..], width)?;
    let command = if name.starts_with("add") { Command::AddSlots(slots) } else { Command::DeleteSlots(slots) };
    submit(engine, member, call, command)
}

pub fn flush_slots(engine: &mut Engine, member: &mut Member, call: Call) -> Outcome {
    submit(engine, member, call, Command::FlushSlots)
}

pub fn set_slot(engine: &mut Engine, member: &mut Member, call: Call) -> Outcome {
    if !member.cluster.topology().myself.is_primary() {
        return Err(error!("ERR {}", keyfleet_cluster::Refused::SetSlotOnReplica));
    }
    let slot = slot(call.args[2])?;
    let partner = |arg| node_id(arg).map_err(|_| error!("ERR I don't know about node {}", args::shown(arg)));
    let state = match (&*keyword(call.args[3]), &call.args[4..]) {
        (b"MIGRATING", [id]) => SlotState::Migrating(partner(id)?),
        (b"IMPORTING", [id]) => SlotState::Importing(partner(id)?),
        (b"STABLE", []) => SlotState::Stable,
        (b"NODE", [id]) => {
            SlotState::Owner { id: node_id(id)?, keys_remain: engine.data.keyspace.database(0).slot_len(slot) > 0 }
        }
        _ => return Err(Error::new("ERR Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP")),
    };
    submit(engine, member, call, Command::SetSlot(slot, state))
}

pub fn meet(engine: &mut Engine, member: &mut Member, call: Call) -> Outcome {
    let number =
        |arg, what| args::integer(arg).map_err(|_| error!("ERR Invalid {what} port specified: {}", args::shown(arg)));
    let (host, port) = (args::shown(call.args[2]), number(call.args[3], "base")?);
    let bus_port = match call.args[4..] {
        [] => port.saturating_add(BUS_PORT_OFFSET.into()),
        [arg] => number(arg, "bus")?,
        _ => return Err(Error::subcommand_syntax(call.args)),
    };
    let (Ok(ip), Ok(port @ 1..), Ok(bus_port @ 1..)) = (host.parse(), u16::try_from(port), u16::try_from(bus_port))
    else {
        return Err(error!("ERR Invalid node address specified: {host}:{port}"));
    };
    submit(engine, member, call, Command::Meet { ip, port, bus_port })
}

pub fn forget(engine: &mut Engine, member: &mut Member, call: Call) -> Outcome {
    let id = node_id(call.args[2])?;
    submit(engine, member, call, Command::Forget(id))
}

pub fn replicate(engine: &mut Engine, member: &mut Member, call: Call) -> Outcome {
    let id = node_id(call.args[2])?;
    submit(engine, member, call, Command::Replicate(id))
}

pub fn failover(engine: &mut Engine, member: &mut Member, call: Call) -> Outcome {
    let how = match call.args[2..] {
        [] => Failover::Plain,
        [word] if word.eq_ignore_ascii_case(b"force") => Failover::Force,
        [word] if word.eq_ignore_ascii_case(b"takeover") => Failover::Takeover,
        [_] => return Err(Error::SYNTAX),
        _ => return Err(Error::subcommand_syntax(call.args)),
    };
    submit(engine, member, call, Command::Failover(how))
}

pub fn reset(engine: &mut Engine, member: &mut Member, call: Call) -> Outcome {
    let hard = match call.args[2..] {
        [] => false,
        [word] if word.eq_ignore_ascii_case(b"soft") => false,
        [word] if word.eq_ignore_ascii_case(b"hard") => true,
        [_] => return Err(Error::SYNTAX),
        _ => return Err(Error::subcommand_syntax(call.args)),
    };
    submit(engine, member, call, Command::Reset { hard })?;
    // Only a replica gets here with keys, and they are its old primary's.
    if engine.data.keyspace.key_count() > 0 {
        engine.data.flush(None);
        engine.data.effects.push(Audience::all(), 0, &["FLUSHALL"]);
    }
    Ok(())
}

pub fn set_config_epoch(engine: &mut Engine, member: &mut Member, call: Call) -> Outcome {
    let epoch = args::integer(call.args[2])?;
    let epoch = epoch.try_into().map_err(|_| error!("ERR Invalid config epoch specified: {epoch}"))?;
    submit(engine, member, call, Command::SetConfigEpoch(epoch))
}

pub fn bump_epoch(engine: &mut Engine, member: &mut Member, call: Call) -> Outcome {
    let before = member.cluster.topology().myself.config_epoch;
    member.command(engine, Command::BumpEpoch)?;
    let epoch = member.cluster.topology().myself.config_epoch;
    call.reply.status(format!("{} {epoch}", if epoch == before { "STILL" } else { "BUMPED" }));
    Ok(())
}

pub fn save_config(engine: &mut Engine, member: &mut Member, call: Call) -> Outcome {
    submit(engine, member, call, Command::SaveConfig)
}

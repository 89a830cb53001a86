//! From the subcommands that change the cluster to the protocol's commands.

use keyfleet_cluster::{BUS_PORT_OFFSET, Command, Failover, SlotState};
use keyfleet_engine::prelude::*;

use super::Query;
use crate::cluster::words::{node_id, slot, slot_runs};

/// ADDSLOTS, DELSLOTS and their RANGE forms.
pub fn edit_slots(_: &Query, args: Args) -> Outcome<Command> {
    let name = args::shown(args[1]).to_lowercase();
    let width = if name.ends_with("range") { 2 } else { 1 };
    if !args.len().is_multiple_of(width) {
        return Err(Error::arity(&format!("cluster|{name}")));
    }
    let slots = slot_runs(&args[2..], width)?;
    let command = if name.starts_with("add") { Command::AddSlots(slots) } else { Command::DeleteSlots(slots) };
    Ok(command)
}

pub fn flush_slots(_: &Query, _: Args) -> Outcome<Command> {
    Ok(Command::FlushSlots)
}

pub fn set_slot(query: &Query, args: Args) -> Outcome<Command> {
    if !query.member.cluster.topology().myself.is_primary() {
        return Err(error!("ERR {}", keyfleet_cluster::Refused::SetSlotOnReplica));
    }
    let slot = slot(args[2])?;
    let partner = |arg| node_id(arg).map_err(|_| error!("ERR I don't know about node {}", args::shown(arg)));
    let state = match (&*keyword(args[3]), &args[4..]) {
        (b"MIGRATING", [id]) => SlotState::Migrating(partner(id)?),
        (b"IMPORTING", [id]) => SlotState::Importing(partner(id)?),
        (b"STABLE", []) => SlotState::Stable,
        (b"NODE", [id]) => {
            SlotState::Owner { id: node_id(id)?, keys_remain: query.keyspace.database(0).slot_len(slot) > 0 }
        }
        _ => return Err(Error::new("ERR Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP")),
    };
    Ok(Command::SetSlot(slot, state))
}

pub fn meet(_: &Query, args: Args) -> Outcome<Command> {
    let number =
        |arg, what| args::integer(arg).map_err(|_| error!("ERR Invalid {what} port specified: {}", args::shown(arg)));
    let (host, port) = (args::shown(args[2]), number(args[3], "base")?);
    let bus_port = match args[4..] {
        [] => port.saturating_add(BUS_PORT_OFFSET.into()),
        [arg] => number(arg, "bus")?,
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let (Ok(ip), Ok(port @ 1..), Ok(bus_port @ 1..)) = (host.parse(), u16::try_from(port), u16::try_from(bus_port))
    else {
        return Err(error!("ERR Invalid node address specified: {host}:{port}"));
    };
    Ok(Command::Meet { ip, port, bus_port })
}

pub fn forget(_: &Query, args: Args) -> Outcome<Command> {
    let id = node_id(args[2])?;
    Ok(Command::Forget(id))
}

pub fn replicate(_: &Query, args: Args) -> Outcome<Command> {
    let id = node_id(args[2])?;
    Ok(Command::Replicate(id))
}

pub fn failover(_: &Query, args: Args) -> Outcome<Command> {
    let forced = |word: &[u8]| match &*keyword(word) {
        b"FORCE" => Ok(Failover::Force),
        b"TAKEOVER" => Ok(Failover::Takeover),
        _ => Err(Error::SYNTAX),
    };
    match args[2..] {
        [] => Ok(Command::Failover(Failover::Plain)),
        [how] => forced(how).map(Command::Failover),
        [how, condition] if condition.eq_ignore_ascii_case(b"ifsilent") => forced(how).map(Command::FailoverIfSilent),
        _ => Err(Error::subcommand_syntax(args)),
    }
}

pub fn reset(_: &Query, args: Args) -> Outcome<Command> {
    let hard = match args[2..] {
        [] => false,
        [word] if word.eq_ignore_ascii_case(b"soft") => false,
        [word] if word.eq_ignore_ascii_case(b"hard") => true,
        [_] => return Err(Error::SYNTAX),
        _ => return Err(Error::subcommand_syntax(args)),
    };
    Ok(Command::Reset { hard })
}

pub fn set_config_epoch(_: &Query, args: Args) -> Outcome<Command> {
    let epoch = args::integer(args[2])?;
    let epoch = epoch.try_into().map_err(|_| error!("ERR Invalid config epoch specified: {epoch}"))?;
    Ok(Command::SetConfigEpoch(epoch))
}

pub fn save_config(_: &Query, _: Args) -> Outcome<Command> {
    Ok(Command::SaveConfig)
}

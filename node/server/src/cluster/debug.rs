//! The DEBUG subcommands that break the bus on purpose.

use keyfleet_engine::prelude::*;

use super::Member;
use super::commands::node_id;

/// DEBUG DROP-CLUSTER-PACKET-FILTER type: -1 drops nothing and -2 everything.
pub fn drop_packets(_: &mut Engine, member: &mut Member, call: Call) -> Outcome {
    member.bus.faults.dropped_kind = Some(args::integer(call.args[2])?);
    call.reply.ok();
    Ok(())
}

/// DEBUG CLOSE-CLUSTER-LINK-ON-PACKET-DROP 0|1
pub fn close_on_drop(_: &mut Engine, member: &mut Member, call: Call) -> Outcome {
    member.bus.faults.closes_link_on_drop = args::integer(call.args[2])? != 0;
    call.reply.ok();
    Ok(())
}

/// DEBUG CLUSTERLINK KILL TO|FROM|ALL node-id|ALL
pub fn kill_links(engine: &mut Engine, member: &mut Member, call: Call) -> Outcome {
    let dialed = match (&*keyword(call.args[2]), &*keyword(call.args[3])) {
        (b"KILL", b"TO") => Some(true),
        (b"KILL", b"FROM") => Some(false),
        (b"KILL", b"ALL") => None,
        _ => return Err(Error::subcommand_syntax(call.args)),
    };
    let node = (!call.args[4].eq_ignore_ascii_case(b"all")).then(|| node_id(call.args[4])).transpose()?;
    member.bus.hang_up_where(member.clock.now(engine), &mut member.cluster, |link| {
        dialed.is_none_or(|dialed| dialed == link.is_dialed()) && (node.is_none() || node == link.node)
    });
    call.reply.ok();
    Ok(())
}

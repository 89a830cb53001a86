//! The DEBUG subcommands that break the bus on purpose.

use keyfleet_engine::Clock;
use keyfleet_engine::prelude::*;

use super::Member;
use super::words::node_id;

/// The handler of a DEBUG request, if it is one of these.
pub fn subcommand(args: Args<'_>) -> Option<fn(&mut Member, &Clock, Call<'_>) -> Outcome> {
    match (&*keyword(args[1]), args.len()) {
        (b"DROP-CLUSTER-PACKET-FILTER", 3) => Some(drop_packets),
        (b"CLOSE-CLUSTER-LINK-ON-PACKET-DROP", 3) => Some(close_on_drop),
        (b"CLUSTERLINK", 5) => Some(kill_links),
        _ => None,
    }
}

/// The argument is a type of packet: -1 for none, -2 for all.
fn drop_packets(member: &mut Member, _: &Clock, call: Call) -> Outcome {
    member.bus.faults.dropped_kind = Some(args::integer(call.args[2])?);
    call.reply.ok();
    Ok(())
}

fn close_on_drop(member: &mut Member, _: &Clock, call: Call) -> Outcome {
    member.bus.faults.closes_link_on_drop = args::integer(call.args[2])? != 0;
    call.reply.ok();
    Ok(())
}

fn kill_links(member: &mut Member, clock: &Clock, call: Call) -> Outcome {
    let dialed = match (&*keyword(call.args[2]), &*keyword(call.args[3])) {
        (b"KILL", b"TO") => Some(true),
        (b"KILL", b"FROM") => Some(false),
        (b"KILL", b"ALL") => None,
        _ => return Err(Error::subcommand_syntax(call.args)),
    };
    let node = (!call.args[4].eq_ignore_ascii_case(b"all")).then(|| node_id(call.args[4])).transpose()?;
    member.bus.hang_up_where(member.clock.now(clock), &mut member.cluster, |link| {
        dialed.is_none_or(|dialed| dialed == link.is_dialed()) && (node.is_none() || node == link.node)
    });
    call.reply.ok();
    Ok(())
}

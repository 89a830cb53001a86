//! The DEBUG subcommands that break the bus on purpose.

use keyfleet_engine::prelude::*;

use super::commands::node_id;
use super::{Member, with_member};

pub fn subcommands(flags: Flags) -> [Spec; 3] {
    [
        Spec::host("drop-cluster-packet-filter", 3, flags, |engine, host, call| {
            with_member(engine, host, call, drop_packets)
        })
        .doc("type", "Drops the bus packets of a type: -1 for none, -2 for all."),
        Spec::host("close-cluster-link-on-packet-drop", 3, flags, |engine, host, call| {
            with_member(engine, host, call, close_on_drop)
        })
        .doc("0|1", "Also closes the link that a dropped packet came on."),
        Spec::host("clusterlink", 5, flags, |engine, host, call| with_member(engine, host, call, kill_links))
            .doc("KILL TO|FROM|ALL node-id|ALL", "Closes bus links."),
    ]
}

fn drop_packets(_: &mut Engine, member: &mut Member, call: Call) -> Outcome {
    member.bus.faults.dropped_kind = Some(args::integer(call.args[2])?);
    call.reply.ok();
    Ok(())
}

fn close_on_drop(_: &mut Engine, member: &mut Member, call: Call) -> Outcome {
    member.bus.faults.closes_link_on_drop = args::integer(call.args[2])? != 0;
    call.reply.ok();
    Ok(())
}

fn kill_links(engine: &mut Engine, member: &mut Member, call: Call) -> Outcome {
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

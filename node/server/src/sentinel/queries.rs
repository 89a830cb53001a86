//! The commands that only look at a sentinel, and its section of INFO.

use keyfleet_engine::prelude::*;
use keyfleet_sentinel::Fields;

use super::Monitor;
use super::commands::refusal;
use crate::client_addresses::AddressView;

fn write_fields(reply: &mut Replies, addresses: AddressView, mut fields: Fields) {
    for place in 1..fields.len() {
        if let [("ip", host), ("port", port)] | [("master-host", host), ("master-port", port)] =
            &mut fields[place - 1..=place]
        {
            addresses.replace(host, port);
        }
    }
    reply.map(fields.len());
    fields.iter().for_each(|(name, value)| reply.field(name).bulk(value));
}

fn write_members(reply: &mut Replies, addresses: AddressView, members: Vec<Fields>) {
    reply.array(members.len());
    members.into_iter().for_each(|fields| write_fields(reply, addresses, fields));
}

pub fn primaries(addresses: AddressView, monitor: &mut Monitor, Call { reply, .. }: Call) -> Outcome {
    write_members(reply, addresses, monitor.sentinel.describe_primaries(monitor.now()));
    Ok(())
}

pub fn primary(addresses: AddressView, monitor: &mut Monitor, Call { args, reply, .. }: Call) -> Outcome {
    let fields = monitor.sentinel.describe_primary(monitor.now(), args[2]).map_err(refusal)?;
    write_fields(reply, addresses, fields);
    Ok(())
}

pub fn replicas(addresses: AddressView, monitor: &mut Monitor, Call { args, reply, .. }: Call) -> Outcome {
    let members = monitor.sentinel.describe_replicas(monitor.now(), args[2]).map_err(refusal)?;
    write_members(reply, addresses, members);
    Ok(())
}

pub fn sentinels(addresses: AddressView, monitor: &mut Monitor, Call { args, reply, .. }: Call) -> Outcome {
    let members = monitor.sentinel.describe_peers(monitor.now(), args[2]).map_err(refusal)?;
    write_members(reply, addresses, members);
    Ok(())
}

pub fn address(addresses: AddressView, monitor: &mut Monitor, Call { args, reply, .. }: Call) -> Outcome {
    match monitor.sentinel.primary_address(args[2]) {
        Some((mut host, port)) => {
            let mut port = port.to_string();
            addresses.replace(&mut host, &mut port);
            reply.bulks([host, port])
        }
        None => reply.null_array(),
    }
    Ok(())
}

pub fn myid(_: AddressView, monitor: &mut Monitor, Call { reply, .. }: Call) -> Outcome {
    reply.bulk(monitor.sentinel.id());
    Ok(())
}

pub fn ckquorum(_: AddressView, monitor: &mut Monitor, Call { args, reply, .. }: Call) -> Outcome {
    reply.status(monitor.sentinel.check_quorum(args[2]).map_err(refusal)?);
    Ok(())
}

pub fn info_cache(_: AddressView, monitor: &mut Monitor, Call { args, reply, .. }: Call) -> Outcome {
    let is_wanted = |name: &&str| args.len() == 2 || args[2..].contains(&name.as_bytes());
    let names: Vec<_> = monitor.sentinel.names().filter(is_wanted).collect();
    reply.array(2 * names.len());
    for name in names {
        let servers = monitor.sentinel.cached_info(monitor.now(), name.as_bytes()).unwrap_or_default();
        reply.field(name).array(servers.len());
        for cached in servers {
            reply.array(2);
            reply.integer(cached.map_or(0, |(age_ms, _)| age_ms as i64));
            reply.bulk_or_null(cached.map(|(_, text)| text));
        }
    }
    Ok(())
}

pub fn pending_scripts(_: AddressView, monitor: &mut Monitor, Call { reply, .. }: Call) -> Outcome {
    let now = monitor.now();
    reply.array(monitor.sentinel.scripts().len());
    for script in monitor.sentinel.scripts() {
        reply.map(5);
        reply.field("argv").bulks(&script.words);
        reply.field("flags").bulk(if script.running_since.is_some() { "running" } else { "scheduled" });
        reply.field("pid").bulk_integer(monitor.programs.pid(script.id));
        match script.running_since {
            Some(since) => reply.field("run-time").bulk_integer(now - since),
            None => reply.field("run-delay").bulk_integer(script.due_at.saturating_sub(now)),
        }
        reply.field("retry-num").bulk_integer(script.runs);
    }
    Ok(())
}

pub fn role(_: AddressView, monitor: &mut Monitor, Call { reply, .. }: Call) -> Outcome {
    reply.array(2);
    reply.field("sentinel").bulks(monitor.sentinel.names());
    Ok(())
}

pub fn describe(monitor: &Monitor, out: &mut keyfleet_resp::Fields) {
    let (sentinel, crash_points) = (&monitor.sentinel, monitor.sentinel.settings().crash_points);
    out.add("sentinel_masters", sentinel.names().len());
    out.flag("sentinel_tilt", sentinel.tilted_at().is_some());
    out.add("sentinel_tilt_since_seconds", sentinel.tilted_at().map_or(-1, |at| (monitor.now() - at) as i64 / 1000));
    out.add("sentinel_running_scripts", sentinel.scripts().filter(|script| script.running_since.is_some()).count());
    out.add("sentinel_scripts_queue_length", sentinel.scripts().len());
    let flags = u8::from(crash_points.after_election) | u8::from(crash_points.after_promotion) << 1;
    out.add("sentinel_simulate_failure_flags", flags);
    sentinel.summaries().enumerate().for_each(|(index, summary)| out.add(&format!("master{index}"), summary));
}

//! Valkey 9's commands for atomic moves, and the one that the two ends speak.

use std::net::SocketAddr;
use std::time::Duration;

use keyfleet_cluster::{Cluster, Command, MoveStep, NodeId, SlotSet};
use keyfleet_engine::prelude::*;
use keyfleet_replication::moves::{ImportStep, Report, Side};

use super::MoveHost;
use super::sender::Sender;
use crate::cluster::Member;
use crate::cluster::words::{node_id, slot, slot_runs};
use crate::replication::link_of;

/// Reads `SLOTSRANGE first last [first last ...] NODE id` from the front of `rest`.
fn parse_move(rest: &mut Args, cluster: &Cluster, is_tls: bool) -> Outcome<(SlotSet, NodeId, SocketAddr)> {
    let is = |word: &[u8], name: &str| word.eq_ignore_ascii_case(name.as_bytes());
    rest.split_off_first().filter(|word| is(word, "slotsrange")).ok_or(Error::SYNTAX)?;
    let count = rest.iter().position(|word| is(word, "node")).unwrap_or(rest.len());
    let mut slots = SlotSet::default();
    for run in rest.split_off(..count).unwrap_or_default().chunks(2) {
        let first = slot(run[0])?;
        let last = slot(run.get(1).ok_or(Error::new("ERR No end slot for final slot range"))?)?;
        if first > last {
            return Err(error!("ERR Start slot number {first} is greater than end slot number {last}."));
        }
        let run = SlotSet::range(first..=last);
        if let Some(earlier) = slots.ranges().find(|earlier| *earlier.start() <= last && first <= *earlier.end()) {
            let (start, end) = earlier.into_inner();
            return Err(error!("ERR Slot range {first}-{last} overlaps with previous range {start}-{end}."));
        }
        slots = slots.union(&run);
    }
    let (Some([_, name]), false) = (rest.split_off(..2), slots.is_empty()) else { return Err(Error::SYNTAX) };

    let topology = cluster.topology();
    if !slots.difference(&topology.myself.slots).is_empty() {
        return Err(Error::new("ERR Slots are not served by this node."));
    }
    let id = NodeId::parse(name).ok_or_else(|| error!("ERR Invalid node name: {}", args::shown(name)))?;
    let target = topology.get(id).ok_or_else(|| error!("ERR Unknown node name: {id}"))?;
    match target.address.ip {
        _ if id == topology.myself.id => Err(Error::new("ERR Target node can not be this node.")),
        _ if !target.is_primary() => Err(Error::new("ERR Target node is not a primary.")),
        Some(ip) if target.is_keyfleet() => Ok((slots, id, SocketAddr::new(ip, target.address.client_port(is_tls)))),
        _ => Err(Error::new("ERR Target node is not known to be a Keyfleet node; move its slots key by key.")),
    }
}

fn refusal(cause: String) -> Error {
    error!("ERR {cause}")
}

pub fn migrate_slots(engine: &mut Engine, Member { cluster, moves, bus, .. }: &mut Member, call: Call) -> Outcome {
    let config = engine.config();
    let dialer = bus.dialer.with_tls(config.tls_cluster || config.tls_replication).with_source("");
    let mut rest = &call.args[2..];
    let mut planned = Vec::new();
    while !rest.is_empty() {
        let plan = parse_move(&mut rest, cluster, dialer.is_tls())?;
        let earlier: Vec<_> = planned.iter().map(|(slots, _, _)| slots).collect();
        moves.check_free(cluster, &plan.0, &earlier).map_err(refusal)?;
        planned.push(plan);
    }
    // All start, or none.
    let mut exports = Vec::new();
    let mut rng = fastrand::Rng::with_seed(bus.background.process.random_u64());
    for (slots, target, address) in planned {
        let source = cluster.topology().myself.id;
        let report =
            Report::new(NodeId::random(&mut rng), Side::Export, slots, source, target, engine.clock().now_ms());
        let timeout = Duration::from_secs(config.repl_timeout);
        let sender = Sender::start(
            address,
            dialer.clone(),
            timeout,
            engine.memory().reservations.clone(),
            bus.background.clone(),
        );
        exports.push((report, sender.map_err(|error| error!("ERR Can't start the slot migration: {error}"))?));
    }
    for (report, sender) in exports {
        moves.start_export(&mut MoveHost { engine, background: &bus.background }, report, Box::new(sender));
    }
    call.reply.ok();
    Ok(())
}

pub fn list(_: &mut Engine, Member { moves, .. }: &mut Member, call: Call) -> Outcome {
    let reports: Vec<_> = moves.running().chain(moves.history()).collect();
    call.reply.array(reports.len());
    reports.iter().for_each(|report| report.write(call.reply));
    Ok(())
}

pub fn cancel(engine: &mut Engine, Member { moves, bus, .. }: &mut Member, call: Call) -> Outcome {
    if moves.cancel_exports(&mut MoveHost { engine, background: &bus.background }) == 0 {
        return Err(Error::new("ERR No migrations ongoing"));
    }
    call.reply.ok();
    Ok(())
}

pub fn import_slots(engine: &mut Engine, member: &mut Member, call: Call) -> Outcome {
    let now = member.clock.now(engine.clock());
    let link = link_of(call.client);
    let flags = engine.clients()[call.client].flags;
    let name = keyword(call.args[2]);
    let words = &call.args[3..];
    if member.moves.is_source(link) {
        if let Some(step) = parse_step(&name, words)? {
            let host = &mut MoveHost { engine, background: &member.bus.background };
            member.moves.handle_import_step(host, now, &member.cluster, link, step);
        }
    } else if let (b"BEGIN", [name, source, target, edges @ ..]) = (&*name, words)
        && engine.can_suspend(call.client)
    {
        let [name, source, target] = [node_id(name)?, node_id(source)?, node_id(target)?];
        let report = Report::new(name, Side::Import, slot_runs(edges, 2)?, source, target, engine.clock().now_ms());
        let host = &mut MoveHost { engine, background: &member.bus.background };
        return member.moves.start_import(host, now, &mut member.cluster, link, report).map_err(refusal);
    } else if flags.contains(ClientFlags::PRIMARY) {
        let host = &MoveHost { engine, background: &member.bus.background };
        let step = member.moves.handle_notice(host, &member.cluster, parse_notice(&name, words)?);
        member.command(engine, Command::Move(step))?;
    } else if !flags.intersects(ClientFlags::REPLAYING) {
        // An AOF may hold notices that are long out of date, but no client may send one.
        return Err(Error::new("ERR CLUSTER IMPORTSLOTS is for the nodes of a slot migration"));
    }
    call.reply.ok();
    Ok(())
}

/// `None` for a step that this version does not know.
fn parse_step<'a>(name: &[u8], words: Args<'a>) -> Outcome<Option<ImportStep<'a>>> {
    Ok(match (name, words) {
        (b"PACE", []) => Some(ImportStep::Pace),
        (b"DIGEST", []) => Some(ImportStep::Digest),
        (b"EXPECT", [digests]) => Some(ImportStep::Expect { digests }),
        (b"SYNC", []) => Some(ImportStep::Sync),
        (b"COMMIT", [epoch, counts @ ..]) => {
            Some(ImportStep::Commit { source_epoch: args::count(epoch)? as u64, counts: counts.first().copied() })
        }
        _ => None,
    })
}

/// What a primary tells its replicas of slots in transit.
fn parse_notice(name: &[u8], words: Args) -> Outcome<MoveStep> {
    match (name, words) {
        (b"MARK", edges) => Ok(MoveStep::MarkInTransit(slot_runs(edges, 2)?)),
        (b"SEAL", edges) => Ok(MoveStep::Seal(slot_runs(edges, 2)?)),
        (b"OWNER", [id, epoch, edges @ ..]) => Ok(MoveStep::Learn {
            owner: node_id(id)?,
            config_epoch: args::count(epoch)? as u64,
            slots: slot_runs(edges, 2)?,
        }),
        _ => Err(Error::SYNTAX),
    }
}

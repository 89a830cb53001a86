//! Valkey 9's commands for atomic moves, and the one that the two ends speak.

use std::net::SocketAddr;

use keyfleet_cluster::{Cluster, Command, MoveStep, NodeId, SlotSet};
use keyfleet_engine::prelude::*;

use super::export::Export;
use super::import::Import;
use super::report::{Report, Side};
use super::{MAX_RUNNING_MOVES, Moves, notices};
use crate::cluster::Member;
use crate::cluster::commands::changes::{slot, slot_runs};
use crate::cluster::commands::node_id;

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

/// Refuses slots that some other move has a hand in.
fn check_free(slots: &SlotSet, taken: &SlotSet, cluster: &Cluster) -> Outcome {
    let topology = cluster.topology();
    if let Some(slot) = slots.intersection(taken).first() {
        return Err(error!("ERR I am already migrating slot {slot}."));
    }
    match topology.migrating.keys().chain(topology.importing.keys()).find(|slot| slots.contains(**slot)) {
        Some(slot) => Err(error!("ERR Slot {slot} is being moved key by key.")),
        None => Ok(()),
    }
}

fn check_room(running: usize) -> Outcome {
    if running > MAX_RUNNING_MOVES {
        return Err(error!("ERR No more than {MAX_RUNNING_MOVES} slot migrations can run at once."));
    }
    Ok(())
}

pub fn migrate_slots(engine: &mut Engine, Member { cluster, moves, bus, .. }: &mut Member, call: Call) -> Outcome {
    let dialer = bus.dialer.with_tls(engine.config.tls_cluster || engine.config.tls_replication).with_source("");
    let (mut rest, mut taken, mut planned) = (&call.args[2..], moves.moving(), Vec::new());
    while !rest.is_empty() {
        let (slots, target, address) = parse_move(&mut rest, cluster, dialer.is_tls())?;
        check_free(&slots, &taken, cluster)?;
        taken = taken.union(&slots);
        planned.push((slots, target, address));
        check_room(moves.running().count() + planned.len())?;
    }
    let (source, now_ms) = (cluster.topology().myself.id, engine.clock.now_ms());
    let mut exports = Vec::new();
    for (slots, target, address) in planned {
        let report = Report::new(NodeId::random(&mut engine.data.rng), Side::Export, slots, source, target, now_ms);
        let export = Export::start(engine, report, address, dialer.clone(), moves.background.clone());
        exports.push(export.map_err(|error| error!("ERR Can't start the slot migration: {error}"))?);
    }
    moves.exports.extend(exports);
    call.reply.ok();
    Ok(())
}

pub fn list(_: &mut Engine, Member { moves, .. }: &mut Member, call: Call) -> Outcome {
    let reports: Vec<_> = moves.running().chain(&moves.history).collect();
    call.reply.array(reports.len());
    reports.iter().for_each(|report| report.write(call.reply));
    Ok(())
}

pub fn cancel(engine: &mut Engine, member: &mut Member, call: Call) -> Outcome {
    if member.moves.cancel_exports(engine) == 0 {
        return Err(Error::new("ERR No migrations ongoing"));
    }
    call.reply.ok();
    Ok(())
}

pub fn import_slots(engine: &mut Engine, member: &mut Member, call: Call) -> Outcome {
    let now = member.clock.now(engine);
    let Moves { imports, notices, disk, background, .. } = &mut member.moves;
    let import = imports.iter_mut().find(|import| import.client == call.client);
    let caller = &engine.clients[call.client];
    let (is_from_primary, is_replayed) = (caller.flags.contains(ClientFlags::PRIMARY), caller.is_replaying());
    match (&*keyword(call.args[2]), &call.args[3..], import) {
        (b"BEGIN", [name, source, target, edges @ ..], None) if engine.can_suspend(call.client) => {
            let (name, source, target) = (node_id(name)?, node_id(source)?, node_id(target)?);
            let report = Report::new(name, Side::Import, slot_runs(edges, 2)?, source, target, engine.clock.now_ms());
            // It is answered once the slots are empty.
            return begin(engine, member, call.client, report);
        }
        (b"PACE", [], Some(import)) => import.handle_pace(now),
        (b"DIGEST", [], Some(import)) => import.handle_digest(engine, background.clone()),
        (b"EXPECT", [digests], Some(import)) => import.handle_expect(now, digests),
        (b"SYNC", [], Some(import)) => {
            import.handle_sync(engine, now);
            disk.is_sync_wanted = true;
        }
        (b"COMMIT", [epoch, counts @ ..], Some(import)) => {
            if import.handle_commit(engine, now, args::count(epoch)? as u64, counts.first().copied()) {
                notices.seal(engine, now, &import.report.slots, &member.cluster);
            }
        }
        (step, words, None) if is_from_primary => member.command(engine, Command::Move(notices::read(step, words)?))?,
        // A replayed log may hold notices that are long out of date.
        _ if is_replayed => {}
        _ => return Err(Error::new("ERR CLUSTER IMPORTSLOTS is for the nodes of a slot migration")),
    }
    call.reply.ok();
    Ok(())
}

fn begin(engine: &mut Engine, member: &mut Member, client: ClientId, report: Report) -> Outcome {
    let Member { cluster, moves, cleaner, .. } = member;
    let topology = cluster.topology();
    let is_leading = topology.myself.is_primary() && !cluster.is_recovering() && !cluster.writes_paused();
    if report.target != topology.myself.id || !is_leading {
        return Err(error!("ERR I am not the working primary {}.", report.target));
    }
    let source = topology.get(report.source).filter(|source| source.id != report.target);
    if !source.is_some_and(|source| report.slots.difference(&source.slots).is_empty()) {
        return Err(error!("ERR Slots are not known to be served by {}.", report.source));
    }
    check_free(&report.slots, &moves.moving(), cluster)?;
    check_room(moves.running().count() + 1)?;
    // Keys that an earlier atomic move left are copies, but any others may be the only ones.
    let database = engine.data.keyspace.database(0);
    let unexplained = report.slots.difference(&topology.in_transit).difference(&cleaner.doomed);
    if let Some(slot) = unexplained.iter().find(|slot| database.slot_len(*slot) > 0) {
        return Err(error!("ERR I already hold keys of slot {slot}; redis-cli --cluster fix moves them to its owner."));
    }
    let (now, still_sealed) = (member.clock.now(engine), topology.sealed.difference(&report.slots));
    _ = cluster.handle_command(now, Command::Move(MoveStep::Seal(still_sealed)));
    moves.notices.name_owners(engine, cluster);
    cleaner.doom(&report.slots);
    moves.imports.push(Import::start(engine, client, report));
    // Replicas must have the marks before the first key.
    moves.update_marks(engine, now, cluster, cleaner);
    Ok(())
}

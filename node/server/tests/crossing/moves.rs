//! An atomic move of some of the subject's slots to its partner.

use std::time::{Duration, Instant};

use crate::plan::{Climax, Move, Pace, one_in};
use crate::run::Run;
use crate::wire::{items, named};
use crate::workload::LARGE_TAGS;

/// The target gives a switch so long, which a frozen or starved replica can use up.
const SWITCH_PATIENCE: Duration = Duration::from_secs(2);
const MISMATCH_WORDS: [&str; 4] = ["digest", "differ", "mismatch", "count"];

pub struct Moving {
    source: usize,
    target: usize,
    started: Instant,
}

pub fn start(run: &mut Run, Move { pace, has_room }: Move) -> Moving {
    let [source, target] = [run.subject, run.partner].map(|shard| run.fleet.layout.primaries[shard]);
    let mut tags = run.fleet.layout.tags_of(run.subject);
    tags.retain(|tag| *tag < LARGE_TAGS || one_in(&mut run.rng, 3));
    let bytes = run.model.bytes_of(&tags);
    run.model.ledger.note_move(&tags, run.partner, bytes);
    if has_room {
        run.model.ledger.make_room(run.partner, bytes);
        run.set_maxmemory(run.partner);
    }
    if pace == Pace::FrozenTargetReplica {
        run.freeze(run.fleet.replicas_of(run.partner)[0]);
    }
    let ranges: Vec<_> = tags.iter().map(|tag| format!("{0} {0}", run.fleet.slots[*tag])).collect();
    let id = run.fleet.nodes[target].text("CLUSTER MYID");
    run.tell(format!("node {source} moves the tags {tags:?}, about {bytes} bytes, to node {target}"));
    run.moving = tags;
    let started = Instant::now();
    run.fleet.nodes[source].order(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE {} NODE {id}", ranges.join(" ")));
    if pace == Pace::FrozenTarget {
        // Until the target has agreed, the source has nothing to hold for it.
        while latest(run, source).is_some_and(|(state, _)| state == "connecting") {
            run.fleet.watch();
        }
        run.freeze(target);
    }
    Moving { source, target, started }
}

/// The state and message of a node's latest move.
fn latest(run: &mut Run, node: usize) -> Option<(String, String)> {
    let reply = run.fleet.nodes[node].ask("CLUSTER GETSLOTMIGRATIONS")?;
    items(&reply.frame()).first().map(|report| (named(report, "state"), named(report, "message")))
}

/// A node that has restarted remembers no move.
fn await_end(run: &mut Run, node: usize) -> Option<(String, String)> {
    run.write_until("the move has ended", |run| match latest(run, node) {
        Some((state, _)) if !["success", "failed", "cancelled"].contains(&&*state) => Err(state),
        report => Ok(report),
    })
}

pub fn finish(run: &mut Run, Moving { source, target, started }: Moving) {
    let reports = [source, target].map(|node| await_end(run, node));
    run.tell(format!("the move ended with {:?} at the source, and {:?} at the target", reports[0], reports[1]));
    for (_, message) in reports.iter().flatten() {
        assert!(!MISMATCH_WORDS.iter().any(|word| message.contains(word)), "the copies were wrong: {message}");
    }
    let [Some((state, message)), at_target] = &reports else { return };
    // A target that hangs up may not get its reason across.
    let causes = format!("{message} {}", at_target.as_ref().map_or("", |(_, message)| message));
    let is_interrupted = run.scene.climax.is_some_and(|(climax, _)| climax != Climax::KillReplica);
    let has_cause = is_interrupted && !message.is_empty()
        || causes.contains("maxmemory") && run.model.ledger.excess_bytes(run.partner) > 0
        || causes.contains("buffer-limit") && run.scene.has_small_buffers
        || causes.contains("in time") && started.elapsed() > SWITCH_PATIENCE;
    assert!(state == "success" || has_cause, "the move failed without a cause: {causes}");
}

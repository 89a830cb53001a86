//! An atomic move of some of the subject's slots to its partner.

use std::time::{Duration, Instant};

use crate::plan::{Move, Pace, one_in};
use crate::run::Run;
use crate::wire::{items, named};
use crate::workload::LARGE_TAGS;

/// The target gives a switch so long, which a frozen or starved replica can use up.
const SWITCH_PATIENCE: Duration = Duration::from_secs(2);
const ENDS: [&str; 3] = ["success", "failed", "cancelled"];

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
        while latest(run, source).is_some_and(|report| report.state == "connecting") {
            run.fleet.watch();
        }
        run.freeze(target);
    }
    Moving { source, target, started }
}

#[derive(Debug)]
struct Report {
    state: String,
    message: String,
}

impl Report {
    fn has_ended(&self) -> bool {
        ENDS.contains(&&*self.state)
    }
}

/// A node that has restarted remembers no move, and a frozen one does not answer.
fn latest(run: &mut Run, node: usize) -> Option<Report> {
    let reply = run.fleet.nodes[node].ask("CLUSTER GETSLOTMIGRATIONS")?;
    items(&reply.frame()).first().map(|it| Report { state: named(it, "state"), message: named(it, "message") })
}

/// A move that has failed by now cannot blame the climax.
pub fn check_before_climax(run: &mut Run, moving: &Moving) {
    if let Some(at_source) = latest(run, moving.source).filter(Report::has_ended) {
        let at_target = latest(run, moving.target);
        judge(run, moving, &at_source, at_target.as_ref(), false);
    }
}

pub fn finish(run: &mut Run, moving: &Moving) {
    let [at_source, at_target] = [moving.source, moving.target].map(|node| {
        run.write_until("the move has ended", |run| match latest(run, node) {
            Some(report) if !report.has_ended() => Err(report.state),
            report => Ok(report),
        })
    });
    run.tell(format!("the move ended with {at_source:?} at the source, and {at_target:?} at the target"));
    let is_interrupted = run.deposed.contains(&moving.source) || run.deposed.contains(&moving.target);
    if let Some(at_source) = at_source {
        judge(run, moving, &at_source, at_target.as_ref(), is_interrupted);
    }
}

fn judge(run: &Run, moving: &Moving, at_source: &Report, at_target: Option<&Report>, is_interrupted: bool) {
    // A target that hangs up may not get its reason across.
    let causes = format!("{} / {}", at_source.message, at_target.map_or("", |report| &report.message));
    let has_cause = is_interrupted && !at_source.message.is_empty()
        || causes.contains("maxmemory") && run.model.ledger.excess_bytes(run.partner) > 0
        || causes.contains("buffer-limit") && run.scene.has_small_buffers
        || causes.contains("in time") && moving.started.elapsed() > SWITCH_PATIENCE;
    assert!(at_source.state == "success" || has_cause, "the move failed without a cause: {causes}");
}

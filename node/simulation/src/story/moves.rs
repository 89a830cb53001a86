//! A fault at a chosen step of a slot move.

use std::time::Duration;

use keyfleet_planner::model::Place;
use memchr::memmem;

use super::Story;
use super::harms::{Direction, Harm};
use crate::clients::{Tag, leases};
use crate::world::{self, Call};

/// What the source sends at each step. The switch begins with the last.
const STEPS: &[&str] = &["BEGIN", "DIGEST", "EXPECT", "SYNC", "SYNC", "COMMIT", "COMMIT", "COMMIT", "COMMIT"];
const STEP_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
pub struct Move {
    pub tag: Tag,
    pub source: Place,
    pub target: Place,
}

impl Story {
    /// The cluster must have two shards or more.
    pub(super) fn any_move(&self) -> Move {
        let tag = self.stage.pick(&self.stage.keys.tags);
        let from = self.shard_of(tag);
        let to = std::iter::repeat_with(|| self.any_shard()).find(|shard| *shard != from).expect("it tries for ever");
        Move { tag, source: self.primary_of(from), target: self.primary_of(to) }
    }

    /// Asks for the move by hand, without waiting. The operator later evens the shards out with a move of its own.
    pub(super) fn start_move(&self, Move { tag, source, target }: Move) {
        let Some(id) = self.tell(target, "CLUSTER MYID") else { return };
        let slot = tag.slot();
        let command = format!("CLUSTER MIGRATESLOTS SLOTSRANGE {slot} {slot} NODE {id}");
        tracing::info!("== slot {slot} of {tag} moves from {source} to {target}");
        self.start_extra(move |stage, platform| {
            let client = crate::clients::Client::connect_to(stage, &platform, source, STEP_TIMEOUT);
            client.and_then(|mut client| client.call(&command));
        });
    }

    /// Returns when the source is about to send `step` of any move.
    pub(super) fn await_step(&self, source: Place, step: &'static str, timeout: Duration) -> bool {
        let Some(process) = self.stage.kubernetes.borrow().process(source) else { return false };
        let request = format!("IMPORTSLOTS\r\n${}\r\n{step}\r\n", step.len());
        let is_reached = process.run_until(
            timeout,
            move |call| matches!(call, Call::Send(bytes) if memmem::find(bytes, request.as_bytes()).is_some()),
        );
        if is_reached {
            self.count(&format!("moves stopped at {step}"));
        }
        is_reached
    }

    pub(super) fn fault_during_a_move(&self) {
        let stage = &self.stage;
        let planned @ Move { tag, source, target } = self.any_move();
        self.start_extra(move |stage, platform| leases::renew(stage, &platform, tag));
        self.start_extra(move |stage, platform| leases::scan(stage, &platform, target));
        self.hurry(Duration::from_millis(150));
        self.pause(10, 40);
        self.start_move(planned);
        if !self.await_step(source, stage.pick(STEPS), STEP_TIMEOUT) {
            return;
        }
        if stage.one_in(2) {
            // Somewhere in the few round trips and syncs that follow.
            world::sleep(stage.duration(1, 300) / 10);
        }
        for _ in 0..stage.pick(&[1, 1, 1, 2]) {
            self.harm_move(planned);
        }
        self.hurry(Duration::from_millis(50));
        world::sleep(4 * leases::TTL);
        self.stop_extras();
    }

    fn harm_move(&self, Move { source, target, .. }: Move) {
        let stage = &self.stage;
        let end = stage.pick(&[source, target]);
        let duration = self.any_duration();
        match stage.below(8) {
            0 | 1 => {
                let direction =
                    stage.pick(&[Direction::Outward, Direction::Outward, Direction::Inward, Direction::Both]);
                self.break_links(source, &[target], direction, duration.max(leases::TTL * 2));
            }
            2 => {
                let harm = stage.pick(Harm::STOPS);
                for member in self.running_in(end.group) {
                    self.harm(member, harm, stage.duration(20, 1000));
                }
            }
            3 => self.harm(self.replicas_of(end.group).pop().unwrap_or(end), stage.pick(Harm::OUTAGES), duration),
            4 => self.harm(end, stage.pick(Harm::OF_DISKS), duration),
            _ => self.harm(end, stage.pick(Harm::OUTAGES), duration),
        }
    }
}

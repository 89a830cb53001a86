//! Slot moves in figures, for `/metrics`.

use super::Moves;
use super::report::{End, Side};
use crate::metrics::{Kind, Sample};

const RESULTS: [&str; 3] = ["success", "cancelled", "failed"];

/// The moves that have ended, by side and result.
#[derive(Default)]
pub struct Tally([[u64; 3]; 2]);

impl Tally {
    pub fn count(&mut self, side: Side, end: End) -> End {
        let result = match end {
            End::Success => 0,
            End::Cancelled => 1,
            End::Failed(_) => 2,
        };
        self.0[side as usize][result] += 1;
        end
    }
}

impl Moves {
    pub fn samples(&self, topology: &keyfleet_cluster::Topology) -> Vec<Sample> {
        let mut samples = Vec::new();
        for (side, direction, open) in
            [(Side::Export, "out", &topology.migrating), (Side::Import, "in", &topology.importing)]
        {
            let atomic: usize =
                self.running().filter(|report| report.side == side).map(|report| report.slots.len()).sum();
            let help = "The slots that are moving, atomically or key by key.";
            let moving = Sample::new("keyfleet_moving_slots", Kind::Gauge, help, (atomic + open.len()) as f64);
            let ended = RESULTS.into_iter().zip(self.tally.0[side as usize]).map(|(result, count)| {
                let help = "The atomic slot moves that have ended.";
                Sample::new("keyfleet_slot_moves_total", Kind::Counter, help, count as f64).with("result", result)
            });
            samples.extend(ended.chain([moving]).map(|sample| sample.with("direction", direction)));
        }
        samples
    }
}

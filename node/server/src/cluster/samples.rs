//! Slots and their moves in figures, for `/metrics`.

use keyfleet_cluster::Topology;
use keyfleet_replication::moves::{Moves, Side};

use crate::metrics::{Kind, Sample};

pub fn of(topology: &Topology, moves: &Moves) -> Vec<Sample> {
    let mut samples = Vec::new();
    let sides = [(Side::Export, "out", &topology.migrating), (Side::Import, "in", &topology.importing)];
    for (side, direction, open) in sides {
        let tally = moves.tally(side);
        for (result, count) in [("success", tally.succeeded), ("cancelled", tally.cancelled), ("failed", tally.failed)]
        {
            let help = "The atomic slot moves that have ended.";
            let ended = Sample::new("keyfleet_slot_moves_total", Kind::Counter, help, count as f64);
            samples.push(ended.with("result", result).with("direction", direction));
        }
        let atomic: usize = moves.running().filter(|report| report.side == side).map(|report| report.slots.len()).sum();
        let help = "The slots that are moving, atomically or key by key.";
        let moving = Sample::new("keyfleet_moving_slots", Kind::Gauge, help, (atomic + open.len()) as f64);
        samples.push(moving.with("direction", direction));
    }
    let help = "The slots of which this node is the primary.";
    samples.push(Sample::new("keyfleet_owned_slots", Kind::Gauge, help, topology.myself.slots.len() as f64));
    samples
}

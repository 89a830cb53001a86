//! Every write and every fault of a run. Faults and copies are kept from one audit to the next.
//!
//! | Module | Job |
//! |---|---|
//! | `writes` | What clients sent and were told, and the checks of a key's contents |
//! | `faults` | What struck each place, and when |
//! | `wiretap` | Which nodes have received each write |
//! | `losses` | Whether a fault explains a lost write, by the cases of docs/failure-modes.md |

mod faults;
mod losses;
mod wiretap;
mod writes;

use std::collections::BTreeMap;
use std::fmt;

pub use faults::Fault;
use faults::{Incident, Life};
use keyfleet_planner::model::Place;
pub use wiretap::CopyTracker;
use writes::Write;
pub use writes::{WriteId, markers_in};

use crate::world::{Process, Time};

#[derive(Default)]
pub struct History {
    writes: Vec<Write>,
    incidents: Vec<Incident>,
    /// Those of the episode before.
    healed_partitions: Vec<Incident>,
    /// One for each process that has been a node.
    lives: BTreeMap<Process, Life>,
    /// When a place dropped its data for a full sync.
    full_syncs: Vec<(Place, Time)>,
    /// When a place's disk was given up.
    dropped_copies: Vec<(Place, Time)>,
    /// Memory is short on purpose, so keys may be evicted and writes refused.
    pub may_run_out_of_memory: bool,
    pub tally: Tally,
}

/// What has happened, by name. It shows that the seeds reach what they are meant to.
#[derive(Clone, Debug, Default)]
pub struct Tally(pub BTreeMap<String, u64>);

impl Tally {
    pub fn add(&mut self, name: &str, count: u64) {
        match self.0.get_mut(name) {
            Some(total) => *total += count,
            None => _ = self.0.insert(name.to_owned(), count),
        }
    }

    pub fn merge(&mut self, other: &Self) {
        for (name, count) in &other.0 {
            self.add(name, *count);
        }
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(name, count)| writeln!(f, "{count:12} {name}"))
    }
}

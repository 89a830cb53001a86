//! Whole nodes and the planner, on a simulated network, clock and disk. The nodes run the code that ships, and are
//! reached only through their sockets. [`simulate`] plays one seed.
//!
//! | Modules | Job |
//! |---|---|
//! | [`world`] | Simulated machines. It knows nothing of Keyfleet. |
//! | `deployment` | A resource's spec, what Kubernetes would do for it, and the operator's passes |
//! | `clients` | The load |
//! | `history` | Every write and every fault, and which losses those explain |
//! | `story` | The faults of a seed, and the audits between them |
//! | `stage` | What those parts share |

mod clients;
mod deployment;
mod history;
mod stage;
mod story;
pub mod world;

pub use history::Tally;

/// Any fixed number makes tables keep one order.
const HASH_SEED: u64 = 0;

/// The outcome is an error if the nodes broke a promise.
pub fn simulate(seed: u64) -> world::Run<Tally> {
    keyfleet_store::seed_hashes(HASH_SEED);
    // It is made on first use, which must not count as the memory of some node.
    keyfleet_modules::value_types();
    // An earlier run on this thread may have left a count behind.
    keyfleet_store::take_diverged_bytes();
    let run = world::run(seed, move |platform| story::play(platform, seed));
    world::Run { outcome: run.outcome.flatten(), log: run.log, trace_hash: run.trace_hash, duration: run.duration }
}

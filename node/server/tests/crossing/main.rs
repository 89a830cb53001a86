//! The crossing test: real nodes go through saves, syncs, slot moves and kills, several at once, while they are
//! written to near `maxmemory`. What they hold afterwards is compared with a model. A seed chooses everything but the
//! timing.
//!
//! | Modules | Job |
//! |---|---|
//! | `plan` | What a seed does: the deployment, and the conditions and events of each scene |
//! | `scene`, `run` | The steps of a scene, and keeping the clients busy during every wait |
//! | `tasks`, `moves`, `climax` | The events |
//! | `fleet`, `cluster`, `sentinels` | The processes, and when they agree |
//! | `model`, `values` | What each key must hold, and the only ways in which it may go |
//! | `workload`, `traffic`, `wire` | The writes, and their way to the nodes |
//! | `audit`, `memory`, `listings` | The checks: of the data, of evictions, and of SCAN and its kin |

mod audit;
mod climax;
mod cluster;
mod fleet;
mod listings;
mod memory;
mod model;
mod moves;
mod plan;
mod run;
mod scene;
mod sentinels;
mod tasks;
mod traffic;
mod values;
mod wire;
mod workload;

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::thread;

use plan::Plan;

/// Between them they cover every condition and event, which a test below checks. In 109, a long pipeline has to keep
/// a snapshot's pace near `maxmemory`.
const FIXED_SEEDS: [u64; 7] = [109, 365, 1087, 1711, 1908, 1997, 1998];
/// A seed spends most of its time waiting, so several share a core.
const SEEDS_PER_CORE: usize = 4;

fn number_in(variable: &str, text: &str) -> u64 {
    text.parse().unwrap_or_else(|_| panic!("{variable} has {text:?} where a number should be"))
}

fn chosen_seeds() -> Vec<u64> {
    const ONE: &str = "KEYFLEET_CROSSING_SEED";
    const MANY: &str = "KEYFLEET_CROSSING_SEEDS";
    if let Ok(seed) = std::env::var(ONE) {
        return vec![number_in(ONE, &seed)];
    }
    let Ok(seeds) = std::env::var(MANY) else { return FIXED_SEEDS.into() };
    let (first, end) = seeds.split_once("..").unwrap_or(("0", &seeds));
    (number_in(MANY, first)..number_in(MANY, end)).collect()
}

fn seeds_at_once() -> usize {
    const JOBS: &str = "KEYFLEET_CROSSING_JOBS";
    match std::env::var(JOBS) {
        Ok(jobs) => number_in(JOBS, &jobs).max(1) as usize,
        Err(_) => SEEDS_PER_CORE * thread::available_parallelism().map_or(1, usize::from),
    }
}

#[test]
fn the_nodes_hold_what_the_model_says_whichever_events_meet() {
    let seeds = chosen_seeds();
    let waiting = Mutex::new(seeds.iter().copied());
    let next_seed = || waiting.lock().unwrap().next();
    let failed = Mutex::new(BTreeSet::new());
    thread::scope(|scope| {
        for _ in 0..seeds_at_once() {
            scope.spawn(|| {
                while let Some(seed) = next_seed() {
                    match run::play(seed) {
                        Ok(story) if seeds.len() == 1 => println!("{story}"),
                        Ok(_) => println!("seed {seed} passed"),
                        Err(report) => {
                            println!("seed {seed} FAILED: {report}");
                            failed.lock().unwrap().insert(seed);
                        }
                    }
                }
            });
        }
    });
    let failed = failed.into_inner().unwrap();
    assert!(failed.is_empty(), "of {} seeds, {failed:?} failed; KEYFLEET_CROSSING_SEED=n replays one", seeds.len());
}

#[test]
fn the_fixed_seeds_cover_every_condition_and_event() {
    let features = |seed| Plan::of(seed).features();
    let possible: BTreeSet<_> = (0..2000).flat_map(features).collect();
    let covered: BTreeSet<_> = FIXED_SEEDS.into_iter().flat_map(features).collect();
    let missing: Vec<_> = possible.difference(&covered).collect();
    assert!(
        missing.is_empty(),
        "no fixed seed has {missing:?}; these would do: {:?}",
        covering_seeds(possible.clone())
    );
}

/// Takes the seed that adds the most, again and again.
fn covering_seeds(mut missing: BTreeSet<String>) -> Vec<u64> {
    let mut seeds = Vec::new();
    while !missing.is_empty() {
        let gain = |seed: &u64| Plan::of(*seed).features().intersection(&missing).count();
        let best = (0..2000).max_by_key(gain).unwrap();
        missing = &missing - &Plan::of(best).features();
        seeds.push(best);
    }
    seeds
}

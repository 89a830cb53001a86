//! Each type against a plain model, under random operations and limits small enough to cross often.

mod blob;
mod checks;
mod footprint;
mod hash;
mod heap;
mod hyperloglog;
mod list;
mod ordered;
mod scattered;
mod set;
mod sharing;
mod sorted_set;
mod stream;

use fastrand::Rng;
use keyfleet_store::types::PackLimit;

/// Runs a case for each seed. The seed shows in the output of a failure.
fn for_seeds(count: u64, case: impl Fn(&mut Rng)) {
    for seed in 0..count {
        println!("seed {seed}");
        case(&mut Rng::with_seed(seed));
    }
}

/// One of about `variety` strings: integers of every width, words, and a few that are long or empty.
fn word(rng: &mut Rng, variety: u32) -> Vec<u8> {
    let number = rng.u32(..variety);
    match number % 16 {
        _ if number == 5 => Vec::new(),
        0..4 => (-i64::from(number) << (number % 4 * 12)).to_string().into_bytes(),
        15 => format!("{number:x>width$}", width = number as usize % 300).into_bytes(),
        _ => format!("w{number}").into_bytes(),
    }
}

fn pack_limit(rng: &mut Rng) -> PackLimit {
    PackLimit { entries: [0, 8, 1000][rng.usize(..3)], value_bytes: [8, 1000, 1000][rng.usize(..3)] }
}

/// Runs the steps of a scan to its end.
fn scan_all(mut step: impl FnMut(u64) -> u64) {
    let mut cursor = step(0);
    while cursor != 0 {
        cursor = step(cursor);
    }
}

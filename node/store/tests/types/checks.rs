//! What every type must keep to while a snapshot holds a clone of it. Types in other crates use these checks too.

use fastrand::Rng;
use keyfleet_store::{Object, ValueType, take_diverged_bytes};

use crate::heap::{freed_by, peak_of};

pub const MAX_BYTES_PER_WRITE: usize = 400 << 10;
/// Few enough that most of them touch a part of their own.
const WRITES: usize = 300;

#[track_caller]
fn assert_close(what: &str, said: usize, measured: usize) {
    const SLACK_BYTES: usize = 2048;
    let allowed = (measured / 100 * 95).saturating_sub(SLACK_BYTES)..=measured / 100 * 125 + SLACK_BYTES;
    assert!(allowed.contains(&said), "{what}: it says {said}, and the allocator {measured}");
}

/// Writes to a value while a clone is held. Each write must be one that adds little data.
pub fn check_footprint<T>(make: impl Fn() -> T, wrap: fn(T) -> Object, write: impl Fn(&mut T, &mut Rng))
where
    T: Clone,
{
    let unshared = wrap(make());
    assert_eq!(unshared.shared_bytes(), 0);
    let mut clone = None;
    assert_eq!(peak_of(|| clone = Some(unshared.clone())), unshared.copied_bytes());
    let shared_bytes = unshared.shared_bytes();
    drop(clone);
    let measured = freed_by(|| drop(unshared));
    assert_close("shared before any write", shared_bytes, measured);

    for (seed, writes) in [(1, 1), (2, 20), (3, 1500)] {
        // The first round measures what the clone alone holds, the second what both hold.
        for drops_clone_first in [true, false] {
            let mut rng = Rng::with_seed(seed);
            let mut live = make();
            let clone = live.clone();
            take_diverged_bytes();
            for _ in 0..writes {
                let peak = peak_of(|| write(&mut live, &mut rng));
                assert!(peak < MAX_BYTES_PER_WRITE, "a write took {peak} bytes");
            }
            let diverged_bytes = take_diverged_bytes();
            let live = wrap(live);
            let shared_bytes = live.shared_bytes();
            if drops_clone_first {
                let mut live = live;
                let freed = freed_by(|| {
                    drop(clone);
                    live.compact(&mut { usize::MAX });
                });
                assert_close("diverged", diverged_bytes, freed);
                assert_eq!(live.shared_bytes(), 0);
                assert_eq!(live.redundant_bytes(), 0);
                let memory_usage = live.memory_usage();
                assert_close("memory usage", memory_usage, freed_by(|| drop(live)));
            } else {
                let clone_only = diverged_bytes;
                drop(live);
                assert_close("shared and diverged", shared_bytes + clone_only, freed_by(|| drop(clone)));
            }
        }
    }
}

/// Writes while a clone is held, and again while a second one is held too.
#[track_caller]
pub fn check_scattered_writes<T: Clone>(
    name: &str,
    mut live: T,
    wrap: fn(T) -> Object,
    max_bytes: usize,
    write: impl Fn(&mut T, &mut Rng),
) {
    let mut rng = Rng::with_seed(1);
    let mut clones = Vec::new();
    let mut added_bytes = 0;
    for round in 1..=2 {
        clones.push(live.clone());
        // The first writes also copy the value's list of parts, and a table's first and last segments.
        (0..20).for_each(|_| write(&mut live, &mut rng));
        let peak = peak_of(|| (0..WRITES).for_each(|_| write(&mut live, &mut rng)));
        println!("{name}, clone {round}: {} bytes a write", peak / WRITES);
        assert!(peak / WRITES <= max_bytes, "{name}: a write adds {} bytes beside clone {round}", peak / WRITES);
        added_bytes += peak;
    }
    let mut live = wrap(live);
    let redundant_bytes = live.redundant_bytes();
    live.compact(&mut { usize::MAX });
    let freed_by_clones = freed_by(|| drop(clones));
    let freed_by_compaction = freed_by(|| live.compact(&mut { usize::MAX }));
    assert_eq!(live.redundant_bytes(), 0);
    assert!(freed_by_compaction <= redundant_bytes / 10 * 11, "{name}: {freed_by_compaction} of {redundant_bytes}");
    assert!(freed_by_clones + freed_by_compaction > added_bytes / 2, "{name}: memory stays");
}

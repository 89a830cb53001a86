use std::collections::BTreeMap;

use keyfleet_store::types::stream::{Delivery, Entry, Group, Keep, Log, Precision};
use keyfleet_store::types::{BlockLimit, StreamId};

use crate::{for_seeds, word};

fn contents(entry: Entry<'_>) -> (StreamId, Vec<Vec<u8>>) {
    (entry.id, entry.fields().flat_map(|(name, value)| [name.to_vec(), value.to_vec()]).collect())
}

#[test]
fn a_log_behaves_like_an_ordered_map() {
    for_seeds(30, |rng| {
        let limit = BlockLimit { entries: rng.usize(..8), bytes: [0, 200][rng.usize(..2)] };
        let (mut log, mut model) = (Log::default(), BTreeMap::new());
        for _ in 0..400 {
            let mut some_id = || StreamId { ms: rng.u64(..=log.last_id.ms), seq: rng.u64(..2) };
            let (a, b) = (some_id(), some_id());
            let (start, end) = (a.min(b), a.max(b));
            match rng.u8(..40) {
                0 => {
                    let keep = if rng.bool() { Keep::From(start) } else { Keep::Newest(rng.usize(..50)) };
                    let excess = match keep {
                        Keep::From(id) => model.range(..id).count(),
                        Keep::Newest(count) => model.len().saturating_sub(count),
                    };
                    let precision = if rng.bool() { Precision::Exact } else { Precision::WholeBlocks { most: 20 } };
                    let dropped = log.trim(keep, precision);
                    assert!(if precision == Precision::Exact { dropped == excess } else { dropped <= excess.min(20) });
                    (0..dropped).for_each(|_| drop(model.pop_first()));
                }
                1..16 => assert_eq!(log.remove(a), model.remove(&a).is_some()),
                _ => {
                    let id = if rng.bool() {
                        log.last_id.next().unwrap()
                    } else {
                        StreamId { ms: log.last_id.ms + 1, seq: 0 }
                    };
                    let pairs: Vec<_> = (0..2 * rng.usize(1..3)).map(|at| word(rng, [2, 300][at % 2])).collect();
                    log.append(id, &pairs.iter().map(Vec::as_slice).collect::<Vec<_>>(), limit);
                    model.insert(id, pairs);
                }
            }
            let expected = || model.range(start..=end).map(|(id, pairs)| (*id, pairs.clone()));
            assert_eq!(log.len(), model.len());
            assert_eq!(log.get(b).map(|entry| contents(entry).1).as_ref(), model.get(&b));
            assert!(log.range(start, end).map(contents).eq(expected()));
            assert!(log.range_rev(start, end).map(contents).eq(expected().rev()));
        }
    });
}

#[test]
fn a_pending_entry_always_has_exactly_one_consumer() {
    for_seeds(10, |rng| {
        let (mut group, mut owners) = (Group::default(), BTreeMap::new());
        for _ in 0..300 {
            let (id, name) = (StreamId { ms: rng.u64(..20), seq: 0 }, [rng.u8(..4)]);
            match rng.u8(..10) {
                0 => {
                    let held = owners.extract_if(.., |_, owner| *owner == name).count();
                    assert_eq!(group.remove_consumer(&name).unwrap_or(0), held);
                }
                1..4 => assert_eq!(group.acknowledge(id), owners.remove(&id).is_some()),
                _ => {
                    group.assign(id, &name, Delivery { at_ms: 1, count: 1 });
                    owners.insert(id, name);
                }
            }
            let expected: Vec<_> = owners.iter().map(|(id, owner)| (id, &owner[..])).collect();
            let mut held: Vec<_> =
                group.consumers().flat_map(|owner| owner.pending().iter().map(|id| (id, owner.name()))).collect();
            held.sort();
            assert_eq!(held, expected);
            assert!(group.pending().iter().map(|(id, pending)| (id, &*pending.consumer)).eq(expected));
        }
    });
}

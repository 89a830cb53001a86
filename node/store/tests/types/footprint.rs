//! What a write to a shared value copies, and what the value says of it, against the allocator's count.

use fastrand::Rng;
use keyfleet_store::types::hash::Field;
use keyfleet_store::types::sorted_set::Scored;
use keyfleet_store::types::stream::{Delivery, Group, Keep, Precision};
use keyfleet_store::types::{Bloom, End, Hash, Limits, List, Set, SortedSet, Stream, StreamId};
use keyfleet_store::{Blob, Object, ValueType, take_diverged_bytes};

use crate::heap::{freed_by, peak_of};

const MAX_BYTES_PER_WRITE: usize = 400 << 10;
const HUGE_BYTES: usize = 2 << 20;

fn id(number: usize) -> StreamId {
    StreamId { ms: number as u64, seq: 1 }
}

/// Mostly short, sometimes 20 KB, and now and then huge. The first ones are all short.
fn element(number: usize) -> Vec<u8> {
    let len = match number {
        _ if number % 2500 == 2499 => HUGE_BYTES,
        _ if number % 100 == 99 => 20_000,
        _ => 8 + number % 40,
    };
    let mut element = vec![b'x'; len];
    element[..8].copy_from_slice(&number.to_le_bytes());
    element
}

#[track_caller]
fn assert_close(what: &str, said: usize, measured: usize) {
    const SLACK_BYTES: usize = 2048;
    let allowed = (measured / 100 * 95).saturating_sub(SLACK_BYTES)..=measured / 100 * 125 + SLACK_BYTES;
    assert!(allowed.contains(&said), "{what}: it says {said}, and the allocator {measured}");
}

/// Writes to a value while a clone is held. Each write must be one that adds little data.
fn check<T>(make: impl Fn() -> T, wrap: fn(T) -> Object, write: impl Fn(&mut T, &mut Rng))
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

#[test]
fn a_write_to_a_shared_string_copies_at_most_pages() {
    let write = |text: &mut Blob, rng: &mut Rng| match rng.u8(..8) {
        0 => text.extend(b"more"),
        _ => text.write(rng.usize(..2 << 20), b"changed"),
    };
    check(|| Blob::from(vec![1; 16 << 20]), Object::Text, write);
    let appended = || {
        let mut text = Blob::default();
        (0..64).for_each(|_| text.extend(&[1; 100_000]));
        text
    };
    check(appended, Object::Text, write);
}

#[test]
fn a_write_to_a_shared_filter_copies_at_most_pages() {
    let make = || {
        let mut filter = Bloom::new(5_000_000, 0.01, None).unwrap();
        let layer = &mut filter.layers_mut()[0];
        assert!(layer.write(0, &vec![1; layer.bytes().len()]));
        filter
    };
    check(make, |filter| Object::Bloom(Box::new(filter)), |filter, rng| _ = filter.insert(&rng.u64(..).to_le_bytes()));
}

#[test]
fn a_write_to_a_shared_list_copies_no_large_element() {
    let limit = Limits::default().list;
    let make = || {
        let mut list = List::default();
        (2499..10_000).for_each(|number| list.push(End::Back, &element(number), limit));
        list
    };
    check(make, Object::List, |list, rng| {
        let end = if rng.bool() { End::Front } else { End::Back };
        let index = if rng.bool() { 0 } else { rng.usize(..list.len()) };
        match rng.u8(..6) {
            0 => list.push(end, b"new", limit),
            1 => list.insert(index, b"new", limit),
            2 => list.set(index, b"new", limit),
            3 => _ = list.remove(b"new", end, 1, limit),
            _ => list.discard(end, rng.usize(..9), limit),
        }
    });
}

#[test]
fn a_write_to_a_shared_hash_copies_neither_large_fields_nor_all_times() {
    const FIELDS: usize = 20_000;
    let limit = Limits::default().hash;
    let make = || {
        let mut hash = Hash::default();
        for number in 0..FIELDS {
            let expires_at_ms = Some(number as i64);
            hash.insert(Field { name: &number.to_le_bytes(), value: &element(number), expires_at_ms }, limit);
        }
        hash
    };
    check(make, Object::Hash, |hash, rng| {
        let name = if rng.u8(..8) == 0 { 2499 + 2500 * rng.usize(..8) } else { rng.usize(..FIELDS) }.to_le_bytes();
        match rng.u8(..8) {
            0 => _ = hash.insert(Field::new(&name, b"new"), limit),
            1 => _ = hash.remove(&name),
            _ => _ = hash.set_expiry(&name, rng.bool().then(|| rng.i64(0..99_999))),
        }
    });
}

#[test]
fn a_write_to_a_shared_set_or_sorted_set_copies_no_large_member() {
    let limits = Limits::default();
    let members: Vec<_> = (0..6000).map(element).collect();
    let make = || {
        let mut set = Set::default();
        members.iter().for_each(|member| _ = set.insert(member, &limits));
        set
    };
    check(make, Object::Set, |set, rng| match rng.bool() {
        true => _ = set.insert(&rng.u64(..).to_le_bytes(), &limits),
        false => _ = set.remove(&members[rng.usize(..members.len())]),
    });

    let make = || {
        let mut set = SortedSet::default();
        for (score, member) in (0..).zip(&members) {
            set.insert(Scored { score: f64::from(score), member }, limits.sorted_set);
        }
        set
    };
    check(make, Object::SortedSet, |set, rng| {
        let rank = rng.usize(..set.len() - 3);
        match rng.u8(..3) {
            0 => _ = set.insert(Scored { score: rng.f64(), member: &members[rng.usize(..2000)] }, limits.sorted_set),
            1 => _ = set.remove(&members[rank]),
            _ => set.remove_range(rank..rank + 3),
        }
    });
}

#[test]
fn a_write_to_a_shared_stream_copies_no_large_entry() {
    let limit = Limits::default().stream;
    let make = || {
        let mut stream = Stream::default();
        (2499..10_000).for_each(|number| stream.log_mut().append(id(number), &[b"name", &element(number)], limit));
        stream
    };
    check(make, Object::Stream, |stream, rng| {
        let log = stream.log_mut();
        match rng.u8(..4) {
            0 => log.append(log.last_id.next().unwrap(), &[b"name", b"new"], limit),
            1 => _ = log.remove(id(rng.usize(25..100) * 100 - rng.usize(1..3))),
            _ => _ = log.trim(Keep::Newest(log.len() - rng.usize(..9)), Precision::Exact),
        }
    });
}

#[test]
fn a_write_to_shared_groups_copies_neither_all_groups_nor_all_consumers_nor_all_pending_entries() {
    const PENDING: usize = 20_000;
    const DELIVERY: Delivery = Delivery { at_ms: 1, count: 1 };
    let consumer_of = |number: usize| if number.is_multiple_of(2) { 0 } else { number % 5000 }.to_le_bytes();
    let make = || {
        let mut stream = Stream::default();
        for name in 0..2000_u16 {
            let mut group = Group::default();
            let pending = if name == 0 { PENDING } else { 3 };
            (0..pending).for_each(|number| group.assign(id(number), &consumer_of(number), DELIVERY));
            stream.groups_mut().insert(name.to_be_bytes().into(), group);
        }
        stream
    };
    check(make, Object::Stream, |stream, rng| {
        let (_, group) = stream.group_mut(&[0, 0]).unwrap();
        let number = rng.usize(..PENDING);
        match rng.u8(..5) {
            0 => group.assign(id(number), b"another", DELIVERY),
            1 => _ = group.remove_consumer(&consumer_of(number | 1)),
            2 => _ = stream.groups_mut().remove(&rng.u16(1..2000).to_be_bytes()[..]),
            _ => _ = group.acknowledge(id(number)),
        }
    });
}

#[test]
fn a_packed_value_is_copied_by_its_clone_and_shares_nothing() {
    let mut hash = Hash::default();
    (0..100).for_each(|name| _ = hash.insert(Field::new(&[name], b"value"), Limits::default().hash));
    let object = Object::Hash(hash);
    let clone = object.clone();
    assert_eq!(object.shared_bytes(), 0);
    assert_eq!(object.copied_bytes(), freed_by(|| drop(clone)));
}

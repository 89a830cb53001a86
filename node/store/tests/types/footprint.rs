//! What a write to a shared value copies, and what the value says of it, against the allocator's count.

use fastrand::Rng;
use keyfleet_store::types::hash::Field;
use keyfleet_store::types::sorted_set::Scored;
use keyfleet_store::types::stream::{Delivery, Group, Keep, Precision};
use keyfleet_store::types::{End, Hash, Limits, List, Set, SortedSet, Stream, StreamId};
use keyfleet_store::{Blob, Object, ValueType};

use crate::checks::check_footprint;
use crate::heap::freed_by;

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

#[test]
fn a_write_to_a_shared_string_copies_at_most_pages() {
    let write = |text: &mut Blob, rng: &mut Rng| match rng.u8(..8) {
        0 => text.extend(b"more"),
        _ => text.write(rng.usize(..2 << 20), b"changed"),
    };
    check_footprint(|| Blob::from(vec![1; 16 << 20]), Object::Text, write);
    let appended = || {
        let mut text = Blob::default();
        (0..64).for_each(|_| text.extend(&[1; 100_000]));
        text
    };
    check_footprint(appended, Object::Text, write);
}

#[test]
fn a_write_to_a_shared_list_copies_no_large_element() {
    let limit = Limits::default().list;
    let make = || {
        let mut list = List::default();
        (2499..10_000).for_each(|number| list.push(End::Back, &element(number), limit));
        list
    };
    check_footprint(make, Object::List, |list, rng| {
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
    check_footprint(make, Object::Hash, |hash, rng| {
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
    check_footprint(make, Object::Set, |set, rng| match rng.bool() {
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
    check_footprint(make, Object::SortedSet, |set, rng| {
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
    check_footprint(make, Object::Stream, |stream, rng| {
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
    check_footprint(make, Object::Stream, |stream, rng| {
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

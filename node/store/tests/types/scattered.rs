//! What writes that are spread over a shared value add to memory, and that it is given back.

use fastrand::Rng;
use keyfleet_store::types::hash::Field;
use keyfleet_store::types::sorted_set::Scored;
use keyfleet_store::types::stream::{Delivery, Group};
use keyfleet_store::types::{End, Hash, Limits, List, Set, SortedSet, Stream, StreamId};
use keyfleet_store::{Blob, Object};

use crate::checks::check_scattered_writes;

const ELEMENTS: usize = 60_000;

fn element(number: usize, len: usize) -> Vec<u8> {
    let mut element = vec![b'x'; len];
    element[..8].copy_from_slice(&number.to_le_bytes());
    element
}

#[test]
fn a_short_write_to_a_shared_string_adds_a_few_dozen_bytes() {
    const LEN: usize = 16 << 20;
    let write = |text: &mut Blob, rng: &mut Rng| text.write(rng.usize(..LEN), &[2]);
    check_scattered_writes("one buffer", Blob::from(vec![1; LEN]), Object::Text, 200, write);
    let mut appended = Blob::default();
    (0..LEN / 4096).for_each(|_| appended.extend(&[1; 4096]));
    check_scattered_writes("pages", appended, Object::Text, 200, write);
}

#[test]
fn a_write_to_a_shared_set_adds_about_one_member() {
    let limits = Limits::default();
    for len in [8, 200] {
        let mut set = Set::default();
        (0..ELEMENTS).for_each(|number| _ = set.insert(&element(number, len), &limits));
        check_scattered_writes(&format!("set of {len} bytes"), set, Object::Set, 400 + 2 * len, |set, rng| {
            match rng.bool() {
                true => _ = set.insert(&element(rng.usize(ELEMENTS..), len), &limits),
                false => _ = set.remove(&element(rng.usize(..ELEMENTS), len)),
            }
        });
    }
}

#[test]
fn a_write_to_a_shared_hash_adds_about_one_field_and_a_leaf_of_times() {
    let limit = Limits::default().hash;
    let value = [b'v'; 200];
    for (name, has_times, max_bytes) in [("hash", false, 800), ("hash with times", true, 1600)] {
        let mut hash = Hash::default();
        for number in 0..ELEMENTS {
            let expires_at_ms = has_times.then_some(number as i64);
            hash.insert(Field { name: &number.to_le_bytes(), value: &value, expires_at_ms }, limit);
        }
        check_scattered_writes(name, hash, Object::Hash, max_bytes, |hash, rng| {
            let name = rng.usize(..ELEMENTS).to_le_bytes();
            match rng.bool() {
                true => _ = hash.insert(Field::new(&name, &value), limit),
                false => _ = hash.remove(&name),
            }
        });
    }
}

#[test]
fn a_new_score_in_a_shared_sorted_set_adds_two_leaves_and_their_branches() {
    let limit = Limits::default().sorted_set;
    let score = |set: &mut SortedSet, number: usize, score: f64| {
        set.insert(Scored { score, member: &number.to_le_bytes() }, limit);
    };
    let mut set = SortedSet::default();
    (0..ELEMENTS).for_each(|number| score(&mut set, number, number as f64));
    check_scattered_writes("sorted set", set, Object::SortedSet, 1500, |set, rng| {
        score(set, rng.usize(..ELEMENTS), rng.f64() * ELEMENTS as f64);
    });
}

#[test]
fn acknowledging_an_entry_of_a_shared_stream_adds_two_small_leaves() {
    let id = |number: usize| StreamId { ms: number as u64, seq: 1 };
    let mut group = Group::default();
    (0..ELEMENTS).for_each(|number| group.assign(id(number), b"reader", Delivery { at_ms: 1, count: 1 }));
    let mut stream = Stream::default();
    stream.groups_mut().insert(b"group"[..].into(), group);
    check_scattered_writes("pending", stream, Object::Stream, 2000, |stream, rng| {
        let (_, group) = stream.group_mut(b"group").unwrap();
        group.acknowledge(id(rng.usize(..ELEMENTS)));
    });
}

#[test]
fn replacing_an_element_of_a_shared_list_adds_about_that_element() {
    let limit = Limits::default().list;
    let mut list = List::default();
    (0..ELEMENTS).for_each(|number| list.push(End::Back, &element(number, 200), limit));
    check_scattered_writes("list", list, Object::List, 500, |list, rng| {
        list.set(rng.usize(..ELEMENTS), &element(0, 200), limit)
    });
}

//! A large value that is written while a clone of it is held, as during a snapshot.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use keyfleet_store::table::{Keyed, Shared, Table};
use keyfleet_store::types::sorted_set::Scored;
use keyfleet_store::types::{End, Limits, List, SortedSet, Stream, StreamId};

const LEN: u32 = 40_000;

#[test]
fn a_write_copies_a_small_part_of_a_shared_table_and_the_clone_keeps_everything() {
    static COPIES: AtomicUsize = AtomicUsize::new(0);
    struct Item([u8; 4]);
    impl Clone for Item {
        fn clone(&self) -> Self {
            COPIES.fetch_add(1, Relaxed);
            Self(self.0)
        }
    }
    impl Keyed for Item {
        fn key(&self) -> &[u8] {
            &self.0
        }
    }
    let mut table = Table::<Item, Shared>::default();
    (0..2 * LEN).for_each(|number| _ = table.insert(Item(number.to_le_bytes())));
    let held = table.clone();
    table.remove(&[0; 4]);
    assert!(COPIES.load(Relaxed) < held.len() / 3, "{COPIES:?}");
    (1..2 * LEN).for_each(|number| assert!(table.remove(&number.to_le_bytes()).is_some()));
    assert!((0..2 * LEN).all(|number| held.get(&number.to_le_bytes()).is_some()));
}

#[test]
fn a_write_leaves_the_far_end_of_a_list_or_stream_shared() {
    let (limits, mut list, mut stream) = (Limits::default(), List::default(), Stream::default());
    let append = |list: &mut List, stream: &mut Stream, number: u32| {
        list.push(End::Back, &number.to_le_bytes(), limits.list);
        stream.log_mut().append(StreamId { ms: number.into(), seq: 1 }, &[b"name", b"value"], limits.stream);
    };
    (0..LEN).for_each(|number| append(&mut list, &mut stream, number));
    let (held_list, held_stream) = (list.clone(), stream.clone());
    append(&mut list, &mut stream, LEN);
    let oldest = |stream: &Stream| stream.log().first().unwrap().fields().next().unwrap().1.as_ptr();
    assert_eq!(
        (held_list.len(), held_stream.log().range(StreamId::MIN, StreamId::MAX).count()),
        (LEN as usize, LEN as usize)
    );
    assert_eq!(list.get(0).unwrap().as_ptr(), held_list.get(0).unwrap().as_ptr());
    assert_eq!(oldest(&stream), oldest(&held_stream));
}

#[test]
fn a_held_sorted_set_keeps_every_score_through_a_rewrite_of_all_of_them() {
    let (limit, mut set) = (Limits::default().sorted_set, SortedSet::default());
    let score_all = |set: &mut SortedSet, sign: f64| {
        (0..LEN / 2).for_each(|number| {
            _ = set.insert(Scored { score: sign * f64::from(number + 1), member: &number.to_le_bytes() }, limit)
        });
    };
    score_all(&mut set, 1.0);
    let held = set.clone();
    score_all(&mut set, -1.0);
    for (set, is_positive) in [(&held, true), (&set, false)] {
        assert!(set.iter().is_sorted() && set.iter().all(|item| set.score(item.member) == Some(item.score)));
        let members: HashSet<_> =
            set.iter().filter(|item| (item.score > 0.0) == is_positive).map(|item| item.member).collect();
        assert_eq!(members.len(), LEN as usize / 2);
    }
}

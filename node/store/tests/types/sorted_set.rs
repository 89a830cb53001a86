use fastrand::Rng;
use keyfleet_store::types::sorted_set::{Order, Scored, SortedSetBuilder};
use keyfleet_store::types::{Duplicate, PackLimit, SortedSet};

use crate::{for_seeds, pack_limit, scan_all, word};

/// Kept sorted.
type Model = Vec<(f64, Vec<u8>)>;

fn scored((score, member): &(f64, Vec<u8>)) -> Scored<'_> {
    Scored { score: *score, member }
}

fn score(rng: &mut Rng) -> f64 {
    [rng.f64() - 0.5, rng.i8(-3..3).into(), rng.i16(..).into(), f64::INFINITY][rng.usize(..4)]
}

fn change(rng: &mut Rng, set: &mut SortedSet, model: &mut Model, variety: u32, limit: PackLimit) {
    let item = (score(rng), word(rng, variety));
    let old = set.rank(&item.1).map(|(rank, score)| (model.remove(rank), score));
    assert!(old.as_ref().is_none_or(|(old, score)| *old == (*score, item.1.clone())));
    if rng.u8(..5) == 0 {
        assert_eq!(set.remove(&item.1), old.is_some());
    } else {
        assert_eq!(set.insert(scored(&item), limit), old.map(|(_, score)| score));
        model.insert(model.partition_point(|other| *other < item), item);
    }
}

fn check(rng: &mut Rng, set: &SortedSet, model: &Model) {
    let (start, bound) = (rng.usize(..=model.len()), score(rng));
    let ranks = start..rng.usize(start..=model.len().min(start + 70));
    assert_eq!(set.len(), model.len());
    assert!(set.range(ranks.clone(), Order::Ascending).eq(model[ranks.clone()].iter().map(scored)));
    assert!(set.range(ranks.clone(), Order::Descending).eq(model[ranks].iter().rev().map(scored)));
    assert_eq!(set.count_scores_while(|score| score < bound), model.partition_point(|item| item.0 < bound));
}

#[test]
fn a_sorted_set_behaves_like_a_sorted_vector_as_it_grows_and_empties() {
    for_seeds(24, |rng| {
        let (variety, limit) =
            if rng.u8(..4) == 0 { (4000, PackLimit { entries: 8, value_bytes: 8 }) } else { (60, pack_limit(rng)) };
        let (mut set, mut model) = (SortedSet::default(), Model::new());
        for _ in 0..2 * variety {
            change(rng, &mut set, &mut model, variety, limit);
            check(rng, &set, &model);
        }
        let (full_set, full_model) = (set.clone(), model.clone());
        while !model.is_empty() {
            change(rng, &mut set, &mut model, variety, limit);
            let start = rng.usize(..=model.len());
            let ranks = start..model.len().min(start + rng.usize(..20));
            set.remove_range(ranks.clone());
            model.drain(ranks).for_each(|item| assert_eq!(set.score(&item.1), None));
            check(rng, &set, &model);
        }

        let mut items = Vec::new();
        scan_all(|cursor| full_set.scan(cursor, |item| items.push(item)));
        rng.shuffle(&mut items);
        let build = |extra: Option<Scored<'_>>| {
            let mut builder = SortedSetBuilder::new(limit);
            items.iter().copied().chain(extra).try_for_each(|item| builder.push(item))?;
            builder.finish().map(|built| built.iter().eq(full_model.iter().map(scored)))
        };
        assert_eq!(build(None), Ok(true));
        assert_eq!(build(full_set.random(rng)), Err(Duplicate));
    });
}

#[test]
fn members_are_counted_by_their_bytes_after_all_scores_become_equal() {
    let (mut set, limit) = (SortedSet::default(), PackLimit { entries: 0, value_bytes: 0 });
    for final_pass in [false, true] {
        for number in 0..2000_u16 {
            let score = if final_pass { 0.0 } else { f64::from(number % 7) - 3.0 };
            set.insert(Scored { score, member: &number.to_be_bytes() }, limit);
        }
    }
    for number in 0..2000_u16 {
        assert_eq!(set.count_members_while(|member| member < &number.to_be_bytes()[..]), usize::from(number));
    }
}

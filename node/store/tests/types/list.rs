use keyfleet_store::ValueType;
use keyfleet_store::types::{End, List, ListLimit};

use crate::{for_seeds, word};

#[test]
fn a_list_behaves_like_a_vector_and_leaves_its_clones_alone() {
    for_seeds(40, |rng| {
        let limit = ListLimit([1, 2, 5, 30, -1][rng.usize(..5)]);
        let (mut list, mut model) = (List::default(), Vec::new());
        for _ in 0..600 {
            let before = (rng.u8(..20) == 0).then(|| (list.clone(), model.clone()));
            let element = if rng.u8(..60) == 0 { vec![b'x'; 9000] } else { word(rng, 200) };
            let (end, index) = (if rng.bool() { End::Front } else { End::Back }, rng.usize(..=model.len()));
            match rng.u8(..12) {
                0..6 => {
                    list.push(end, &element, limit);
                    model.insert(if end == End::Front { 0 } else { model.len() }, element);
                }
                6 | 7 => {
                    list.insert(index, &element, limit);
                    model.insert(index, element);
                }
                8 if index < model.len() => {
                    list.set(index, &element, limit);
                    model[index] = element;
                }
                9 if index < model.len() => {
                    let (element, most) = (model[index].clone(), rng.usize(1..4));
                    let mut copies: Vec<_> = (0..model.len()).filter(|&at| model[at] == element).collect();
                    let spared = copies.len().saturating_sub(most);
                    copies.drain(if end == End::Front { copies.len() - spared..copies.len() } else { 0..spared });
                    assert_eq!(list.remove(&element, end, most, limit), copies.len());
                    copies.into_iter().rev().for_each(|at| drop(model.remove(at)));
                }
                _ => {
                    let count = if rng.u8(..30) == 0 { index } else { rng.usize(..3).min(model.len()) };
                    list.discard(end, count, limit);
                    model.drain(if end == End::Front { 0..count } else { model.len() - count..model.len() });
                }
            }
            let start = rng.usize(..=model.len());
            let range = start..rng.usize(start..=model.len());
            assert_eq!(list.len(), model.len());
            assert_eq!(list.get(start), model.get(start).map(Vec::as_slice));
            assert_eq!(list.peek(End::Back), model.last().map(Vec::as_slice));
            assert!(list.range(range.clone()).rev().eq(model[range].iter().rev()));
            if let Some((old_list, old_model)) = before {
                assert!(list.iter().eq(&model) && old_list.iter().eq(&old_model));
            }
        }
    });
}

#[test]
fn replaced_elements_of_a_shared_list_survive_every_other_write_and_leave_its_clones_alone() {
    for_seeds(20, |rng| {
        let limit = ListLimit([3, 30, -1][rng.usize(..3)]);
        let mut model: Vec<_> = (0..300).map(|_| word(rng, 200)).collect();
        let mut list = List::default();
        model.iter().for_each(|element| list.push(End::Back, element, limit));
        let mut clones = Vec::new();
        while model.len() > 1 {
            let element = if rng.u8(..60) == 0 { vec![b'x'; rng.usize(..5000)] } else { word(rng, 200) };
            let index = rng.usize(..model.len());
            match rng.u8(..40) {
                0 | 1 => clones.push((list.clone(), model.clone())),
                2 => {
                    let mut dropped = clones.drain(..rng.usize(..=clones.len()));
                    assert!(dropped.all(|(list, model)| list.iter().eq(&model)));
                }
                3 => list.compact(&mut rng.usize(..200_000)),
                4 => {
                    list.insert(index, &element, limit);
                    model.insert(index, element);
                }
                5 => {
                    list.push(End::Back, &element, limit);
                    model.push(element);
                }
                6 | 7 => {
                    let first = model.iter().position(|other| *other == model[index]).unwrap();
                    assert_eq!(list.remove(&model.remove(first), End::Front, 1, limit), 1);
                }
                8..11 => {
                    let count = rng.usize(..model.len().min(12));
                    list.discard(End::Front, count, limit);
                    model.drain(..count);
                }
                _ => {
                    list.set(index, &element, limit);
                    model[index] = element;
                }
            }
            let start = rng.usize(..=model.len());
            assert!(list.iter().eq(&model));
            assert!(list.range(start..model.len()).rev().eq(model[start..].iter().rev()));
            assert_eq!(list.peek(End::Front), model.first().map(Vec::as_slice));
            assert_eq!(list.peek(End::Back), model.last().map(Vec::as_slice));
        }
        assert!(clones.iter().all(|(list, model)| list.iter().eq(model)));
    });
}

#[test]
fn a_list_is_packed_again_at_half_its_limit() {
    let (mut list, limit) = (List::default(), ListLimit(4));
    let mut encodings = Vec::new();
    for step in 0..8 {
        if step < 5 {
            list.push(End::Back, b"x", limit)
        } else {
            list.discard(End::Back, 1, limit)
        }
        encodings.push((list.len(), list.encoding()));
    }
    assert_eq!(
        encodings[3..],
        [(4, "listpack"), (5, "quicklist"), (4, "quicklist"), (3, "quicklist"), (2, "listpack")]
    );
}

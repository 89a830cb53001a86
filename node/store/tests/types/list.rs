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

use fastrand::Rng;
use keyfleet_store::types::blob::MAX_COPIED_BYTES;
use keyfleet_store::{Blob, Compaction, Entry, Keyspace, Object, OwnedValue, ValueType};

use crate::for_seeds;
use crate::heap::{freed_by, peak_of};

/// An offset up to `end`, often at or beside the border of a page.
fn offset(rng: &mut Rng, end: usize) -> usize {
    let any = rng.usize(..=end);
    if rng.bool() { any } else { (any / 4096 * 4096 + rng.usize(..3)).saturating_sub(1).min(end) }
}

fn check(blob: &Blob, model: &[u8], rng: &mut Rng) {
    let view = blob.view();
    let start = offset(rng, model.len());
    let range = start..start + offset(rng, model.len() - start);
    assert!(view == *model);
    assert_eq!(view.get(start), model.get(start).copied());
    assert!(view.read(range.clone()) == &model[range.clone()]);
    assert!(blob.pieces(range.clone()).map(|piece| piece.to_vec()).collect::<Vec<_>>().concat() == model[range]);
    assert!(view.chunks(50_000).eq(model.chunks(50_000)));
    assert!(view.as_slice().is_some() || model.len() > MAX_COPIED_BYTES);
}

#[test]
fn a_blob_behaves_like_a_vector_and_leaves_its_clones_alone() {
    for_seeds(60, |rng| {
        let len = [0, 100, MAX_COPIED_BYTES, MAX_COPIED_BYTES + 1, 150_001, 1 << 18][rng.usize(..6)];
        let is_sparse = rng.u8(..3) == 0;
        let mut model = vec![u8::from(!is_sparse); len];
        let mut blob = if is_sparse { Blob::sparse(len) } else { model.clone().into() };
        let mut clones = Vec::new();
        for _ in 0..150 {
            let mut bytes = vec![0; [1, 1, 9, 9, 70, 450, 4096, 40_000][rng.usize(..8)]];
            if rng.u8(..5) > 0 {
                rng.fill(&mut bytes);
            }
            match rng.u8(..40) {
                0..4 => clones.push((blob.clone(), model.clone())),
                4..9 => clones.drain(..rng.usize(..=clones.len())).for_each(|(blob, model)| check(&blob, &model, rng)),
                9..13 => {
                    let before = blob.redundant_bytes();
                    blob.compact(&mut rng.usize(..100_000));
                    assert!(blob.redundant_bytes() <= before);
                }
                13 if rng.u8(..4) == 0 => assert!(*blob.vec_mut() == model),
                14 => {
                    blob.extend(&bytes);
                    model.extend(bytes);
                }
                15 => {
                    let at = model.len() + rng.usize(..70_000);
                    blob.write(at, &bytes);
                    model.resize(at, 0);
                    model.extend(bytes);
                }
                16..22 if !model.is_empty() => {
                    let masks: Vec<_> = (0..5).map(|_| (offset(rng, model.len() - 1), 1 << rng.u8(..8))).collect();
                    blob.set_bits(masks.iter().copied());
                    masks.into_iter().for_each(|(at, mask)| model[at] |= mask);
                }
                _ => {
                    let at = offset(rng, model.len());
                    let len = bytes.len().min(model.len() - at);
                    blob.write(at, &bytes[..len]);
                    model[at..at + len].copy_from_slice(&bytes[..len]);
                }
            }
            check(&blob, &model, rng);
        }
        clones.drain(..).for_each(|(blob, model)| check(&blob, &model, rng));
        // The first pass starts where an earlier one has stopped.
        for _ in 0..2 {
            blob.compact(&mut { usize::MAX });
        }
        assert_eq!(blob.redundant_bytes(), 0);
        check(&blob, &model, rng);
    });
}

#[test]
fn many_short_writes_to_one_place_of_a_shared_string_cost_little_more_than_its_pages() {
    let mut model = vec![1; 1 << 20];
    let mut blob = Blob::from(model.clone());
    let clone = blob.clone();
    let written = 100_000..300_000;
    let peak = peak_of(|| written.clone().step_by(5).for_each(|at| blob.write(at, &[2; 5])));
    assert!(peak < written.len() * 5 / 4, "{peak}");
    assert!(clone.view() == *model);
    model[written].fill(2);
    assert!(blob.view() == *model);
}

#[test]
fn a_string_that_grows_by_appends_is_never_moved() {
    let piece = vec![7; 256 << 10];
    let mut blob = Blob::from(piece.clone());
    for _ in 0..128 {
        assert!(peak_of(|| blob.extend(&piece)) < piece.len() * 5 / 4);
    }
    assert!(blob.memory_usage() < blob.len() / 100 * 101);
}

#[test]
fn a_sparse_blob_takes_no_memory_for_zeros() {
    let zeros = vec![0; 1 << 20];
    assert!(peak_of(|| Blob::sparse(64 << 20).write(12_345, &zeros)) < 200_000);
}

#[test]
fn compaction_frees_what_a_string_holds_twice_but_only_once_its_clone_has_gone() {
    const LEN: usize = 40 << 20;
    let mut keyspace = Keyspace::new(2, None);
    let mut compaction = Compaction::default();
    let mut text = Blob::from(vec![1; LEN]);
    let clone = text.clone();
    text.write(100, &vec![2; LEN / 2]);
    compaction.note(b"key", text.redundant_bytes());
    compaction.note(b"deleted since", 1);
    keyspace.insert(1, keyspace.key(b"key"), Entry::new(b"key", OwnedValue::Object(Object::Text(text)), None));

    assert!(freed_by(|| compaction.step(&mut keyspace)) < 1000);
    assert!(compaction.redundant_bytes() > LEN / 2);
    assert!(clone.view() == *vec![1; LEN]);
    drop(clone);
    let steps = [(); 2].map(|()| freed_by(|| compaction.step(&mut keyspace)));
    assert!(steps[0] < LEN / 2 && steps[0] + steps[1] > LEN / 2, "{steps:?}");
    assert_eq!(compaction.redundant_bytes(), 0);

    let entry = keyspace.database(1).iter().next().unwrap();
    let expected = [vec![1; 100], vec![2; LEN / 2], vec![1; LEN / 2 - 100]].concat();
    assert!(entry.string().unwrap().as_slice() == Some(&expected));
}

//! The log beside a model that keeps each audience's bytes apart.

use std::sync::Arc;

use fastrand::Rng;
use keyfleet_log::{Audience, Cursor, Effect, Log, Slot};
use keyfleet_resp::{LARGE_ARGUMENT_BYTES, Piece, encode_request};

const BOTH: Audience = Audience::AOF.union(Audience::REPLICAS);
const BACKLOG_BYTES: usize = 100_000;

fn encoded(words: &[&[u8]]) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_request(&mut bytes, words);
    bytes
}

fn push(log: &mut Log, audience: Audience, words: &[&[u8]]) {
    log.push(Effect { audience, db: 0, slot: Slot::None, words, large: &[] });
}

fn write(log: &mut Log, value: &[u8]) {
    push(log, BOTH, &[b"SET", b"key", value]);
    log.end_unit(true, 1);
}

fn read(log: &mut Log, cursor: &mut Cursor, max_bytes: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    log.read(cursor, max_bytes, |record| record.pieces().for_each(|piece| bytes.extend_from_slice(&piece)));
    bytes
}

fn primary() -> Log {
    let mut log = Log::default();
    log.set_leading(true);
    log.restart_stream(0, Some(BACKLOG_BYTES));
    log
}

/// What one audience should have been given.
#[derive(Default)]
struct Stream {
    bytes: Vec<u8>,
    selected_db: Option<usize>,
    unit: Vec<u8>,
    unit_effects: usize,
}

impl Stream {
    fn push(&mut self, db: usize, words: &[&[u8]]) {
        if self.selected_db.replace(db) != Some(db) {
            self.unit.extend(encoded(&[b"SELECT", db.to_string().as_bytes()]));
        }
        self.unit.extend(encoded(words));
        self.unit_effects += 1;
    }

    fn end_unit(&mut self, is_atomic: bool) {
        let unit = std::mem::take(&mut self.unit);
        if std::mem::take(&mut self.unit_effects) > 1 && is_atomic {
            self.bytes.extend([encoded(&[b"MULTI"]), unit, encoded(&[b"EXEC"])].concat());
        } else {
            self.bytes.extend(unit);
        }
    }

    fn check(&self, log: &mut Log, cursor: &mut Cursor, max_bytes: usize) {
        let rest = &self.bytes[cursor.offset() as usize..];
        assert!(read(log, cursor, max_bytes) == rest[..rest.len().min(max_bytes)]);
    }
}

fn random_value(rng: &mut Rng) -> Arc<Vec<u8>> {
    let len = match rng.u16(..1000) {
        0..3 => LARGE_ARGUMENT_BYTES + rng.usize(..1000),
        3..30 => rng.usize(..80_000),
        _ => rng.usize(..600),
    };
    let mut value = vec![rng.u8(..); len];
    value.iter_mut().step_by(97).for_each(|byte| *byte = rng.u8(..));
    Arc::new(value)
}

fn run_seed(seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let is_primary = seed.is_multiple_of(2);
    let mut log = primary();
    log.set_leading(is_primary);
    let mut aof_cursor = log.start_reading(Audience::AOF);
    let mut replicas: Vec<Cursor> = Vec::new();
    let mut stream = Stream::default();
    let mut aof = Stream::default();
    for step in 0..1000 {
        let mut sent = Vec::new();
        let effect_count = if rng.u8(..5) == 0 { rng.usize(..4) } else { 1 };
        for _ in 0..effect_count {
            let audience = rng.choice([BOTH, BOTH, BOTH, BOTH, Audience::AOF, Audience::REPLICAS]).unwrap();
            let db = usize::from(rng.u8(..10) == 0);
            let large = [random_value(&mut rng)];
            let words = [b"SET", &large[0][..]];
            log.push(Effect { audience, db, slot: Slot::None, words: &words, large: &large });
            sent.extend(encoded(&words));
            if is_primary && audience.contains(Audience::REPLICAS) {
                stream.push(db, &words);
            }
            if audience.contains(Audience::AOF) {
                aof.push(db, &words);
            }
            if rng.u8(..10) == 0 {
                aof.check(&mut log, &mut aof_cursor, usize::MAX);
                replicas.push(log.cursor_at_end(Audience::REPLICAS));
            }
        }
        let is_atomic = rng.bool();
        log.end_unit(is_atomic, step / 7);
        stream.end_unit(is_atomic);
        aof.end_unit(is_atomic);

        if rng.u8(..4) == 0 {
            aof.check(&mut log, &mut aof_cursor, usize::MAX);
        }
        for cursor in &mut replicas {
            if rng.u8(..4) == 0 {
                stream.check(&mut log, cursor, rng.choice([0, 10, 5000, usize::MAX]).unwrap());
            }
        }
        if !is_primary && !sent.is_empty() {
            let (head, tail) = sent.split_at(rng.usize(..sent.len()));
            log.relay([Piece::Bytes(head), Piece::Bytes(tail)].into_iter(), step / 7);
            stream.bytes.extend(sent);
        }
        assert_eq!((log.offsets().replicas, log.offsets().aof), (stream.bytes.len() as u64, aof.bytes.len() as u64));

        replicas.retain(|_| rng.u8(..20) != 0);
        log.trim();
        let backlog = log.backlog().unwrap();
        if rng.u8(..10) == 0 {
            replicas.push(log.cursor_at(rng.u64(backlog.start..=backlog.end)).unwrap());
            assert!(log.cursor_at(backlog.end + 1).is_none());
            assert!(backlog.start == 0 || log.cursor_at(backlog.start - 1).is_none());
        }
    }
    aof.check(&mut log, &mut aof_cursor, usize::MAX);
    for mut cursor in replicas {
        stream.check(&mut log, &mut cursor, usize::MAX);
    }
    log.trim();
    assert!(log.held_bytes() < 4 * BACKLOG_BYTES, "seed {seed} leaves {} bytes", log.held_bytes());
}

#[test]
fn every_cursor_gets_exactly_its_audiences_bytes() {
    (0..40).for_each(run_seed);
}

#[test]
fn replicas_that_are_behind_share_one_copy_and_lengthen_the_backlog() {
    let mut log = primary();
    let replicas = [(); 3].map(|()| log.cursor_at_end(Audience::REPLICAS));
    for _ in 0..3000 {
        write(&mut log, &[0; 1000]);
        log.trim();
    }
    let written = log.offsets().replicas;
    assert!(replicas.iter().all(|cursor| log.bytes_after(cursor) == written));
    assert!(log.held_bytes() as u64 <= written * 11 / 10);
    assert_eq!(log.backlog(), Some(0..written));

    drop(replicas);
    log.trim();
    let kept = log.backlog().unwrap().count();
    assert!((BACKLOG_BYTES..BACKLOG_BYTES + 40_000).contains(&kept) && log.held_bytes() < 2 * BACKLOG_BYTES);
}

#[test]
fn the_backlog_keeps_only_the_end_of_a_huge_value_and_lets_the_value_go() {
    let mut log = primary();
    let large = [Arc::new(vec![7; 5 * LARGE_ARGUMENT_BYTES])];
    log.push(Effect { audience: BOTH, db: 0, slot: Slot::None, words: &[b"SET", &large[0][..]], large: &large });
    log.end_unit(true, 0);
    assert_eq!(Arc::strong_count(&large[0]), 2);
    log.trim();
    assert_eq!((Arc::strong_count(&large[0]), log.backlog().unwrap().count()), (1, BACKLOG_BYTES));
    assert!(log.held_bytes() < 2 * BACKLOG_BYTES);
}

#[test]
fn a_replica_keeps_its_primarys_bytes_once_for_its_aof_and_its_own_replicas() {
    let mut log = Log::default();
    log.restart_stream(0, Some(usize::MAX));
    let _aof = log.start_reading(Audience::AOF);
    let request = encoded(&[b"SET", b"key", &[0; 100]]);
    for _ in 0..10_000 {
        write(&mut log, &[0; 100]);
        log.relay([Piece::Bytes(&request)].into_iter(), 1);
    }
    assert!(log.held_bytes() < 10_000 * request.len() * 12 / 10);
}

#[test]
fn writes_that_are_not_in_the_stream_cannot_make_the_backlog_hold_ever_more() {
    let mut log = Log::default();
    log.restart_stream(0, Some(BACKLOG_BYTES));
    let mut aof = log.start_reading(Audience::AOF);
    log.relay([Piece::Bytes(b"PING\r\n")].into_iter(), 1);
    for _ in 0..3000 {
        write(&mut log, &[0; 1000]);
        read(&mut log, &mut aof, usize::MAX);
        log.trim();
    }
    assert!(log.held_bytes() < BACKLOG_BYTES);
    assert_eq!(log.backlog(), Some(0..6));
    let mut replica = log.cursor_at(0).unwrap();
    assert_eq!(log.bytes_after(&replica), 6);
    assert_eq!(read(&mut log, &mut replica, usize::MAX), b"PING\r\n");

    drop(replica);
    for _ in 0..3000 {
        write(&mut log, &[0; 40_000]);
        read(&mut log, &mut aof, usize::MAX);
        log.trim();
    }
    assert!(log.held_bytes() < 2 * BACKLOG_BYTES);
}

#[test]
fn small_writes_that_each_have_their_own_time_take_no_more_of_the_backlog() {
    let mut log = primary();
    log.resize_backlog(1 << 20);
    for time_ms in 0..100_000 {
        log.push(Effect { audience: BOTH, db: 0, slot: Slot::None, words: &["INCR", "a"], large: &[] });
        log.end_unit(true, time_ms);
        log.trim();
    }
    assert!(log.backlog().unwrap().count() >= 1 << 20);
    assert!(log.held_bytes() < (1 << 20) + 150_000, "{}", log.held_bytes());
}

#[test]
fn without_a_backlog_a_primary_counts_its_effects_and_encodes_nothing() {
    let mut log = Log::default();
    log.set_leading(true);
    write(&mut log, b"1");
    write(&mut log, b"2");
    assert_eq!((log.offsets().replicas, log.held_bytes()), (2, 0));
}

#[test]
fn a_stream_that_restarts_has_nothing_of_the_old_one() {
    let mut log = primary();
    write(&mut log, b"old");
    log.restart_stream(500, Some(BACKLOG_BYTES));
    write(&mut log, b"new");
    let mut cursor = log.cursor_at(500).unwrap();
    let expected = [encoded(&[b"SELECT", b"0"]), encoded(&[b"SET", b"key", b"new"])].concat();
    assert_eq!(read(&mut log, &mut cursor, usize::MAX), expected);
}

#[test]
fn a_slot_move_gets_each_effects_words_with_its_slot_and_time() {
    let mut log = primary();
    let mut cursor = log.start_reading(Audience::MOVES);
    let large = [Arc::new(vec![b'\n'; LARGE_ARGUMENT_BYTES])];
    let effects = [(1, [&b"a"[..], b""]), (1, [b"b\r\n", &large[0]]), (2, [&large[0], b"c"])];
    for (slot, words) in &effects {
        log.push(Effect { audience: Audience::all(), db: 0, slot: Slot::One(*slot), words, large: &large });
    }
    log.end_unit(true, 77);
    let mut expected = effects.iter();
    log.read(&mut cursor, usize::MAX, |record| {
        for request in record.requests() {
            let (slot, words) = expected.next().unwrap();
            assert!(record.slot == Slot::One(*slot) && record.time_ms == 77 && request.words == words);
            assert_eq!(request.large.len(), usize::from(words.contains(&&large[0][..])));
        }
    });
    assert!(expected.next().is_none());
}

//! The order among copies: its formats, its cases, and random shards checked against their real writes.

use keyfleet_position::{Origin, Position, Ranking, Term, Tracker};

const RANDOM_ID: &str = "0123456789abcdef0123456789abcdef01234567";
const NOON_MS: u64 = 1_800_000_000_000;

fn term(number: u64) -> Term {
    Term::new(number).unwrap()
}

fn at(number: u64, offset: u64) -> Position {
    Position { term: Some(term(number)), offset }
}

fn id(number: u64, offset: u64) -> String {
    Origin { term: term(number), offset }.id(RANDOM_ID)
}

#[test]
fn an_id_has_forty_digits_and_gives_its_origin_back() {
    assert_eq!(id(0x2a, 0x100), "6b66010000000000002a00000000010001234567");
    for origin in [Origin::default(), Origin { term: Term::MAX, offset: 1 << 47 }] {
        assert_eq!(Origin::of(&origin.id(RANDOM_ID)), Some(origin));
    }
    let other_version = id(1, 1).replacen("6b6601", "6b6602", 1);
    let out_of_range = format!("6b6601{}", "f".repeat(34));
    for foreign in [RANDOM_ID, "", "6b6601", &other_version, &out_of_range, &format!("6b6601{}", "é".repeat(17))] {
        assert_eq!(Origin::of(foreign), None, "{foreign}");
    }
}

#[test]
fn a_position_survives_its_text_and_a_damaged_text_is_refused() {
    for position in [Position::EMPTY, at(7, 99), Position::without_term(5)] {
        assert_eq!(Position::parse(&position.to_string()), Some(position));
    }
    for text in ["", "version=2,term=1,offset=1", "version=1,term=1,offset=-1", "version=1,term=-1,offset=1"] {
        assert_eq!(Position::parse(text), None, "{text}");
    }
}

#[test]
fn a_server_that_shows_no_position_is_placed_by_its_id_once_it_is_past_the_branch() {
    let of = |id: &str, offset: &str| {
        let fields = [("master_replid", id), ("master_repl_offset", offset)];
        Position::from_info(|name| fields.iter().find(|field| field.0 == name).map(|field| field.1))
    };
    assert_eq!(of(&id(2, 100), "101"), at(2, 101));
    assert_eq!(of(&id(2, 100), "100"), Position::without_term(100));
    assert_eq!(of(RANDOM_ID, "101"), Position::without_term(101));
}

#[test]
fn a_later_epoch_wins_whatever_the_clocks_say_and_without_epochs_a_later_time_does() {
    let old = Term::FIRST.after_election(3, NOON_MS);
    assert!(old.after_election(5, 0) > old.after_election(4, 2 * NOON_MS));
    assert!(old.after_election(0, NOON_MS + 2000) > old.after_election(0, NOON_MS + 1000));
    assert!(old.after_election(0, 0) > old);
    assert!(old.after_election(0, NOON_MS + 1000) > old.after_restart());
    assert_eq!(Term::MAX.after_election(u64::MAX, u64::MAX), Term::MAX);
}

#[test]
fn copies_without_a_term_meet_the_newest_by_offset_and_leave_the_others_in_order() {
    let oldest_first =
        [Position::without_term(1), at(1, 500), Position::without_term(290), at(2, 300), Position::without_term(400)];
    let ranking = Ranking::among(oldest_first);
    assert!(oldest_first.is_sorted_by(|older, newer| ranking.rank(*older) < ranking.rank(*newer)));
    assert!(Position::without_term(400).is_newer_than(at(2, 300)));
    assert!(!Position::without_term(400).is_surely_newer_than(at(2, 300)));
}

#[test]
fn a_replica_enters_a_term_only_with_a_write_past_the_branch() {
    let mut tracker = Tracker::new(&id(1, 10), 90, at(1, 90));
    tracker.enter(&id(2, 100), 90);
    tracker.note_write(100);
    assert_eq!(tracker.position(114), at(1, 100));
    tracker.note_write(130);
    assert_eq!(tracker.position(144), at(2, 144));
}

/// A stream's entries, each one byte long: a write with its term and its number, or a ping.
type Stream = Vec<Option<(Term, u32)>>;

#[derive(Clone)]
struct Copy {
    id: String,
    stream: Stream,
    tracker: Tracker,
}

impl Copy {
    fn offset(&self) -> u64 {
        self.stream.len() as u64
    }

    fn position(&self) -> Position {
        self.tracker.position(self.offset())
    }

    fn apply(&mut self, entry: Option<(Term, u32)>) {
        self.stream.push(entry);
        if entry.is_some() {
            self.tracker.note_write(self.offset());
        }
    }

    fn enter(&mut self, id: String) {
        self.tracker.enter(&id, self.offset());
        self.id = id;
    }

    /// Gets some of the stream by a partial resync, or else all of it by a full one.
    fn follow(&mut self, leader: &Self, leaders_previous_id: &str, most: usize) {
        let is_known = self.id == leader.id || self.id == leaders_previous_id;
        let branch = leader.tracker.origin().unwrap().offset;
        if !is_known || self.id != leader.id && self.offset() > branch {
            *self = leader.reloaded();
        } else if self.id != leader.id {
            self.enter(leader.id.clone());
        }
        for entry in leader.stream.iter().skip(self.stream.len()).take(most) {
            self.apply(*entry);
        }
    }

    fn reloaded(&self) -> Self {
        Self { tracker: Tracker::new(&self.id, self.offset(), self.position()), ..self.clone() }
    }
}

/// Any copy may be promoted at any time, on any clock, while deposed leaders go on writing.
#[test]
fn the_copy_with_the_latest_write_always_ranks_first() {
    for seed in 0..500 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut copies = vec![Copy { id: id(0, 0), stream: Vec::new(), tracker: Tracker::default() }; 4];
        let mut is_writer = [true, false, false, false];
        let mut leader = 0;
        let mut previous_id = String::new();
        for step in 1..200 {
            let index = rng.usize(..copies.len());
            let own_term = copies[index].tracker.greatest_term();
            match rng.u8(..12) {
                0 => {
                    let term = own_term.after_election(step.into(), rng.u64(..NOON_MS));
                    let origin = Origin { term, offset: copies[index].offset() };
                    previous_id = copies[index].id.clone();
                    copies[index].enter(origin.id(RANDOM_ID));
                    is_writer[index] = true;
                    leader = index;
                }
                1..7 if is_writer[index] => copies[index].apply(rng.bool().then_some((own_term, step))),
                7..12 if index != leader => {
                    let source = copies[leader].clone();
                    copies[index].follow(&source, &previous_id, rng.usize(..4));
                    is_writer[index] = false;
                }
                _ => {}
            }
            let last_write = |copy: &Copy| copy.stream.iter().flatten().next_back().copied();
            for one in &copies {
                for other in copies.iter().filter(|other| last_write(one) > last_write(other)) {
                    assert!(one.position().is_surely_newer_than(other.position()), "seed {seed}, step {step}");
                }
            }
        }
    }
}

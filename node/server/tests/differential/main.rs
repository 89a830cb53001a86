//! Random command sequences, with bad arguments too, sent to Keyfleet and to a real Redis 8.0 or 7.0.
//!
//! Replies, keyspace events and the final data must be equal. A second real Redis follows Keyfleet
//! as a replica, and must end up with the data of the first. `KEYFLEET_SEEDS` sets how many seeds run.

mod generate;
mod normal;
mod templates;

use std::path::PathBuf;

use fastrand::Rng;
use keyfleet_testkit::{Client, Server, peers, skip};

use crate::generate::Request;
use crate::normal::normalise;
use crate::templates::Family;

const COMMANDS_PER_SEED: usize = 1500;
const DEFAULT_SEEDS: u64 = 4;

/// Other versions word some errors differently. Redis 7.0 is the second choice, since it lacks some commands.
fn reference_program() -> Option<(PathBuf, Version)> {
    let has_version = |program: &PathBuf, number: &str| {
        let output = std::process::Command::new(program).arg("--version").output();
        output.is_ok_and(|output| output.stdout.starts_with(format!("Redis server v={number}.").as_bytes()))
    };
    let found = [("8.0", Version::Eight), ("7.0", Version::Seven)].into_iter().find_map(|(number, version)| {
        Some((peers().into_iter().find(|program| has_version(program, number))?, version))
    });
    if found.is_none() {
        skip("reference-redis", "there is no Redis 8.0 or 7.0 to compare with");
    }
    found
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Version {
    Seven,
    Eight,
}

/// Every other pair of seeds has limits so low that most values outgrow their packs.
fn set_limits(client: &mut Client, seed: u64) {
    let entries = if seed % 4 < 2 { 128 } else { 3 };
    for name in [
        "list-max-listpack-size",
        "hash-max-listpack-entries",
        "set-max-intset-entries",
        "set-max-listpack-entries",
        "zset-max-listpack-entries",
        "stream-node-max-entries",
    ] {
        let reply = client.run(&format!("CONFIG SET {name} {entries}"));
        // Redis 7.0 packs no sets but those of integers.
        assert!(reply == "OK" || name == "set-max-listpack-entries", "{reply:?}");
    }
}

struct Side {
    commands: Client,
    events: Client,
}

impl Side {
    /// Odd seeds speak RESP3.
    fn new(server: &Server, seed: u64) -> Self {
        let (mut commands, mut events) = (server.client(), server.client());
        set_limits(&mut commands, seed);
        commands.run_all([
            format!("HELLO {}", 2 + seed % 2),
            "FLUSHALL".into(),
            "CONFIG SET notify-keyspace-events KAn".into(),
        ]);
        events.run("PSUBSCRIBE *");
        Self { commands, events }
    }

    /// The reply, and the events that the request caused.
    fn run(&mut self, request: &Request) -> (String, Vec<String>) {
        // Inside a transaction nothing blocks.
        self.commands.send("MULTI").unwrap();
        self.commands.send_args(&request.words).unwrap();
        self.commands.send("EXEC").unwrap();
        self.commands.send("PUBLISH end end").unwrap();
        let [_, queued, executed, _] = [(); 4].map(|()| self.commands.receive().expect("the server answers"));
        let events = std::iter::repeat_with(|| self.events.receive().unwrap().text());
        (
            normalise(request, if queued.is_error() { &queued } else { &executed }),
            events.take_while(|event| !event.ends_with("end, end]")).collect(),
        )
    }
}

fn compare(family: &Family) {
    let Some((program, version)) = reference_program() else { return };
    let (ours, reference) = (Server::start(env!("CARGO_BIN_EXE_keyfleet-node"), &[]), Server::start(&program, &[]));
    let replica = Server::start(&program, &[]);
    replica.follow(&ours);
    let is_comparable = |request: &Request| {
        !request.is_known_difference() && (version == Version::Eight || !request.has_changed_since_7_0())
    };
    let readers = || generate::fixed(family.readers).filter(is_comparable);
    for seed in 0..std::env::var("KEYFLEET_SEEDS").map_or(DEFAULT_SEEDS, |count| count.parse().unwrap()) {
        let (mut rng, mut history) = (Rng::with_seed(seed), Vec::new());
        set_limits(&mut replica.client(), seed);
        let (mut our_side, mut their_side) = (Side::new(&ours, seed), Side::new(&reference, seed));
        let random = std::iter::repeat_with(|| generate::request(family, &mut rng));
        let random = random.filter(is_comparable).take(COMMANDS_PER_SEED);
        for request in generate::fixed(family.setup).chain(random).chain(readers()) {
            history.push(request.words.join(" "));
            let (found, expected) = (our_side.run(&request), their_side.run(&request));
            let recent = &history[history.len().saturating_sub(8)..];
            assert!(found == expected, "seed {seed}, after {recent:#?}\nKeyfleet: {found:?}\nRedis:    {expected:?}");
        }
        assert_eq!(ours.run("WAIT 1 60000"), "1");
        let mut follower = replica.client();
        follower.run(&format!("HELLO {}", 2 + seed % 2));
        for request in readers() {
            let [found, expected] =
                [&mut follower, &mut our_side.commands].map(|client| normalise(&request, &client.call(&request.words)));
            assert_eq!(found, expected, "seed {seed}: the replica differs in {:?}", request.words);
        }
        assert_eq!(replica.info("unexpected_error_replies"), "0");
    }
}

macro_rules! tests {
    ($($name:ident: $family:ident,)*) => {$(
        #[test]
        fn $name() {
            compare(&templates::$family);
        }
    )*};
}

tests! {
    strings_and_bitmaps_behave_as_in_redis: STRINGS,
    hyperloglogs_behave_as_in_redis: HYPERLOGLOGS,
    lists_behave_as_in_redis: LISTS,
    hashes_behave_as_in_redis: HASHES,
    sets_behave_as_in_redis: SETS,
    sorted_sets_behave_as_in_redis: SORTED_SETS,
    sorted_sets_of_equal_scores_behave_as_in_redis: NAMES,
    places_behave_as_in_redis: PLACES,
    streams_behave_as_in_redis: STREAMS,
}

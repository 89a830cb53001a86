//! How long requests take at a fixed rate, while the server has other work.

use std::time::{Duration, Instant, SystemTime};

use keyfleet_testkit::{Server, Signal};

use crate::contender::Contender;
use crate::load::{GET_STRING, Pacer, SET_STRING, fill};
use crate::requests::Requests;
use crate::table::{Better, ROUNDS, Table, median};

const PER_SECOND: u32 = 30_000;
const CLIENTS: usize = 16;
const KEYS: u64 = 1_000_000;
const REQUESTS: u64 = 2 * PER_SECOND as u64;
const SLICE_REQUESTS: u64 = PER_SECOND as u64 / 10;
const PERCENTILES: [f64; 3] = [50.0, 99.0, 99.9];

/// Each brings a server to the brink of some work, and gives the requests to time.
type Scene = fn(&Server) -> Requests;

/// Gives each contender's delays.
type Method = fn(&[Contender], Scene) -> Vec<Vec<Duration>>;

const SCENES: [(&str, Scene, Method); 5] = [
    ("At rest", rest, in_slices),
    ("Table growth", growth, in_slices),
    ("Mass expiry", expiry, one_by_one),
    ("Eviction", eviction, in_slices),
    ("BGSAVE", save, one_by_one),
];

pub fn run(contenders: &[Contender], table: &mut Table) {
    table.heading("Microseconds");
    for (name, scene, method) in SCENES.iter().filter(|scene| table.wants(scene.0)) {
        let round = |_| method(contenders, *scene).into_iter().map(percentiles).collect();
        let rounds: Vec<Vec<_>> = (0..ROUNDS).map(round).collect();
        for (index, percent) in PERCENTILES.iter().enumerate() {
            let column = |contender: usize| median(rounds.iter().map(|round| round[contender][index]).collect());
            let figures: Vec<_> = (0..contenders.len()).map(column).collect();
            table.row(&format!("{name}, p{percent}"), Better::Lower, &figures);
        }
    }
}

fn percentiles(mut delays: Vec<Duration>) -> [f64; 3] {
    delays.sort();
    PERCENTILES.map(|percent| delays[(delays.len() as f64 * percent / 100.0) as usize].as_secs_f64() * 1e6)
}

fn stage(contender: &Contender, scene: Scene) -> (Server, Pacer) {
    let server = contender.start(&[]);
    let pacer = Pacer::new(&server, scene(&server), CLIENTS, PER_SECOND);
    (server, pacer)
}

/// For work that runs by the clock.
fn one_by_one(contenders: &[Contender], scene: Scene) -> Vec<Vec<Duration>> {
    let measure = |contender| {
        let (_server, mut pacer) = stage(contender, scene);
        pacer.run(u64::MAX);
        pacer.delays
    };
    contenders.iter().map(measure).collect()
}

/// The machine's speed drifts by more than the servers differ, so they take short turns. Each is
/// frozen between its own, or it would do its work unseen.
fn in_slices(contenders: &[Contender], scene: Scene) -> Vec<Vec<Duration>> {
    let frozen = contenders.iter().map(|contender| stage(contender, scene));
    let mut staged: Vec<_> = frozen.inspect(|(server, _)| server.signal(Signal::STOP)).collect();
    while !staged[0].1.is_done() {
        for (server, pacer) in &mut staged {
            server.signal(Signal::CONT);
            pacer.run(SLICE_REQUESTS);
            server.signal(Signal::STOP);
        }
    }
    staged.into_iter().map(|(_, pacer)| pacer.delays).collect()
}

fn rest(server: &Server) -> Requests {
    fill(server, SET_STRING, KEYS);
    Requests::random(GET_STRING, REQUESTS, KEYS, 0)
}

/// Valkey's table doubles at about 917,000 keys, and Redis's at 1,048,576.
fn growth(server: &Server) -> Requests {
    const FIRST: u64 = 910_000;
    fill(server, SET_STRING, FIRST);
    Requests::counted(SET_STRING, FIRST..1_070_000)
}

/// A million other keys expire in one millisecond, early in the run.
fn expiry(server: &Server) -> Requests {
    let began = Instant::now();
    fill(server, SET_STRING, KEYS / 10);
    // Ten times the keys, each with an expiry time, on a machine whose speed may halve.
    let start = SystemTime::now() + began.elapsed() * 40 + Duration::from_secs(2);
    let at = (start + Duration::from_millis(200)).duration_since(SystemTime::UNIX_EPOCH).expect("it is after 1970");
    fill(server, &format!("SET brief:@ *32 PXAT {}", at.as_millis()), KEYS);
    std::thread::sleep(start.duration_since(SystemTime::now()).expect("the machine is fast enough to fill in time"));
    Requests::random(GET_STRING, REQUESTS, KEYS / 10, 0)
}

fn eviction(server: &Server) -> Requests {
    fill(server, SET_STRING, KEYS);
    let limit = server.info("used_memory");
    assert_eq!(server.run(&format!("CONFIG SET maxmemory-policy allkeys-lru maxmemory {limit}")), "OK");
    Requests::counted(SET_STRING, KEYS..KEYS + REQUESTS)
}

/// Overwrites for a second and a half, with a save that begins just after they do.
fn save(server: &Server) -> Requests {
    fill(server, SET_STRING, 3 * KEYS);
    let mut client = server.client();
    std::thread::spawn(move || {
        std::thread::sleep(Duration::from_millis(50));
        assert!(!client.run("BGSAVE").is_error());
    });
    Requests::random(SET_STRING, u64::from(PER_SECOND) * 3 / 2, 3 * KEYS, 0)
}

//! How long requests take at a fixed rate, while the server has other work.

use std::time::{Duration, SystemTime};

use keyfleet_testkit::Server;

use crate::contender::Contender;
use crate::load::{GET_STRING, SET_STRING, fill, pace};
use crate::requests::Requests;
use crate::table::{Better, Table, median};

const PER_SECOND: u32 = 30_000;
const CLIENTS: usize = 16;
const KEYS: u64 = 1_000_000;
const REQUESTS: u64 = 2 * PER_SECOND as u64;
/// One stall of the machine would decide the tail of a single run.
const ROUNDS: usize = 3;
const PERCENTILES: [f64; 3] = [50.0, 99.0, 99.9];

/// Each brings a server to the brink of some work, and gives the requests to time.
type Scene = fn(&Server) -> Requests;

const SCENES: [(&str, Scene); 5] =
    [("At rest", rest), ("Table growth", growth), ("Mass expiry", expiry), ("Eviction", eviction), ("BGSAVE", save)];

pub fn run(contenders: &[Contender], table: &mut Table) {
    table.heading("Microseconds");
    for (name, scene) in SCENES.iter().filter(|scene| table.wants(scene.0)) {
        let mut rounds = vec![Vec::new(); contenders.len()];
        for _ in 0..ROUNDS {
            contenders.iter().zip(&mut rounds).for_each(|(contender, runs)| runs.push(percentiles(contender, *scene)));
        }
        for (index, percent) in PERCENTILES.iter().enumerate() {
            let column = |runs: &Vec<[f64; 3]>| median(runs.iter().map(|run| run[index]).collect());
            table.row(&format!("{name}, p{percent}"), Better::Lower, &rounds.iter().map(column).collect::<Vec<_>>());
        }
    }
}

fn percentiles(contender: &Contender, scene: Scene) -> [f64; 3] {
    let server = contender.start(&[]);
    let mut delays = pace(&server, scene(&server), CLIENTS, PER_SECOND);
    delays.sort();
    PERCENTILES.map(|percent| delays[(delays.len() as f64 * percent / 100.0) as usize].as_secs_f64() * 1e6)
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
    const FILL_TIME: Duration = Duration::from_secs(4);
    fill(server, SET_STRING, KEYS / 10);
    let start = SystemTime::now() + FILL_TIME;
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

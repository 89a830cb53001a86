//! Ten million keys: what they cost beside one million, and how long they take to load and to copy.

use std::time::Instant;

use keyfleet_testkit::{Server, wait_until};

use crate::contender::{CLIENT_CORE, Contender, SERVER_CORE, inheriting, memory_bytes};
use crate::load::{CLIENTS, GET_STRING, PIPELINE, SET_STRING, fill, saturate};
use crate::requests::Requests;
use crate::table::{Better, Table, medians};

const FEW: u64 = 1_000_000;
const MANY: u64 = 10_000_000;

pub fn run(contenders: &[Contender], table: &mut Table) {
    table.heading("Ten million keys");
    // Both sizes run at once, so that they can take turns.
    let sizes = [FEW, MANY].into_iter().flat_map(|keys| contenders.iter().map(move |contender| (contender, keys)));
    let mut filled: Vec<_> = sizes.map(|(contender, keys)| Filled::start(contender, keys)).collect();
    let nanos = medians(&filled, Filled::nanos_for_a_get);
    let bytes: Vec<_> = filled.iter().map(Filled::bytes_for_a_key).collect();
    for (name, figures) in [("Bytes for a key", bytes), ("CPU nanoseconds for a GET", nanos)] {
        let (few, many) = figures.split_at(contenders.len());
        table.row(name, Better::Lower, many);
        let growths: Vec<_> = many.iter().zip(few).map(|(many, few)| many / few).collect();
        table.row("The same, over that at one million", Better::Lower, &growths);
    }
    let times = filled.drain(contenders.len()..).zip(contenders).map(|(filled, contender)| {
        let mut server = filled.server;
        (seconds_to_load(&mut server), seconds_to_sync(&server, contender))
    });
    let (loads, syncs): (Vec<_>, Vec<_>) = times.unzip();
    table.row("Seconds to load the RDB file", Better::Lower, &loads);
    table.row("Seconds for a full sync", Better::Lower, &syncs);
}

struct Filled {
    server: Server,
    keys: u64,
    empty_bytes: f64,
}

impl Filled {
    fn start(contender: &Contender, keys: u64) -> Self {
        let server = contender.start(&[]);
        let empty_bytes = memory_bytes(&server);
        fill(&server, SET_STRING, keys);
        Self { server, keys, empty_bytes }
    }

    fn bytes_for_a_key(&self) -> f64 {
        (memory_bytes(&self.server) - self.empty_bytes) / self.keys as f64
    }

    fn nanos_for_a_get(&self, seed: u64) -> f64 {
        const REQUESTS: u64 = 600_000;
        let requests = Requests::random(GET_STRING, REQUESTS, self.keys, seed);
        saturate(&self.server, requests, CLIENTS, PIPELINE).cpu_seconds * 1e9 / REQUESTS as f64
    }
}

fn seconds_to_load(server: &mut Server) -> f64 {
    assert_eq!(server.run("SAVE"), "OK");
    server.kill();
    seconds(|| {
        inheriting(SERVER_CORE, || server.spawn());
        wait_until("the file is loaded", || has_all_keys(server));
    })
}

fn seconds_to_sync(primary: &Server, contender: &Contender) -> f64 {
    let replica = contender.start_on(CLIENT_CORE, &[]);
    let seconds = seconds(|| replica.follow(primary));
    assert!(has_all_keys(&replica));
    seconds
}

fn has_all_keys(server: &Server) -> bool {
    let size = keyfleet_testkit::Client::connect(server.port).and_then(|mut client| client.try_run("DBSIZE"));
    size.is_ok_and(|size| !size.is_error() && size.integer() == MANY as i64)
}

fn seconds(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

//! Ten million keys: what they cost beside one million, and how long they take to load and to copy.

use std::time::Instant;

use keyfleet_testkit::{Server, wait_until};

use crate::contender::{CLIENT_CORE, Contender, SERVER_CORE, inheriting, memory_bytes};
use crate::load::{CLIENTS, GET_STRING, PIPELINE, SET_STRING, saturate};
use crate::requests::Requests;
use crate::table::{Better, Table, medians};

const FEW: u64 = 1_000_000;
const MANY: u64 = 10_000_000;
const ROWS: [&str; 6] = [
    "Bytes for a key",
    "The same, over that at one million",
    "CPU nanoseconds for a GET",
    "The same, over that at one million",
    "Seconds to load the RDB file",
    "Seconds for a full sync",
];

pub fn run(contenders: &[Contender], table: &mut Table) {
    table.heading("Ten million keys");
    let columns: Vec<_> = contenders.iter().map(measure).collect();
    for (index, name) in ROWS.iter().enumerate() {
        table.row(name, Better::Lower, &columns.iter().map(|column| column[index]).collect::<Vec<_>>());
    }
}

fn measure(contender: &Contender) -> [f64; ROWS.len()] {
    let mut server = contender.start(&[]);
    let empty = memory_bytes(&server);
    let [few, many] = [0..FEW, FEW..MANY].map(|numbers| {
        let keys = numbers.end;
        saturate(&server, Requests::counted(SET_STRING, numbers), 1, 256);
        let nanos = get_nanos(&server, keys);
        ((memory_bytes(&server) - empty) / keys as f64, nanos)
    });

    assert_eq!(server.run("SAVE"), "OK");
    server.kill();
    let load_seconds = seconds(|| {
        inheriting(SERVER_CORE, || server.spawn());
        wait_until("the file is loaded", || has_all_keys(&server));
    });

    let replica = contender.start_on(CLIENT_CORE, &[]);
    let sync_seconds = seconds(|| replica.follow(&server));
    assert!(has_all_keys(&replica));
    [many.0, many.0 / few.0, many.1, many.1 / few.1, load_seconds, sync_seconds]
}

fn get_nanos(server: &Server, keys: u64) -> f64 {
    const REQUESTS: u64 = 600_000;
    let round = |_: &(), seed| saturate(server, Requests::random(GET_STRING, REQUESTS, keys, seed), CLIENTS, PIPELINE);
    medians(&[()], |unit, seed| round(unit, seed).cpu_seconds)[0] * 1e9 / REQUESTS as f64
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

//! What data costs in the memory that the system gives the process, and how much of it comes back.

use std::time::Duration;

use keyfleet_testkit::Server;

use crate::contender::{Contender, memory_bytes};
use crate::load::{PIPELINE, SET_STRING, fill, saturate};
use crate::requests::Requests;
use crate::table::{Better, Table};

const ITEMS: u64 = 1_000_000;
const SET_TEN_FIELDS: &str = "HSET user@ field0 *16 field1 *16 field2 *16 field3 *16 field4 *16 field5 *16 field6 *16 \
    field7 *16 field8 *16 field9 *16";
/// A name, a request, and how many items the request adds.
const SHAPES: [(&str, &str, u64); 5] = [
    ("A 16-byte key with a 32-byte value", SET_STRING, 1),
    ("The same with a TTL", "SET key:@ *32 EX 9999", 1),
    ("A field of a 10-field hash", SET_TEN_FIELDS, 10),
    ("A 16-byte member of a large sorted set", "ZADD board 1@.5 who:@", 1),
    ("A 16-byte member of a large set", "SADD seen who:@", 1),
];
const DEFRAG_TIME: Duration = Duration::from_secs(20);

pub fn run(contenders: &[Contender], table: &mut Table) {
    table.heading("Bytes for each of a million items");
    for (name, line, items_each) in SHAPES {
        let load = |server: &Server| {
            saturate(server, Requests::listed(line, shuffled(ITEMS / items_each)), 1, 256);
        };
        table.row(name, Better::Lower, &growth(contenders, load, Duration::from_secs(1), ITEMS));
    }
    let thin_out = |server: &Server| {
        fill(server, SET_STRING, 5 * ITEMS / 2);
        let mut doomed = shuffled(5 * ITEMS / 2);
        doomed.truncate(2 * ITEMS as usize);
        saturate(server, Requests::listed("DEL key:@", doomed), 8, PIPELINE);
        // A server that was built without it refuses, and is measured as it is.
        server.run("CONFIG SET activedefrag yes active-defrag-ignore-bytes 1mb active-defrag-cycle-min 10");
    };
    let left = growth(contenders, thin_out, DEFRAG_TIME, ITEMS / 2);
    table.row("A key that is left when 80% are deleted, with `activedefrag`", Better::Lower, &left);
}

fn shuffled(count: u64) -> Vec<u64> {
    let mut numbers: Vec<_> = (0..count).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut numbers);
    numbers
}

/// How much each server has grown for each item, after `load` and a rest.
fn growth(contenders: &[Contender], load: impl Fn(&Server), rest: Duration, items: u64) -> Vec<f64> {
    // All are started first, since processes that share a library share its cost.
    let servers: Vec<_> = contenders.iter().map(|contender| contender.start(&[])).collect();
    let empty: Vec<_> = servers.iter().map(memory_bytes).collect();
    servers.iter().for_each(load);
    std::thread::sleep(rest);
    servers.iter().zip(empty).map(|(server, empty)| (memory_bytes(server) - empty) / items as f64).collect()
}

//! What `io-threads` gives on two cores, which the load generator also needs, and how much work it
//! leaves with the thread that runs commands. More cores cannot take a server past that.

use crate::contender::{BOTH_CORES, Contender, thread_cpu_seconds};
use crate::load::{CLIENTS, GET_STRING, PIPELINE, SET_STRING, fill, saturate};
use crate::requests::Requests;
use crate::table::{Better, Table, medians};

const KEYS: u64 = 1_000_000;

pub fn run(contenders: &[Contender], table: &mut Table) {
    table.heading("Thousands of GETs with `io-threads 2`");
    let start = |contender: &Contender| {
        let server = contender.start_on(BOTH_CORES, &["--io-threads", "2", "--io-threads-do-reads", "yes"]);
        fill(&server, SET_STRING, KEYS);
        server
    };
    let servers: Vec<_> = contenders.iter().map(start).collect();
    for (name, pipeline, count) in [("No pipeline", 1, 60_000), ("Pipelined", PIPELINE, 600_000)] {
        let requests = |seed| Requests::random(GET_STRING, count, KEYS, seed);
        let by_the_clock = medians(&servers, |server, seed| {
            count as f64 / saturate(server, requests(seed), CLIENTS, pipeline).seconds / 1e3
        });
        table.row(&format!("{name}, for each second by the clock"), Better::Higher, &by_the_clock);
        let by_the_executor = medians(&servers, |server, seed| {
            let before = thread_cpu_seconds(server, server.pid());
            saturate(server, requests(seed), CLIENTS, pipeline);
            count as f64 / (thread_cpu_seconds(server, server.pid()) - before) / 1e3
        });
        table.row(&format!("{name}, for each CPU second of the main thread"), Better::Higher, &by_the_executor);
    }
}

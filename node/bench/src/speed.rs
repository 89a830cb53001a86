//! Operations for each second of the server's own CPU time, which a slow load generator cannot cap.

use std::io::{Read, Write};
use std::net::TcpStream;

use keyfleet_testkit::Server;

use crate::contender::Contender;
use crate::load::{CLIENTS, GET_STRING, PIPELINE, SET_STRING, fill, saturate};
use crate::requests::Requests;
use crate::table::{Better, ROUNDS, Table, medians_of};

const MILLION: u64 = 1_000_000;
const SCRIPT: &str = "EVAL return(redis.call('GET',KEYS[1])) 1 key:@";
const SET_TEN_FIELDS: &str = "HSET user:@ f0 *16 f1 *16 f2 *16 f3 *16 f4 *16 f5 *16 f6 *16 f7 *16 f8 *16 f9 *16";
/// The rows that have targets of their own, and so stay out of the mean.
const HEADLINES: usize = 4;

/// Data, and the work that is done on it in order. `@` in the work is a random number below `range`.
struct Scene {
    fill: Option<(&'static str, u64)>,
    range: u64,
    works: Vec<Work>,
}

struct Work {
    name: String,
    line: String,
    requests: u64,
    pipeline: usize,
    rounds: u64,
}

fn work(name: &str, line: &str, thousands: u64) -> Work {
    Work { name: name.into(), line: line.into(), requests: thousands * 1000, pipeline: PIPELINE, rounds: ROUNDS }
}

fn scenes() -> Vec<Scene> {
    let filled = |line, count, works| Scene { fill: Some((line, count)), range: count, works };
    let empty = |works| Scene { fill: None, range: MILLION, works };
    // The servers differ by less than the machine drifts in a second, so their turns are short.
    let unpipelined = |name, line| Work { pipeline: 1, rounds: 41, ..work(name, line, 10) };
    let lrange = |count: u64| work(&format!("LRANGE, {count}"), &format!("LRANGE list 0 {}", count - 1), 6000 / count);
    let strings = vec![
        work("GET", GET_STRING, 600),
        work("SET", SET_STRING, 600),
        unpipelined("GET, no pipeline", GET_STRING),
        unpipelined("SET, no pipeline", SET_STRING),
        work("MGET, 10", &format!("MGET{}", " key:@".repeat(10)), 100),
        work("MSET, 10", &format!("MSET{}", " key:@ *32".repeat(10)), 60),
        work("EVAL", SCRIPT, 200),
    ];
    let lists = vec![
        work("LPUSH", "LPUSH list *32", 500),
        work("RPUSH", "RPUSH list *32", 500),
        lrange(100),
        lrange(300),
        lrange(500),
        lrange(600),
        work("LPOP", "LPOP list", 500),
        work("RPOP", "RPOP list", 500),
    ];
    let sorted_set = vec![
        work("ZADD", "ZADD board 1@ player:@", 150),
        work("ZRANGE, 100", "ZRANGE board 1000 1099", 60),
        work("ZPOPMIN", "ZPOPMIN board", 100),
    ];
    vec![
        filled(SET_STRING, MILLION, strings),
        empty(vec![work("PING", "PING", 1000), work("PING, inline", "PING\r\n", 1000), work("INCR", "INCR n:@", 400)]),
        empty(lists),
        empty(vec![work("SADD", "SADD seen member:@", 400), work("SPOP", "SPOP seen", 200)]),
        empty(vec![work("HSET", "HSET hash field:@ *32", 400)]),
        filled(SET_TEN_FIELDS, 100_000, vec![work("HGETALL, 10", "HGETALL user:@", 200)]),
        empty(sorted_set),
        empty(vec![work("XADD", "XADD log * field *32", 300), work("PUBLISH", "PUBLISH news *32", 400)]),
        filled(
            "SET key:@ *1024",
            200_000,
            vec![work("GET, 1 KB", GET_STRING, 300), work("SET, 1 KB", "SET key:@ *1024", 200)],
        ),
        filled(
            "SET key:@ *65536",
            4000,
            vec![work("GET, 64 KB", GET_STRING, 12), work("SET, 64 KB", "SET key:@ *65536", 12)],
        ),
    ]
}

pub fn run(contenders: &[Contender], table: &mut Table) {
    table.heading("Thousands for each CPU second");
    let mut ratios = Vec::new();
    for scene in scenes() {
        let Some(last) = scene.works.iter().rposition(|work| table.wants(&work.name)) else { continue };
        let servers: Vec<_> = contenders.iter().map(|contender| prepare(contender, &scene)).collect();
        // On data that was filled, no work depends on the one before it.
        for work in scene.works[..=last].iter().filter(|work| scene.fill.is_none() || table.wants(&work.name)) {
            let rates = medians_of(work.rounds, &servers, |server, round| {
                let requests = Requests::random(&work.line, work.requests, scene.range, round);
                work.requests as f64 / saturate(server, requests, CLIENTS, work.pipeline).cpu_seconds / 1000.0
            });
            ratios.push((work.name.clone(), table.row(&work.name, Better::Higher, &rates)));
        }
    }
    if table.wants("") {
        let logarithms = ratios[HEADLINES..].iter().map(|(_, ratio)| ratio.ln());
        let mean = (logarithms.sum::<f64>() / (ratios.len() - HEADLINES) as f64).exp();
        table.ratio_row(&format!("Geometric mean, from {} on", ratios[HEADLINES].0), mean);
    }
    table.charted.extend(ratios);
}

fn prepare(contender: &Contender, scene: &Scene) -> Server {
    let server = contender.start(&[]);
    if let Some((line, count)) = scene.fill {
        fill(&server, line, count);
    }
    let mut subscriber = TcpStream::connect(server.address()).expect("the server listens");
    subscriber.write_all(b"SUBSCRIBE news\r\n").expect("the server reads");
    // It ends with the server.
    std::thread::spawn(move || while subscriber.read(&mut [0; 1 << 16]).is_ok_and(|count| count > 0) {});
    server
}

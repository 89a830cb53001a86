//! One very large key of each type: what saving it and moving it add to memory, and how long they hold up a
//! client that writes to it meanwhile.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use keyfleet_testkit::{Client, Server, wait_until};

use crate::contender::{BOTH_CORES, Contender};
use crate::table::{Better, Table};

/// The key `b` is in this slot.
const SLOT: u16 = 3300;
const WRITE_INTERVAL: Duration = Duration::from_millis(1);
const MEGABYTE: f64 = (1 << 20) as f64;

/// In a request, `#` stands for a number that counts up, and `@` for 200 bytes that do not compress.
struct Value {
    name: &'static str,
    /// Requests, each with how often it is sent.
    fill: &'static [(&'static str, usize)],
    write: &'static str,
}

const VALUES: [Value; 8] = [
    Value { name: "String", fill: &[("APPEND b @@@@@@@@@@", 100_000)], write: "SETBIT b #000 1" },
    Value { name: "List", fill: &[("RPUSH b @", 1_000_000)], write: "LPUSH b #" },
    Value { name: "Set", fill: &[("SADD b #@", 800_000)], write: "SADD b #" },
    Value { name: "Sorted set", fill: &[("ZADD b # #@", 800_000)], write: "ZADD b # #" },
    Value { name: "Hash with field TTLs", fill: &[("HSETEX b EX 9# FIELDS 1 # @", 700_000)], write: "HDEL b #" },
    Value { name: "Stream", fill: &[("XADD b #-1 field @", 1_000_000)], write: "XADD b * field #" },
    Value {
        name: "Stream, 2M pending",
        fill: &[
            ("XADD b #-1 field #", 2_000_000),
            ("XGROUP CREATE b group 0", 1),
            ("XREADGROUP GROUP group reader COUNT 100 STREAMS b >", 20_000),
        ],
        write: "XACK b group #-1",
    },
    Value {
        name: "Bloom filter",
        fill: &[("BF.RESERVE b 0.01 150000000", 1), ("BF.ADD b #", 200_000)],
        write: "BF.ADD b new#",
    },
];

/// What one event cost. A figure is NaN for a server that lacks a command.
#[derive(Clone, Copy)]
struct Cost {
    longest_wait_ms: f64,
    added_megabytes: f64,
}

const UNKNOWN: Cost = Cost { longest_wait_ms: f64::NAN, added_megabytes: f64::NAN };

pub fn run(contenders: &[Contender], table: &mut Table) {
    table.heading("One large key");
    for value in VALUES.iter().filter(|value| table.wants(value.name)) {
        let costs: Vec<_> =
            contenders.iter().map(|contender| measure(contender, value).unwrap_or([UNKNOWN; 2])).collect();
        for (index, event) in ["save", "move"].into_iter().enumerate() {
            let waits: Vec<_> = costs.iter().map(|costs| costs[index].longest_wait_ms).collect();
            let sizes: Vec<_> = costs.iter().map(|costs| costs[index].added_megabytes).collect();
            table.row(&format!("{}, {event}: longest wait in ms", value.name), Better::Lower, &waits);
            table.row(&format!("{}, {event}: MB added", value.name), Better::Lower, &sizes);
        }
    }
}

fn measure(contender: &Contender, value: &Value) -> Option<[Cost; 2]> {
    let [source, target] = [(); 2].map(|()| contender.start_on(BOTH_CORES, &["--cluster-enabled", "yes"]));
    assert_eq!(source.run("CLUSTER ADDSLOTSRANGE 0 16382"), "OK");
    assert_eq!(target.run("CLUSTER ADDSLOTS 16383"), "OK");
    assert_eq!(target.run(&format!("CLUSTER MEET 127.0.0.1 {}", source.port)), "OK");
    let serves = |server: &Server| server.client().field("CLUSTER INFO", "cluster_state") == "ok";
    wait_until("the cluster has formed", || serves(&source) && serves(&target));
    fill(&mut source.client(), value)?;
    let save = cost_of_save(&source, value);
    Some([save, cost_of_move(&source, &target, value).unwrap_or(UNKNOWN)])
}

fn request(template: &str, number: usize, rng: &mut fastrand::Rng) -> String {
    let mut parts = template.split('@');
    let mut request = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        request.extend(std::iter::repeat_with(|| rng.alphanumeric()).take(200));
        request.push_str(part);
    }
    request.replace('#', &number.to_string())
}

fn fill(client: &mut Client, value: &Value) -> Option<()> {
    let mut rng = fastrand::Rng::with_seed(1);
    for &(template, count) in value.fill {
        for first in (1..=count).step_by(200) {
            let requests = (first..=count).take(200).map(|number| request(template, number, &mut rng));
            client.run_all(requests).iter().all(|reply| !reply.is_error()).then_some(())?;
        }
    }
    Some(())
}

fn cost_of_save(server: &Server, value: &Value) -> Cost {
    let before = server.reset_peak();
    let longest_wait_ms = longest_wait_ms(&[server], value.write, || {
        assert!(!server.run("BGSAVE").is_error());
        let mut client = server.client();
        wait_until("the save has ended", || client.field("INFO persistence", "rdb_bgsave_in_progress") == "0");
    });
    assert_eq!(server.info("rdb_last_bgsave_status"), "ok");
    // What a forked child has copied is not in its parent's figure.
    let copied: usize = server.info("rdb_last_cow_size").parse().unwrap_or(0);
    Cost { longest_wait_ms, added_megabytes: (server.peak_bytes().saturating_sub(before) + copied) as f64 / MEGABYTE }
}

/// The memory is that of the end which adds more. At the target, the value itself does not count.
fn cost_of_move(source: &Server, target: &Server, value: &Value) -> Option<Cost> {
    let mut client = source.client();
    (!client.run("CLUSTER GETSLOTMIGRATIONS").is_error()).then_some(())?;
    let source_before = source.reset_peak();
    let target_before = target.reset_peak();
    let target_used = target.number("used_memory");
    let longest_wait_ms = longest_wait_ms(&[source, target], value.write, || {
        let target_id = target.run("CLUSTER MYID").text();
        assert_eq!(client.run(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE {SLOT} {SLOT} NODE {target_id}")), "OK");
        wait_until("the move has succeeded", || client.run("CLUSTER GETSLOTMIGRATIONS").text().contains("success"));
    });
    let value_bytes = target.number("used_memory") - target_used;
    let source_added = source.peak_bytes().saturating_sub(source_before);
    let added = source_added.max(target.peak_bytes().saturating_sub(target_before + value_bytes));
    Some(Cost { longest_wait_ms, added_megabytes: added as f64 / MEGABYTE })
}

/// During `event`, a client sends each server a write every millisecond. A redirection counts as an answer.
fn longest_wait_ms(servers: &[&Server], write: &str, event: impl FnOnce()) -> f64 {
    let has_ended = AtomicBool::new(false);
    let watch = |mut client: Client| {
        let mut rng = fastrand::Rng::with_seed(2);
        let mut longest = Duration::ZERO;
        while !has_ended.load(Relaxed) {
            let request = request(write, rng.usize(1..700_000), &mut rng);
            let sent = Instant::now();
            client.run(&request);
            longest = longest.max(sent.elapsed());
            std::thread::sleep(WRITE_INTERVAL);
        }
        longest
    };
    let clients: Vec<_> = servers.iter().map(|server| server.client()).collect();
    std::thread::scope(|scope| {
        let watchers: Vec<_> = clients.into_iter().map(|client| scope.spawn(|| watch(client))).collect();
        event();
        has_ended.store(true, Relaxed);
        let waits = watchers.into_iter().map(|watcher| watcher.join().expect("the server answers"));
        waits.max().unwrap_or_default().as_secs_f64() * 1000.0
    })
}

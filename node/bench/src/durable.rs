//! Writes that also go to a file and to a replica.

use keyfleet_testkit::{Server, wait_until};

use crate::contender::{CLIENT_CORE, Contender};
use crate::load::{CLIENTS, PIPELINE, SET_STRING, fill, saturate};
use crate::requests::Requests;
use crate::table::{Better, Table, medians};

const KEYS: u64 = 1_000_000;
/// A rewrite would fall into some servers' rounds and not into others'.
const AOF: [&str; 4] = ["--appendonly", "yes", "--auto-aof-rewrite-percentage", "0"];

pub fn run(contenders: &[Contender], table: &mut Table) {
    table.heading("Thousands of SETs");
    let shards: Vec<_> = contenders.iter().map(shard).collect();
    let rates = medians(&shards, |(primary, replica), round| {
        const REQUESTS: u64 = 400_000;
        let cost = saturate(primary, Requests::random(SET_STRING, REQUESTS, KEYS, round), CLIENTS, PIPELINE);
        replica.wait_for_sync(primary);
        REQUESTS as f64 / cost.cpu_seconds / 1000.0
    });
    let ratio = table.row("Cluster mode, a replica, `everysec`; for each CPU second", Better::Higher, &rates);
    table.charted.push(("SET, cluster with replica and AOF".into(), ratio));
    drop(shards);

    let args = [&AOF[..], &["--appendfsync", "always"]].concat();
    let servers: Vec<_> = contenders.iter().map(|contender| contender.start(&args)).collect();
    let rates = medians(&servers, |server, round| {
        const REQUESTS: u64 = 30_000;
        REQUESTS as f64
            / saturate(server, Requests::random(SET_STRING, REQUESTS, KEYS, round), CLIENTS, 1).seconds
            / 1000.0
    });
    table.row("`appendfsync always`, no pipeline; for each second by the clock", Better::Higher, &rates);
}

/// A primary that has every slot, and its replica.
fn shard(contender: &Contender) -> (Server, Server) {
    let args = [&AOF[..], &["--cluster-enabled", "yes"]].concat();
    let (primary, replica) = (contender.start(&args), contender.start_on(CLIENT_CORE, &args));
    assert_eq!(primary.run("CLUSTER ADDSLOTSRANGE 0 16383"), "OK");
    assert_eq!(replica.run(&format!("CLUSTER MEET 127.0.0.1 {}", primary.port)), "OK");
    let replicate = format!("CLUSTER REPLICATE {}", primary.run("CLUSTER MYID").text());
    wait_until("the replica knows its primary", || !replica.run(&replicate).is_error());
    wait_until("the cluster is up", || primary.client().field("CLUSTER INFO", "cluster_state") == "ok");
    replica.wait_for_sync(&primary);
    fill(&primary, SET_STRING, KEYS);
    replica.wait_for_sync(&primary);
    (primary, replica)
}

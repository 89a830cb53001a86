//! `kubectl keyfleet`, run by kubectl itself.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::cluster::{Cluster, KEYS, text};
use crate::tools::{Finally, attempt, await_that, run};

impl Cluster {
    pub fn plugin(&self, line: &str, input: &str) -> Result<String, String> {
        let start = ["keyfleet", "--namespace", &self.namespace];
        attempt("kubectl", &start.into_iter().chain(line.split(' ')).collect::<Vec<_>>(), input)
    }

    fn plugin_json(&self, line: &str) -> Value {
        serde_json::from_str(&self.plugin(&format!("{line} -o json"), "").unwrap()).unwrap()
    }
}

#[test]
#[ignore = "needs Kubernetes"]
fn the_plugin_shows_queries_and_restarts_a_cluster() {
    let cluster = Cluster::filled("plugin", json!({"resources": {"limits": {"memory": "256Mi"}}}));
    println!("{}", cluster.plugin("status", "").unwrap());
    let status = cluster.plugin_json("status cache")["items"][0].take();
    let nodes = status["shards"].as_array().unwrap().iter().flat_map(|shard| shard["nodes"].as_array().unwrap());
    let (primaries, replicas): (Vec<_>, Vec<_>) = nodes.partition(|node| node["role"] == "primary");
    assert_eq!(primaries.iter().map(|node| node["keys"].as_u64().unwrap()).sum::<u64>(), u64::from(KEYS));
    assert!(replicas.len() == 3 && replicas.iter().all(|it| it["lagBytes"].is_u64() && it["maxBytes"] == 192 << 20));
    assert_eq!(primaries[0]["host"], cluster.host_of(&text(&primaries[0]["pod"])));

    // The keys a, b and c are on three shards.
    let script = "SET a 'x y'\nSETRANGE b 99999 z\nRPUSH c 1 2\nGET a\nLRANGE c 0 -1\n";
    assert_eq!(cluster.plugin("cli", script).unwrap(), "OK\n100000\n2\nx y\n1\n2");
    assert!(cluster.plugin("cli -- INCR a", "").unwrap_err().contains("not an integer"));
    assert!(cluster.plugin("cli", "MULTI\nDEL a\nEXEC\n").unwrap_err().contains("EXECABORT"));
    let mut keys = Value::Null;
    await_that("a sample with the hot key in it", || {
        std::thread::scope(|scope| {
            scope.spawn(|| cluster.redis_cli(&cluster.password(), "-c -h cache -r 300 -i 0.01 GET a"));
            keys = cluster.plugin_json("keys --top 1 --sample 2");
        });
        keys["hottest"][0]["key"] == "a"
    });
    assert_eq!((&keys["scanned"], &keys["biggest"][0]["key"]), (&json!(KEYS + 3), &json!("b")));

    let offered = attempt("kubectl", &["__complete", "keyfleet", "-n", &cluster.namespace, "status", ""], "").unwrap();
    assert_eq!(offered.lines().next(), Some("cache"));
    for (line, advice) in [
        ("status cash", "choose one of: rediscluster/cache"),
        ("failover", "choose a --shard from 0 to 2"),
        ("backup", "set it, or give --url"),
        ("cli --as nobody", "forbidden"),
    ] {
        let error = cluster.plugin(line, "").unwrap_err();
        assert!(error.contains(advice), "{line} gave: {error}");
    }

    let (load, heir) = (cluster.load(), text(&cluster.shard(1)["replicas"][0]));
    assert!(cluster.plugin("failover --shard 1", "").unwrap().starts_with(&format!("{heir} leads shard 1")));
    let before = cluster.pods(".metadata.uid");
    assert!(cluster.plugin("restart", "").unwrap().contains("] 0 of 6 nodes updated"));
    assert!(cluster.pods(".metadata.uid").iter().all(|uid| !before.contains(uid)));
    load.check("a failover and a restart by the plugin");
}

#[test]
#[ignore = "needs Kubernetes"]
fn the_plugin_hands_a_redis_sentinel_over_and_a_watch_that_is_killed_leaves_no_tunnel() {
    let cluster = Cluster::sentinel("handover", json!({"replicas": 1, "sentinel": {"count": 1}}));
    let heir = text(&cluster.shard(0)["replicas"][0]);
    let mut command = Command::new("kubectl");
    let mut watch =
        command.args(["keyfleet", "status", "-w", "-n", &cluster.namespace]).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(watch.stdout.take().unwrap()).lines().map(Result::unwrap);
    let stop = Finally(|| drop((watch.kill(), watch.wait())));

    cluster.plugin(&format!("failover --to {heir}"), "").unwrap();
    await_that("the operator seeing it", || cluster.primary(0) == heir);
    assert!(lines.any(|line| line.contains(&heir) && line.contains(" primary ")));
    let named = cluster.plugin("cli --pod cache-sentinel-0 -- SENTINEL GET-MASTER-ADDR-BY-NAME mymaster", "").unwrap();
    assert!(named.starts_with(&heir), "{named}");
    assert_eq!(cluster.plugin("cli", "SELECT 3\nSETRANGE far 9999 z").unwrap(), "OK\n10000");
    assert_eq!(cluster.plugin_json("keys --sample 0")["biggest"][0]["database"], 3);

    let has_tunnel = || run("ps -eww -o args").contains(&format!("{} port-forward", cluster.namespace));
    assert!(has_tunnel());
    drop(stop);
    await_that("the tunnels' end", || !has_tunnel());
}

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Instant;

use keyfleet_testkit::{S3, Server};
use serde_json::{Value, json};

use crate::cluster::{Cluster, KEYS, text};
use crate::data::{Cli, TEST_HOST};
use crate::hosts::Testbed;
use crate::tools::{Finally, attempt, await_that};

fn writes(turn: u32) -> String {
    let lines = |key| {
        format!("SET timed:{key} {turn} EX {}\nRPUSH list:{key} {turn}\nZINCRBY scores:{key} 1.5 m\n", 9000 + key)
    };
    (0..100).map(lines).collect()
}

/// Its status, once it has ended.
fn back_up(cluster: &Cluster, name: &str, spec: Value) -> Value {
    cluster.create("RedisBackup", name, spec);
    let status = || cluster.get(&format!("redisbackup/{name}"))["status"].take();
    await_that("the backup's end", || status()["completionTime"].is_string());
    status()
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_backup_of_three_shards_under_load_restores_into_five_and_into_a_redis_sentinel() {
    let Some(s3) = Testbed::find().and_then(|_| S3::start(TEST_HOST)) else { return };
    let cluster = Cluster::filled("backup", json!({"backup": {"url": "s3://backups/shop", "secretName": "s3"}}));
    cluster.cli("cache", false).call(&cluster.address("cache-0-0"), &[], &writes(0)).unwrap();
    let now = json!({"resourceName": "cache"});
    assert_eq!(back_up(&cluster, "early", now.clone())["message"], "spec.backup.secretName: create the Secret s3");
    await_that("the failure in status", || cluster.status()["backup"]["lastFailure"].is_string());
    assert!(cluster.is("Ready") && !cluster.is("BackedUp"));

    cluster.put_secret("s3", &s3.secret());
    let load = cluster.load();
    let before = cluster.contents("rediscluster", "cache");
    let backup = back_up(&cluster, "now", now);
    load.check("a backup");
    assert!(s3.path(&text(&backup["url"])).join("manifest.json").exists(), "{backup}");
    let after = cluster.contents("rediscluster", "cache");
    await_that("the success in status", || cluster.is("BackedUp") && cluster.status()["backup"]["running"].is_null());
    cluster.kubectl("delete rediscluster cache");

    let (from, began) = (json!({"backup": {"url": backup["url"], "secretName": "s3"}}), Instant::now());
    cluster.create("RedisCluster", "five", json!({"shards": 5, "replicas": 0, "bootstrap": from}));
    cluster.create(
        "RedisSentinel",
        "one",
        json!({"replicas": 1, "sentinel": {"count": 1}, "tls": {}, "bootstrap": from}),
    );
    let (five, one) = (cluster.contents("rediscluster", "five"), cluster.contents("redissentinel", "one"));
    eprintln!("both had restored {} keys after {:.1?}", five.len(), began.elapsed());
    assert!(before.len() > KEYS as usize + 300 && five == one && before.is_subset(&five) && five.is_subset(&after));
}

#[test]
#[ignore = "needs Kubernetes"]
fn scheduled_backups_go_to_a_volume_give_way_to_a_reshard_and_only_the_newest_stay() {
    let cluster = Cluster::prepare("schedule");
    let spec = json!({"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}});
    let claim =
        json!({"apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": {"name": "store"}, "spec": spec});
    cluster.attempt(&["apply", "-f", "-"], &claim.to_string()).unwrap();
    cluster.create("RedisBackup", "ahead", json!({"resourceName": "cache"}));
    cluster.kubectl("wait --for=condition=Stalled --timeout=180s redisbackup/ahead");
    let backup = json!({"schedule": "daily", "keep": 1, "url": "file:///", "claimName": "store"});
    cluster.apply("cache", json!({"shards": 1, "replicas": 0, "backup": backup})).unwrap();
    cluster.await_reason("cache", "InvalidSpec", "spec.backup.schedule");
    cluster.kubectl("wait --for=condition=Ready --timeout=180s redisbackup/ahead");

    cluster.edit(json!({"backup": {"schedule": "* * * * * *"}})).unwrap();
    let scheduled = || cluster.kubectl("get redisbackups -l keyfleet.io/name=cache -o jsonpath={.items[*].status.url}");
    await_that("a scheduled backup", || !scheduled().is_empty());
    let first = scheduled().split(' ').next().unwrap().to_owned();
    cluster.edit(json!({"shards": 2})).unwrap();
    await_that("the reshard, and its removal", || cluster.status()["scale"] == 2 && !scheduled().contains(&first));
    cluster.await_ready();
    assert_eq!(cluster.status()["backup"]["lastFailure"], Value::Null);
    cluster.edit(json!({"backup": {"schedule": null}})).unwrap();
    let from = |url| json!({"shards": 1, "replicas": 0, "bootstrap": {"backup": {"url": url, "claimName": "store"}}});
    cluster.apply("copy", from(first)).unwrap();
    cluster.await_reason("copy", "BootstrapFailed", "no whole backup");
    cluster.apply("copy", from(text(&cluster.get("redisbackup/ahead")["status"]["url"]))).unwrap();
    cluster.await_reason("copy", "Healthy", "");
}

#[test]
#[ignore = "needs Kubernetes"]
fn a_real_redis_cluster_under_writes_is_imported_and_cut_over_with_equal_data() {
    let Some(redis) = Testbed::find().and_then(|_| keyfleet_testkit::program("redis-server")) else { return };
    let options = format!(
        "--cluster-enabled yes --requirepass theirs --bind 127.0.0.1 {TEST_HOST} --cluster-announce-ip {TEST_HOST}"
    );
    let servers = [(); 3].map(|()| Server::start(&redis, &options.split(' ').collect::<Vec<_>>()));
    let addresses = servers.each_ref().map(|server| format!("{TEST_HOST}:{}", server.port));
    let [one, two, three] = addresses.each_ref().map(String::as_str);
    attempt("redis-cli", &["-a", "theirs", "--cluster", "create", one, two, three, "--cluster-yes"], "").unwrap();
    let (cluster, source) = (Cluster::prepare("import"), Cli::new("theirs").with(&["-c"]));
    await_that("the source", || {
        addresses.iter().all(|it| source.run(it, "CLUSTER INFO").unwrap().contains("state:ok"))
    });
    source.call(one, &[], &writes(0)).unwrap();
    cluster.put_secret("old", &[("password", "theirs")]);

    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        let _stop = Finally(|| is_done.store(true, Relaxed));
        scope.spawn(|| {
            (1..).take_while(|_| !is_done.load(Relaxed)).for_each(|turn| _ = source.call(one, &[], &writes(turn)))
        });
        let import = json!({"host": TEST_HOST, "port": servers[0].port, "secretName": "old"});
        cluster.apply("cache", json!({"shards": 2, "bootstrap": {"import": import}})).unwrap();
        cluster.await_reason("cache", "Importing", "remove spec.bootstrap to cut over");
        assert!(
            cluster.cli("cache", false).run(&cluster.address("cache-0-0"), "SET a 1").unwrap_err().contains("NOPERM")
        );
        await_that("the lag in status", || cluster.status()["bootstrap"]["lagBytes"].is_u64());
    });
    let began = Instant::now();
    cluster.edit(json!({"bootstrap": null})).unwrap();
    cluster.await_ready();
    eprintln!("the cutover took {:.1?}", began.elapsed());
    let contents = cluster.contents("rediscluster", "cache");
    assert!(contents.len() == 300 && contents == source.contents(addresses));
    assert_eq!(cluster.cli("cache", false).run(&cluster.address("cache-0-0"), "SET a 1").unwrap(), "OK");
    await_that("the mover's removal", || cluster.kubectl("get pods -l keyfleet.io/mover-of -o name").is_empty());
}

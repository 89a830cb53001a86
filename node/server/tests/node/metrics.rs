//! `/metrics`, also beside the real redis_exporter.

use std::io::Write;
use std::process::{Child, Command, Stdio};

use keyfleet_testkit::{Authority, Port, Scrape, Server, http, program, wait_until};

use crate::NODE;

/// Parts of the names of series that the exporter's own connection and commands move, or time does.
const RESTLESS: &str = "memory_used mem_clients mem_fragmentation allocator cpu_ net_ _processed connections_received \
    connected_clients client_recent eventloop uptime start_time avg_ttl lag_seconds last_io expire_cycle cluster_messages \
    cluster_stats cluster_links";
/// The exporter's own series, those of Valkey's COMMANDLOG, and one whose type differs between its versions.
const UNSHARED: &str = "redis_exporter_ redis_target_ redis_commandlog_ key_groups expired_time_cap";
const OWN_COMMANDS: [&str; 2] = ["cmd=\"set\"", "cmd=\"get\""];

struct Watched {
    server: Server,
    http: Port,
}

impl Watched {
    fn start(args: &[&str]) -> Self {
        let http = Port::claim();
        Self { server: Server::start(NODE, &[&["--http-port", &http.number.to_string()], args].concat()), http }
    }

    fn scrape(&self) -> Scrape {
        Scrape::take(self.http.number).unwrap()
    }
}

/// A primary that has something to say in most series, and its replica.
fn busy_pair() -> [Watched; 2] {
    let primary = Watched::start(&["--maxmemory", "1gb", "--appendonly", "yes", "--repl-ping-replica-period", "3600"]);
    let replica = Watched::start(&[]);
    replica.server.follow(&primary.server);
    let mut client = primary.server.client();
    client.run_all([
        "SET a 1",
        "SET b 2 EX 1000",
        "GET a",
        "GET a",
        "GET none",
        "GET",
        "LPUSH a x",
        "SELECT 3",
        "SET c 3",
    ]);
    client.run_all(["CONFIG SET latency-monitor-threshold 100 slowlog-log-slower-than 100000", "DEBUG SLEEP 0.1"]);
    client.run("CONFIG SET latency-monitor-threshold 0 slowlog-log-slower-than -1");
    assert_eq!(client.run("WAITAOF 1 0 0"), "[1, 0]");
    replica.server.wait_for_sync(&primary.server);
    let acknowledged = format!("offset={},", client.info("master_repl_offset"));
    wait_until("the replica has acknowledged", || client.info("slave0").contains(&acknowledged));
    [primary, replica]
}

fn full_cluster() -> Watched {
    let node = Watched::start(&["--cluster-enabled", "yes"]);
    assert_eq!(node.server.run("CLUSTER ADDSLOTSRANGE 0 16383"), "OK");
    wait_until("it serves", || node.server.run("SET a 1") == "OK");
    node
}

#[test]
fn the_series_say_what_has_happened() {
    let [primary, replica] = busy_pair();
    let page = primary.scrape();
    for (series, value) in [
        ("redis_up", 1),
        ("keyfleet_ready", 1),
        ("redis_keyspace_hits_total", 2),
        ("redis_keyspace_misses_total", 1),
        ("redis_memory_max_bytes", 1 << 30),
        ("redis_aof_last_write_status", 1),
        (r#"redis_db_keys{db="db0"}"#, 2),
        (r#"redis_db_keys{db="db1"}"#, 0),
        (r#"redis_commands_total{cmd="get"}"#, 3),
        (r#"redis_commands_rejected_calls_total{cmd="get"}"#, 1),
        (r#"redis_commands_failed_calls_total{cmd="lpush"}"#, 1),
        (r#"redis_errors_total{err="WRONGTYPE"}"#, 1),
        (r#"redis_commands_latencies_usec_bucket{cmd="debug",le="67108"}"#, 0),
        (r#"redis_commands_latencies_usec_bucket{cmd="debug",le="+Inf"}"#, 1),
    ] {
        assert_eq!(page.value(series), value.into(), "{series}");
    }
    let link = format!(r#"redis_master_link_up{{master_host="127.0.0.1",master_port="{}"}}"#, primary.server.port);
    assert_eq!(replica.scrape().value(&link), 1.0);
    drop(primary);
    wait_until("the link is down", || replica.scrape().value(&link) == 0.0);
    assert_eq!(replica.server.run("REPLICAOF NO ONE"), "OK");
    assert_eq!(replica.scrape().value("keyfleet_promotions_total"), 1.0);
}

#[test]
fn a_cluster_node_shows_its_slots_and_their_moves() {
    let (source, target) = (full_cluster(), Watched::start(&["--cluster-enabled", "yes"]));
    assert_eq!(source.server.run(&format!("CLUSTER MEET 127.0.0.1 {}", target.server.port)), "OK");
    let line = format!("CLUSTER MIGRATESLOTS SLOTSRANGE 0 99 NODE {}", target.server.run("CLUSTER MYID").text());
    wait_until("the target serves", || target.scrape().value("redis_cluster_state") == 1.0);
    wait_until("the move starts", || source.server.run(&line) == "OK");
    for (node, direction, slots) in [(&source, "out", 16284.0), (&target, "in", 100.0)] {
        let ended = format!(r#"keyfleet_slot_moves_total{{direction="{direction}",result="success"}}"#);
        wait_until("the move has ended", || node.scrape().value(&ended) == 1.0);
        assert_eq!(node.scrape().value("keyfleet_owned_slots"), slots);
    }
    source.server.run(&format!("CLUSTER SETSLOT 200 MIGRATING {}", target.server.run("CLUSTER MYID").text()));
    assert_eq!(source.scrape().value(r#"keyfleet_moving_slots{direction="out"}"#), 1.0);
}

#[test]
fn a_tls_node_shows_when_its_certificate_expires() {
    let (authority, port) = (Authority::default(), Port::claim());
    let _server = authority.start(NODE, &["--http-port", &port.number.to_string()]);
    let start_of_2100 = 4_102_444_800.0;
    assert_eq!(
        Scrape::take(port.number).unwrap().value("keyfleet_tls_certificate_expiry_timestamp_seconds"),
        start_of_2100
    );
}

#[test]
fn a_stuck_executor_holds_up_neither_probes_nor_scrapes() {
    let node = Watched::start(&[]);
    node.server.run("SET a 1");
    assert_eq!(node.scrape().value("keyfleet_executor_silence_seconds"), 0.0);
    node.server.client().send("DEBUG SLEEP 3600").unwrap();
    wait_until("the silence shows", || node.scrape().value("keyfleet_executor_silence_seconds") > 0.0);
    assert_eq!(node.scrape().value(r#"redis_db_keys{db="db0"}"#), 1.0);
    assert!(http(node.http.number, "GET /healthz").unwrap().starts_with("HTTP/1.1 200"));
}

#[test]
fn promtool_reads_the_page_and_finds_fault_only_with_the_exporters_names() {
    let Some(promtool) = program("promtool") else { return };
    for node in busy_pair().into_iter().chain([full_cluster()]) {
        let mut check = Command::new(&promtool);
        let mut check = check.args(["check", "metrics"]).stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        check.stdin.take().unwrap().write_all(node.scrape().text.as_bytes()).unwrap();
        let remarks = String::from_utf8(check.wait_with_output().unwrap().stderr).unwrap();
        assert!(remarks.lines().all(|line| line.starts_with("redis_") && line.contains("should")), "{remarks}");
    }
}

struct Exporter(Child);

impl Drop for Exporter {
    fn drop(&mut self) {
        _ = (self.0.kill(), self.0.wait());
    }
}

#[test]
fn the_real_exporter_works_against_the_node_and_gives_the_same_series() {
    let Some(exporter) = program("prometheus-redis-exporter") else { return };
    let ([primary, replica], cluster) = (busy_pair(), full_cluster());
    for node in [&primary, &replica, &cluster] {
        let (port, mut command) = (Port::claim(), Command::new(&exporter));
        let listen = format!("127.0.0.1:{}", port.number);
        command.args(["-redis.addr", &node.server.address(), "-web.listen-address", &listen, "-redis-only-metrics"]);
        let _running = Exporter(command.stderr(Stdio::null()).spawn().unwrap());
        wait_until("the exporter listens", || Scrape::take(port.number).is_ok());
        let (theirs, ours) = (Scrape::take(port.number).unwrap(), node.scrape());
        assert_eq!([theirs.value("redis_up"), theirs.value(r#"redis_exporter_last_scrape_error{err=""}"#)], [1.0, 0.0]);

        let is_shared = |line: &str| !UNSHARED.split(' ').any(|part| line.contains(part));
        let types = theirs.text.lines().filter(|line| line.starts_with("# TYPE") && is_shared(line));
        let mut faults: Vec<_> = types.filter(|line| !ours.text.contains(line)).map(String::from).collect();
        let mut equal = 0;
        for (series, value) in theirs.values.iter().filter(|(series, _)| is_shared(series)) {
            let is_theirs = series.contains("cmd=") && !OWN_COMMANDS.iter().any(|cmd| series.contains(cmd));
            let is_restless = is_theirs || RESTLESS.split(' ').any(|part| series.contains(part));
            // Which labels this one has depends on the exporter's version.
            let identity = series.strip_prefix("redis_instance_info{").and_then(|labels| labels.strip_suffix('}'));
            match ours.values.get(series) {
                _ if identity.is_some_and(|labels| labels.split(',').all(|label| ours.text.contains(label))) => {}
                Some(own) if own == value => equal += 1,
                Some(_) if is_restless => {}
                own => faults.push(format!("{series} is {value}, and ours is {own:?}")),
            }
        }
        assert!(faults.is_empty() && equal > 80, "{equal} are equal, but:\n{}", faults.join("\n"));
    }
}

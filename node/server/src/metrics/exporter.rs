//! The series that redis_exporter makes of a server's replies.

use std::collections::BTreeMap;
use std::time::{SystemTime, UNIX_EPOCH};

use keyfleet_engine::stats::CommandStats;

use super::names;
use super::page::Kind::{Counter, Gauge};
use super::page::{Page, Totals};
use super::reading::Reading;

/// Buckets end at these powers of two in nanoseconds, as those of LATENCY HISTOGRAM do. Every node
/// gives them all, so that they can be summed.
const BUCKET_POWERS: std::ops::RangeInclusive<u32> = 10..=29;
const IDENTITY: [&str; 10] = [
    "role",
    "redis_version",
    "redis_build_id",
    "redis_mode",
    "os",
    "maxmemory_policy",
    "tcp_port",
    "run_id",
    "process_id",
    "master_replid",
];

struct Fields<'a>(BTreeMap<&'a str, &'a str>);

impl<'a> Fields<'a> {
    /// Of a value such as `keys=1,expires=0`.
    fn within(value: &'a str) -> Self {
        Self(value.split(',').filter_map(|pair| pair.split_once('=')).collect())
    }

    fn text(&self, name: &str) -> &'a str {
        self.0.get(name).unwrap_or(&"")
    }

    fn number(&self, name: &str) -> f64 {
        number(self.text(name)).unwrap_or(0.0)
    }

    /// The values of `slave0`, `slave1` and the like.
    fn numbered(&self, prefix: &str) -> impl Iterator<Item = (&'a str, Self)> {
        let is_numbered = move |name: &str| name.strip_prefix(prefix).is_some_and(|rest| rest.parse::<u32>().is_ok());
        self.0.iter().filter(move |(name, _)| is_numbered(name)).map(|(name, value)| (*name, Self::within(value)))
    }
}

fn number(text: &str) -> Option<f64> {
    match text {
        "ok" | "up" => Some(1.0),
        "err" | "fail" | "down" => Some(0.0),
        _ => text.parse().ok(),
    }
}

pub fn describe(reading: &Reading, page: &mut Page) {
    let info = Fields(reading.info.lines().filter_map(|line| line.split_once(':')).collect());
    for (field, value) in &info.0 {
        if let (Some((name, kind)), Some(value)) = (names::of_field(field), number(value)) {
            page.family(&format!("redis_{name}"), kind, &format!("The field {field}.")).add(&[], value);
        } else if let Some(code) = field.strip_prefix("errorstat_") {
            let count = Fields::within(value).number("count");
            page.family("redis_errors_total", Counter, "Error replies, by their first word.")
                .add(&[("err", code)], count);
        }
    }
    let identity = IDENTITY.map(|name| (name, info.text(name)));
    page.family("redis_instance_info", Gauge, "What the node is.").add(&identity, 1);
    let taken = (SystemTime::now() - reading.taken.elapsed()).duration_since(UNIX_EPOCH).unwrap_or_default();
    let started = taken.as_secs() as f64 - info.number("uptime_in_seconds");
    page.family("redis_start_time_seconds", Gauge, "When the node started.").add(&[], started);
    keyspace(&info, reading.databases, page);
    replication(&info, page);
    sentinel(&info, page);
    reading.commands.iter().for_each(|(name, stats)| command(name, stats, &reading.percentiles, page));
}

fn keyspace(info: &Fields<'_>, databases: usize, page: &mut Page) {
    let listed = (0..databases).map(|index| format!("db{index}"));
    for name in listed.chain(info.numbered("db").map(|(name, _)| name.into())) {
        let (db, labels) = (Fields::within(info.text(&name)), [("db", &*name)]);
        page.family("redis_db_keys", Gauge, "Keys.").add(&labels, db.number("keys"));
        page.family("redis_db_keys_expiring", Gauge, "Keys with an expiry time.").add(&labels, db.number("expires"));
        if let Some(ms) = number(db.text("avg_ttl")) {
            page.family("redis_db_avg_ttl_seconds", Gauge, "Their mean time to live.").add(&labels, ms / 1000.0);
        }
    }
}

fn replication(info: &Fields<'_>, page: &mut Page) {
    for (_, replica) in info.numbered("slave") {
        let labels = [
            ("slave_ip", replica.text("ip")),
            ("slave_port", replica.text("port")),
            ("slave_state", replica.text("state")),
        ];
        for (name, field, help) in [
            ("redis_connected_slave_offset_bytes", "offset", "The offset that a replica has acknowledged."),
            ("redis_connected_slave_lag_seconds", "lag", "The time since it last did."),
        ] {
            page.family(name, Gauge, help).add(&labels, replica.number(field));
        }
    }
    if info.text("role") != "slave" {
        return;
    }
    let [host, port] = ["master_host", "master_port"].map(|name| (name, info.text(name)));
    let read_only = ("read_only", info.text("slave_read_only"));
    page.family("redis_slave_info", Gauge, "Whom this replica follows.").add(&[host, port, read_only], 1);
    for (name, field) in [
        ("redis_master_link_up", "master_link_status"),
        ("redis_master_last_io_seconds_ago", "master_last_io_seconds_ago"),
        ("redis_master_sync_in_progress", "master_sync_in_progress"),
        ("redis_slave_repl_offset", "slave_repl_offset"),
    ] {
        page.family(name, Gauge, &format!("The field {field}.")).add(&[host, port], info.number(field));
    }
}

fn sentinel(info: &Fields<'_>, page: &mut Page) {
    for (_, group) in info.numbered("master") {
        let (name, address) = (("master_name", group.text("name")), ("master_address", group.text("address")));
        let (status, labels) = (group.text("status"), [name, address]);
        page.family("redis_sentinel_master_status", Gauge, "Whether this sentinel sees the primary as up.")
            .add(&[name, address, ("master_status", status)], u8::from(status == "ok"));
        page.family("redis_sentinel_master_slaves", Gauge, "Its known replicas.").add(&labels, group.number("slaves"));
        page.family("redis_sentinel_master_sentinels", Gauge, "Its known sentinels.")
            .add(&labels, group.number("sentinels"));
    }
}

fn command(name: &str, stats: &CommandStats, percentiles: &[f64], page: &mut Page) {
    let cmd = ("cmd", name);
    let micros = stats.nanos / 1000;
    let timed_calls = stats.histogram.total();
    for (name, help, value) in [
        ("redis_commands_total", "Calls.", stats.calls as f64),
        ("redis_commands_duration_seconds_total", "The time that calls have run.", micros as f64 / 1e6),
        ("redis_commands_rejected_calls_total", "Calls that were refused before they ran.", stats.rejected as f64),
        ("redis_commands_failed_calls_total", "Calls that ran and gave an error.", stats.failed as f64),
    ] {
        page.family(name, Counter, help).add(&[cmd], value);
    }
    if timed_calls == 0 {
        return;
    }
    let cumulative: Vec<_> = stats.histogram.cumulative().collect();
    let bucket = |power| {
        let end_nanos = 1_u64 << power;
        let calls = cumulative.iter().rfind(|(nanos, _)| *nanos <= end_nanos).map_or(0, |(_, calls)| *calls);
        ((end_nanos / 1000) as f64, calls)
    };
    let buckets: Vec<_> = BUCKET_POWERS.map(bucket).collect();
    let totals = Totals { count: timed_calls, sum: micros as f64 };
    page.add_histogram("redis_commands_latencies_usec", "How long calls have run.", &[cmd], &buckets, totals);

    let quantile = |&percent: &f64| (percent, stats.histogram.percentile_nanos(percent) as f64 / 1000.0);
    let quantiles: Vec<_> = percentiles.iter().map(quantile).collect();
    let totals = Totals { count: stats.calls, sum: micros as f64 };
    let help = "The same as percentiles, since the start.";
    page.add_summary("redis_latency_percentiles_usec", help, &[cmd], &quantiles, totals);
}

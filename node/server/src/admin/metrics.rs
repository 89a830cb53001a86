//! Copying out the figures that a scrape of `/metrics` has asked for.

use std::time::{Instant, UNIX_EPOCH};

use keyfleet_config::Directive;
use keyfleet_engine::Engine;
use keyfleet_engine::stats::Measure;

use super::info;
use crate::metrics::Kind::{Counter, Gauge};
use crate::metrics::{Reading, Sample};
use crate::node::Node;

/// Empty databases beyond these get no series.
const MAX_LISTED_DATABASES: usize = 256;

#[cold]
pub fn read(engine: &Engine, node: &Node) -> Reading {
    let mut info = info::text(engine, node, |_, is_default| is_default);
    let config = engine.config();
    let mut samples = own_samples(engine, node);
    if let Some(member) = &node.cluster {
        info += &member.cluster.info_text();
        samples.extend(member.samples());
    }
    if node.sentinel.is_none() {
        samples.extend(config_samples(engine).into_iter().chain(slow_samples(engine)));
    }
    let commands = engine.table().all().iter().zip(&engine.stats().commands);
    let used = commands.filter(|(_, stats)| stats.calls + stats.rejected > 0);
    Reading {
        taken: Instant::now(),
        info,
        commands: used.map(|(command, stats)| (&*command.full_name, stats.clone())).collect(),
        percentiles: config.latency_tracking_info_percentiles.clone(),
        databases: match (&node.sentinel, &node.cluster) {
            (Some(_), _) => 0,
            (_, Some(_)) => 1,
            _ => config.databases.min(MAX_LISTED_DATABASES),
        },
        samples,
    }
}

fn own_samples(engine: &Engine, node: &Node) -> Vec<Sample> {
    let (is_ready, promotions) = (node.unready_reason(engine).is_none(), node.replicator.protocol.counters.promotions);
    let mut samples = vec![
        Sample::new("keyfleet_build_info", Gauge, "The node's version.", 1.0).with("version", crate::VERSION),
        Sample::new("keyfleet_ready", Gauge, "Whether /readyz says yes.", u8::from(is_ready).into()),
        Sample::new(
            "keyfleet_promotions_total",
            Counter,
            "The times that this replica became a primary.",
            promotions as f64,
        ),
    ];
    samples.extend(node.net.tls.expiry().and_then(|expiry| expiry.duration_since(UNIX_EPOCH).ok()).map(|expiry| {
        let help = "When the first of the node's certificates expires.";
        Sample::new("keyfleet_tls_certificate_expiry_timestamp_seconds", Gauge, help, expiry.as_secs_f64())
    }));
    samples
}

fn config_samples(engine: &Engine) -> Vec<Sample> {
    let config = engine.config();
    let sample = |name, value: u64| Sample::new(name, Gauge, "The directive's value.", value as f64);
    let number = |name: &str| str::from_utf8(&Directive::find(name.as_bytes())?.get(config)).ok()?.parse().ok();
    let shown = [
        ("redis_config_maxmemory", "maxmemory"),
        ("redis_config_maxclients", "maxclients"),
        ("redis_config_io_threads", "io-threads"),
        ("redis_config_repl_backlog_size", "repl-backlog-size"),
    ];
    let mut samples: Vec<_> =
        shown.iter().filter_map(|(name, directive)| Some(sample(name, number(directive)?))).collect();
    for (class, limit) in ["normal", "slave", "pubsub"].into_iter().zip(config.client_output_buffer_limit) {
        let limits = [
            sample("redis_config_client_output_buffer_limit_bytes", limit.hard_bytes).with("limit", "hard"),
            sample("redis_config_client_output_buffer_limit_bytes", limit.soft_bytes).with("limit", "soft"),
            sample("redis_config_client_output_buffer_limit_overcome_seconds", limit.soft_seconds)
                .with("limit", "soft"),
        ];
        samples.extend(limits.map(|sample| sample.with("class", class)));
    }
    samples
}

fn slow_samples(engine: &Engine) -> Vec<Sample> {
    let stats = engine.stats();
    let slow = &stats.call_logs[Measure::Micros as usize].calls;
    let (last_id, last_seconds) = slow.front().map_or((0.0, 0.0), |call| (call.id as f64, call.size as f64 / 1e6));
    let mut samples = vec![
        Sample::new("redis_slowlog_length", Gauge, "The entries in SLOWLOG.", slow.len() as f64),
        Sample::new("redis_slowlog_last_id", Gauge, "The id of the newest.", last_id),
        Sample::new("redis_last_slow_execution_duration_seconds", Gauge, "How long it ran.", last_seconds),
    ];
    for (event, history) in &stats.latency {
        let Some(&(at_seconds, ms)) = history.samples.back() else { continue };
        let spike = [
            Sample::new("redis_latency_spike_last", Gauge, "When LATENCY last saw the event.", at_seconds as f64),
            Sample::new("redis_latency_spike_duration_seconds", Gauge, "How long it took then.", ms as f64 / 1000.0),
        ];
        samples.extend(spike.map(|sample| sample.with("event_name", event)));
    }
    samples
}

//! The parts of INFO that the engine alone knows.

use keyfleet_resp::Fields;

use crate::client::{Client, ClientFlags};
use crate::scripts::Scripts;
use crate::{Channel, Engine, PauseReason, PauseScope};

pub fn clients(engine: &Engine, out: &mut Fields) {
    let count = |wanted: fn(&Client) -> bool| engine.clients.iter().filter(|client| wanted(client)).count();
    let largest = |size: fn(&Client) -> usize| engine.clients.iter().map(size).max().unwrap_or(0);
    out.add("connected_clients", count(|client| !client.flags.contains(ClientFlags::REPLICA)));
    out.add("maxclients", engine.config.maxclients);
    out.add("client_recent_max_input_buffer", largest(|client| client.traffic.input_buffer_bytes));
    out.add("client_recent_max_output_buffer", largest(Client::unsent_bytes));
    out.add("blocked_clients", count(|client| client.suspension.is_some()));
    out.add("tracking_clients", engine.tracking.client_count());
    out.add("pubsub_clients", count(Client::is_subscribed));
    out.add("watching_clients", count(|client| client.watch_count() > 0));
    out.add("clients_in_timeout_table", engine.blocking.deadline_count());
    out.add("total_watched_keys", engine.watches.key_count());
    out.add("total_blocking_keys", engine.blocking.key_count());
    out.add("total_blocking_keys_on_nokey", engine.keys_awaited_until_removed());
    let pause = engine.pauses.widest();
    let reason = pause.map_or("none", |(reason, ..)| match reason {
        PauseReason::ClientPause => "client_pause",
        PauseReason::Failover => "failover_in_progress",
        PauseReason::Shutdown => "shutdown_in_progress",
        PauseReason::SlotMove | PauseReason::Migrate => "slot_migration_in_progress",
    });
    out.add("paused_reason", reason);
    out.add(
        "paused_actions",
        pause.map_or("none", |(_, scope, _)| if scope == PauseScope::All { "all" } else { "write" }),
    );
    out.add(
        "paused_timeout_milliseconds",
        pause.map_or(0, |(.., until_ms)| until_ms.saturating_sub(engine.clock.now_ms()).max(0)),
    );
}

pub fn stats(engine: &Engine, out: &mut Fields) {
    let keys = &engine.data.counters;
    let over_limit = engine.memory.over_limit_since.map(|since| engine.clock.since(since)).unwrap_or_default();
    out.add("total_commands_processed", engine.stats.processed);
    out.add("expired_subkeys", keys.expired_fields);
    out.add("expired_keys", keys.expired);
    out.add("expired_time_cap_reached_count", keys.expiry_budget_hits);
    out.add("expire_cycle_cpu_milliseconds", keys.expiry_time.as_millis());
    out.add("evicted_keys", keys.evicted);
    out.add("evicted_scripts", engine.scripts.cache.evicted);
    out.add("total_eviction_exceeded_time", (engine.memory.time_over_limit + over_limit).as_millis());
    out.add("current_eviction_exceeded_time", over_limit.as_millis());
    out.add("keyspace_hits", keys.hits);
    out.add("keyspace_misses", keys.misses);
    out.add("pubsub_channels", engine.pubsub.names(Channel::Plain).len());
    out.add("pubsub_patterns", engine.pubsub.names(Channel::Pattern).len());
    out.add("pubsubshard_channels", engine.pubsub.names(Channel::Shard).len());
    let (tracked_keys, tracked_items, tracked_prefixes) = engine.tracking.sizes();
    out.add("tracking_total_keys", tracked_keys);
    out.add("tracking_total_items", tracked_items);
    out.add("tracking_total_prefixes", tracked_prefixes);
    for (reason, count) in ["auth", "cmd", "key", "channel"].into_iter().zip(engine.access.log.totals) {
        out.add(&format!("acl_access_denied_{reason}"), count);
    }
    out.add("unexpected_error_replies", engine.stats.unexpected_errors);
    out.add("total_error_replies", engine.stats.error_replies);
    out.add("client_output_buffer_limit_disconnections", engine.clients.closed_for_output);
    out.add("eventloop_duration_cmd_sum", engine.stats.commands.iter().map(|stats| stats.nanos).sum::<u64>() / 1000);
}

pub fn commandstats(engine: &Engine, out: &mut Fields) {
    for (command, stats) in
        engine.table.all().iter().zip(&engine.stats.commands).filter(|(_, stats)| stats.calls + stats.rejected > 0)
    {
        let (calls, micros) = (stats.calls, stats.nanos / 1000);
        let mean = stats.nanos as f64 / 1000.0 / calls.max(1) as f64;
        out.add(
            &format!("cmdstat_{}", command.full_name),
            format_args!(
                "calls={calls},usec={micros},usec_per_call={mean:.2},rejected_calls={},failed_calls={}",
                stats.rejected, stats.failed
            ),
        );
    }
}

pub fn errorstats(engine: &Engine, out: &mut Fields) {
    for (code, count) in &engine.stats.errors {
        out.add(&format!("errorstat_{}", code.replace(['#', ':', '\r', '\n'], "_")), format_args!("count={count}"));
    }
}

pub fn latencystats(engine: &Engine, out: &mut Fields) {
    let percents = &engine.config.latency_tracking_info_percentiles;
    for (command, stats) in engine.table.all().iter().zip(&engine.stats.commands) {
        if engine.config.latency_tracking && stats.histogram.total() > 0 && !percents.is_empty() {
            let figure =
                |&percent: &f64| format!("p{percent}={:.3}", stats.histogram.percentile_nanos(percent) as f64 / 1000.0);
            out.add(
                &format!("latency_percentiles_usec_{}", command.full_name),
                percents.iter().map(figure).collect::<Vec<_>>().join(","),
            );
        }
    }
}

pub fn keyspace(engine: &Engine, out: &mut Fields) {
    for (index, db) in engine.data.keyspace.databases().iter().enumerate().filter(|(_, db)| !db.is_empty()) {
        let mean_ttl = db.mean_expiry_ms().map_or(0, |at_ms| at_ms.saturating_sub(engine.clock.now_ms()).max(0));
        out.add(
            &format!("db{index}"),
            format_args!("keys={},expires={},avg_ttl={mean_ttl}", db.len(), db.volatile_len()),
        );
    }
}

/// The memory of scripts, and of values that wait to be freed.
pub fn memory(engine: &Engine, out: &mut Fields) {
    let Scripts { cache, libraries, .. } = &engine.scripts;
    out.size("used_memory_lua", cache.vm_bytes());
    out.add("used_memory_vm_eval", cache.vm_bytes());
    out.add("used_memory_scripts_eval", cache.overhead_bytes());
    out.add("number_of_cached_scripts", cache.script_count());
    out.add("number_of_functions", libraries.function_count());
    out.add("number_of_libraries", libraries.library_count());
    out.add("used_memory_vm_functions", libraries.vm_bytes());
    out.size("used_memory_vm_total", cache.vm_bytes() + libraries.vm_bytes());
    out.add("used_memory_functions", libraries.overhead_bytes());
    out.size("used_memory_scripts", cache.overhead_bytes() + libraries.overhead_bytes());
    out.add("lazyfree_pending_objects", engine.data.reaper.pending());
    out.add("lazyfreed_objects", engine.data.reaper.freed());
}

//! INFO.

use keyfleet_config::{Choice, ClientClass, Supervision};
use keyfleet_disk::SnapshotJob;
use keyfleet_engine::prelude::*;
use keyfleet_engine::{REDIS_VERSION, info as engine_info};
use keyfleet_resp::Fields;

use super::memory::Account;
use crate::allocator;
use crate::node::Node;
use crate::vitals::Rate;

type Describe = fn(&Engine, &Node, &mut Fields);

/// Each section's title, whether a plain INFO has it, and what fills it.
const SECTIONS: [(&str, bool, Describe); 13] = [
    ("Server", true, server),
    ("Clients", true, |engine, _, out| engine_info::clients(engine, out)),
    ("Memory", true, memory),
    ("Persistence", true, |engine, node, out| node.disk.describe(engine, node.replicator.snapshot(), out)),
    ("Stats", true, stats),
    ("Replication", true, |engine, node, out| node.replicator.describe(engine, out)),
    ("CPU", true, cpu),
    ("Modules", true, |_, _, _| {}),
    ("Commandstats", false, |engine, _, out| engine_info::commandstats(engine, out)),
    ("Errorstats", true, |engine, _, out| engine_info::errorstats(engine, out)),
    ("Latencystats", false, |engine, _, out| engine_info::latencystats(engine, out)),
    ("Cluster", true, |engine, _, out| out.flag("cluster_enabled", engine.config().cluster_enabled)),
    ("Keyspace", true, |engine, _, out| engine_info::keyspace(engine, out)),
];

const SENTINEL_SECTIONS: [(&str, bool, Describe); 5] = [
    ("Server", true, server),
    ("Clients", true, |engine, _, out| engine_info::clients(engine, out)),
    ("CPU", true, cpu),
    ("Stats", true, stats),
    ("Sentinel", true, |_, node, out| node.sentinel.iter().for_each(|monitor| crate::sentinel::describe(monitor, out))),
];

pub fn command(handlers: &mut HostHandlers<Node>) -> Spec {
    handlers
        .spec("info", -1, LOADING | STALE, info)
        .acl(Categories::DANGEROUS)
        .tips(tips::SHARD_REPORTS)
        .doc("[section [section ...]]", "Returns the node's state and statistics.")
}

fn info(engine: &mut Engine, node: &mut Node, Call { args, reply, .. }: Call) -> Outcome {
    let is_named = |name: &str| args[1..].iter().any(|arg| arg.eq_ignore_ascii_case(name.as_bytes()));
    let (wants_all, wants_default) =
        (is_named("all") || is_named("everything"), args.len() == 1 || is_named("default"));
    let is_wanted = |title: &str, is_default| wants_all || wants_default && is_default || is_named(title);
    reply.verbatim(b"txt", text(engine, node, is_wanted));
    Ok(())
}

/// `is_wanted` is given each section's title, and whether a plain INFO has it.
pub fn text(engine: &Engine, node: &Node, is_wanted: impl Fn(&str, bool) -> bool) -> String {
    let mut out = Fields::default();
    for &(title, is_default, describe) in if node.sentinel.is_some() { &SENTINEL_SECTIONS[..] } else { &SECTIONS } {
        if is_wanted(title, is_default) {
            out.start_section(title);
            describe(engine, node, &mut out);
        }
    }
    out.into_text()
}

fn server(engine: &Engine, node: &Node, out: &mut Fields) {
    let config = engine.config();
    let process = &node.net.background.process;
    let uptime = engine.clock().now().duration_since(node.vitals.started).as_secs();
    out.add("redis_version", REDIS_VERSION);
    out.add("keyfleet_version", crate::VERSION);
    out.add("redis_git_sha1", "00000000");
    out.add("redis_git_dirty", 0);
    out.add("redis_mode", engine.mode());
    out.add("os", process.system_name());
    out.add("arch_bits", usize::BITS);
    out.add("multiplexing_api", "epoll");
    out.add("process_id", process.id());
    out.add("process_supervised", if config.supervised == Supervision::No { "no" } else { "systemd" });
    out.add("run_id", &node.vitals.run_id);
    out.add("tcp_port", if config.port == 0 { config.tls_port } else { config.port });
    out.add("server_time_usec", engine.clock().now_us());
    out.add("uptime_in_seconds", uptime);
    out.add("uptime_in_days", uptime / 86_400);
    out.add("hz", config.hz);
    out.add("configured_hz", config.hz);
    out.add("lru_clock", engine.clock().now_ms() / 1000 % (1 << 24));
    out.add("executable", process.executable().display());
    out.add("config_file", node.config_file.clone().unwrap_or_default().display());
    out.flag("io_threads_active", engine.config().io_threads > 1);
    if let Some(expiry) = node.net.tls.expiry() {
        let left = expiry.duration_since(std::time::SystemTime::now()).unwrap_or_default();
        out.add("tls_server_cert_expires_in_seconds", left.as_secs());
    }
    if let Some(left) = node.shutdown.time_left(engine.clock().now()) {
        out.add("shutdown_in_milliseconds", left.as_millis());
    }
}

fn cpu(_: &Engine, node: &Node, out: &mut Fields) {
    let [process, executor] = node.net.background.process.cpu_time();
    for (suffix, time) in [("", process), ("_children", Default::default()), ("_main_thread", executor)] {
        out.add(&format!("used_cpu_sys{suffix}"), format_args!("{:.6}", time.system_seconds));
        out.add(&format!("used_cpu_user{suffix}"), format_args!("{:.6}", time.user_seconds));
    }
}

fn memory(engine: &Engine, node: &Node, out: &mut Fields) {
    let account = Account::take(engine, node);
    let Account { used, resident, peak, startup, backlog, replicas, clients, .. } = account;
    let system = rustix::system::sysinfo();
    out.size("used_memory", used);
    out.size("used_memory_rss", resident);
    out.size("used_memory_peak", peak);
    out.add("used_memory_peak_perc", format_args!("{:.2}%", account.peak_percent()));
    out.add("used_memory_overhead", account.overhead());
    out.add("used_memory_startup", startup);
    out.add("used_memory_dataset", account.dataset());
    out.add("used_memory_dataset_perc", format_args!("{:.2}%", account.dataset_percent()));
    out.add("allocator_allocated", used);
    out.size("total_system_memory", system.totalram as usize * system.mem_unit as usize);
    engine_info::memory(engine, out);
    out.size("maxmemory", engine.config().maxmemory as usize);
    out.add("maxmemory_policy", engine.config().maxmemory_policy.name());
    out.add("mem_cluster_links", node.cluster.as_ref().map_or(0, |member| member.bus.memory_bytes()));
    out.add("mem_fragmentation_ratio", format_args!("{:.2}", account.fragmentation()));
    out.add("mem_fragmentation_bytes", resident as i64 - used as i64);
    out.add("mem_not_counted_for_evict", engine.buffered_bytes());
    buffers(engine, node, out);
    out.add("mem_replication_backlog", backlog);
    out.add("mem_total_replication_buffers", backlog + replicas);
    out.add("mem_clients_slaves", replicas);
    out.add("mem_clients_normal", clients);
    out.add("mem_allocator", allocator::NAME);
    out.add("active_defrag_running", node.defrag.percent);
}

/// What waits for readers, beside the limits on it.
fn buffers(engine: &Engine, node: &Node, out: &mut Fields) {
    let config = engine.config();
    out.add("mem_aof_buffer", node.disk.aof().unwritten_bytes(engine.log()));
    out.add("mem_snapshot_buffers", node.snapshots().map(SnapshotJob::held_bytes).sum::<usize>());
    out.add("mem_slot_move_buffers", node.cluster.as_ref().map_or(0, |member| member.moves.held_bytes()));
    out.add("aof_buffer_limit", keyfleet_disk::aof::MAX_UNWRITTEN_BYTES);
    out.add("snapshot_buffer_limit", engine.buffer_limit_bytes(config.snapshot_buffer_limit));
    out.add("slot_move_buffer_limit", engine.buffer_limit_bytes(config.slot_move_buffer_limit));
    out.add("replica_buffer_limit", config.client_output_buffer_limit[ClientClass::Replica as usize].hard_bytes);
    out.add("buffer_limit_overflows", engine.memory().overflow_count);
    out.add("buffer_limit_waits", engine.memory().throttle.wait_count);
}

fn stats(engine: &Engine, node: &Node, out: &mut Fields) {
    let net = &node.net.counters;
    let syncs = &node.replicator.protocol.counters;
    let vitals = &node.vitals;
    engine_info::stats(engine, out);
    out.add("total_connections_received", net.accepted);
    out.add("instantaneous_ops_per_sec", vitals.per_second(Rate::Commands) as u64);
    out.add("total_net_input_bytes", net.bytes_in + net.replication_bytes_in);
    out.add("total_net_output_bytes", net.bytes_out + net.replication_bytes_out);
    out.add("total_net_repl_input_bytes", net.replication_bytes_in);
    out.add("total_net_repl_output_bytes", net.replication_bytes_out);
    for (name, rate) in [
        ("instantaneous_input_kbps", Rate::BytesIn),
        ("instantaneous_output_kbps", Rate::BytesOut),
        ("instantaneous_input_repl_kbps", Rate::ReplicationBytesIn),
        ("instantaneous_output_repl_kbps", Rate::ReplicationBytesOut),
    ] {
        out.add(name, format_args!("{:.2}", vitals.per_second(rate) / 1024.0));
    }
    out.add("rejected_connections", net.rejected);
    out.add("sync_full", syncs.full);
    out.add("sync_partial_ok", syncs.partial);
    out.add("sync_partial_err", syncs.partial_refused);
    out.add("evicted_clients", net.evicted);
    out.add("migrate_cached_sockets", node.migrations.cached_count.load(std::sync::atomic::Ordering::Relaxed));
    out.add("active_defrag_hits", node.defrag.counters.moved);
    out.add("active_defrag_misses", node.defrag.counters.passed);
    out.add("total_active_defrag_time", node.defrag.counters.time.as_millis());
    out.add("latest_fork_usec", 0);
    out.add("total_forks", 0);
    out.add("total_reads_processed", net.reads);
    out.add("total_writes_processed", net.writes);
    let is_threaded = u64::from(engine.config().io_threads > 1);
    out.add("io_threaded_reads_processed", net.reads * is_threaded);
    out.add("io_threaded_writes_processed", net.writes * is_threaded);
    out.add("client_query_buffer_limit_disconnections", net.closed_for_input);
    out.add("eventloop_cycles", vitals.turns);
    out.add("eventloop_duration_sum", vitals.busy_time.as_micros());
    let turns = vitals.per_second(Rate::Turns);
    out.add("instantaneous_eventloop_cycles_per_sec", turns as u64);
    out.add("instantaneous_eventloop_duration_usec", (vitals.per_second(Rate::BusyMicros) / turns.max(1.0)) as u64);
}

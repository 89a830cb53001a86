//! INFO memory and keyspace.

use keyfleet_config::{Choice, ClientClass};
use keyfleet_disk::SnapshotJob;
use keyfleet_engine::Engine;
use keyfleet_engine::data::limit_bytes;
use keyfleet_engine::scripts::Scripts;
use keyfleet_resp::Fields;

use crate::admin::memory::Account;
use crate::allocator;
use crate::cluster::Member;
use crate::node::Node;

fn human(bytes: usize) -> String {
    match bytes.checked_ilog2().unwrap_or(0) / 10 {
        0 => format!("{bytes}B"),
        power => format!(
            "{:.2}{}",
            bytes as f64 / 1024_f64.powi(power as i32),
            ["K", "M", "G", "T", "P", "E"][power as usize - 1]
        ),
    }
}

fn add_size(out: &mut Fields, name: &str, bytes: usize) {
    out.add(name, bytes);
    out.add(&format!("{name}_human"), human(bytes));
}

pub fn memory(engine: &Engine, node: &Node, out: &mut Fields) {
    let account = Account::take(engine, node);
    let Account { used, resident, peak, startup, backlog, replicas, clients, .. } = account;
    let system = rustix::system::sysinfo();
    add_size(out, "used_memory", used);
    add_size(out, "used_memory_rss", resident);
    add_size(out, "used_memory_peak", peak);
    out.add("used_memory_peak_perc", format_args!("{:.2}%", account.peak_percent()));
    out.add("used_memory_overhead", account.overhead());
    out.add("used_memory_startup", startup);
    out.add("used_memory_dataset", account.dataset());
    out.add("used_memory_dataset_perc", format_args!("{:.2}%", account.dataset_percent()));
    out.add("allocator_allocated", used);
    add_size(out, "total_system_memory", system.totalram as usize * system.mem_unit as usize);
    scripts(&engine.scripts, out);
    add_size(out, "maxmemory", engine.config.maxmemory as usize);
    out.add("maxmemory_policy", engine.config.maxmemory_policy.name());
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
    out.add("lazyfree_pending_objects", engine.data.reaper.pending());
    out.add("lazyfreed_objects", engine.data.reaper.freed());
}

/// What waits for readers, beside the limits on it.
fn buffers(engine: &Engine, node: &Node, out: &mut Fields) {
    let config = &engine.config;
    out.add("mem_aof_buffer", node.disk.aof().unwritten_bytes(engine.log()));
    out.add("mem_snapshot_buffers", node.snapshots().map(SnapshotJob::held_bytes).sum::<usize>());
    out.add("mem_slot_move_buffers", node.cluster.as_ref().map_or(0, Member::move_buffer_bytes));
    out.add("aof_buffer_limit", keyfleet_disk::aof::MAX_UNWRITTEN_BYTES);
    out.add("snapshot_buffer_limit", limit_bytes(config.snapshot_buffer_limit, engine));
    out.add("slot_move_buffer_limit", limit_bytes(config.slot_move_buffer_limit, engine));
    out.add("replica_buffer_limit", config.client_output_buffer_limit[ClientClass::Replica as usize].hard_bytes);
    out.add("buffer_limit_overflows", engine.memory.overflow_count);
    out.add("buffer_limit_waits", engine.memory.throttle.wait_count);
}

fn scripts(Scripts { cache, libraries, .. }: &Scripts, out: &mut Fields) {
    add_size(out, "used_memory_lua", cache.vm_bytes());
    out.add("used_memory_vm_eval", cache.vm_bytes());
    out.add("used_memory_scripts_eval", cache.overhead_bytes());
    out.add("number_of_cached_scripts", cache.script_count());
    out.add("number_of_functions", libraries.function_count());
    out.add("number_of_libraries", libraries.library_count());
    out.add("used_memory_vm_functions", libraries.vm_bytes());
    add_size(out, "used_memory_vm_total", cache.vm_bytes() + libraries.vm_bytes());
    out.add("used_memory_functions", libraries.overhead_bytes());
    add_size(out, "used_memory_scripts", cache.overhead_bytes() + libraries.overhead_bytes());
}

pub fn keyspace(engine: &Engine, _: &Node, out: &mut Fields) {
    for (index, db) in engine.data.keyspace.databases().iter().enumerate().filter(|(_, db)| !db.is_empty()) {
        let mean_ttl = db.mean_expiry_ms().map_or(0, |at_ms| at_ms.saturating_sub(engine.clock.now_ms()).max(0));
        out.add(
            &format!("db{index}"),
            format_args!("keys={},expires={},avg_ttl={mean_ttl}", db.len(), db.volatile_len()),
        );
    }
}

//! What redis_exporter calls the fields of INFO and CLUSTER INFO that are plain numbers.

use super::page::Kind;

const GAUGES: &str = "\
    active_defrag_running aof_buffer_length aof_enabled aof_last_bgrewrite_status aof_last_write_status \
    aof_rewrite_in_progress aof_rewrite_scheduled async_loading blocked_clients clients_in_timeout_table \
    configured_hz connected_clients connected_slaves hz instantaneous_eventloop_cycles_per_sec \
    instantaneous_eventloop_duration_usec io_threads_active lazyfree_pending_objects lazyfreed_objects \
    master_repl_offset mem_clients_normal mem_clients_slaves mem_fragmentation_bytes mem_fragmentation_ratio \
    number_of_cached_scripts number_of_functions number_of_libraries process_id pubsub_channels pubsub_clients \
    pubsub_patterns pubsubshard_channels rdb_bgsave_in_progress rdb_changes_since_last_save rdb_last_bgsave_status \
    repl_backlog_first_byte_offset replicas_waiting_psync second_repl_offset sentinel_masters \
    sentinel_running_scripts sentinel_scripts_queue_length sentinel_simulate_failure_flags sentinel_tilt \
    slave_priority total_blocking_keys total_blocking_keys_on_nokey total_watched_keys tracking_clients \
    tracking_total_items tracking_total_keys tracking_total_prefixes uptime_in_seconds watching_clients";
const COUNTERS: &str = "\
    io_threaded_reads_processed io_threaded_writes_processed total_error_replies total_reads_processed \
    total_writes_processed unexpected_error_replies";

const RENAMED_GAUGES: &[(&str, &str)] = &[
    ("active_defrag_hits", "defrag_hits"),
    ("active_defrag_misses", "defrag_misses"),
    ("allocator_allocated", "allocator_allocated_bytes"),
    ("aof_base_size", "aof_base_size_bytes"),
    ("aof_current_rewrite_time_sec", "aof_current_rewrite_duration_sec"),
    ("aof_current_size", "aof_current_size_bytes"),
    ("aof_last_rewrite_time_sec", "aof_last_rewrite_duration_sec"),
    ("client_recent_max_input_buffer", "client_recent_max_input_buffer_bytes"),
    ("client_recent_max_output_buffer", "client_recent_max_output_buffer_bytes"),
    ("cluster_stats_messages_received", "cluster_messages_received_total"),
    ("cluster_stats_messages_sent", "cluster_messages_sent_total"),
    ("current_eviction_exceeded_time", "current_eviction_exceeded_time_ms"),
    ("latest_fork_usec", "latest_fork_seconds"),
    ("loading", "loading_dump_file"),
    ("maxclients", "max_clients"),
    ("maxmemory", "memory_max_bytes"),
    ("mem_cluster_links", "mem_cluster_links_bytes"),
    ("mem_not_counted_for_evict", "mem_not_counted_for_eviction_bytes"),
    ("mem_replication_backlog", "mem_replication_backlog_bytes"),
    ("mem_total_replication_buffers", "mem_total_replication_buffers_bytes"),
    ("migrate_cached_sockets", "migrate_cached_sockets_total"),
    ("rdb_current_bgsave_time_sec", "rdb_current_bgsave_duration_sec"),
    ("rdb_last_bgsave_time_sec", "rdb_last_bgsave_duration_sec"),
    ("rdb_last_load_keys_expired", "rdb_last_load_expired_keys"),
    ("rdb_last_load_keys_loaded", "rdb_last_load_loaded_keys"),
    ("rdb_last_save_time", "rdb_last_save_timestamp_seconds"),
    ("rdb_saves", "rdb_saves_total"),
    ("repl_backlog_active", "repl_backlog_is_active"),
    ("repl_backlog_histlen", "repl_backlog_history_bytes"),
    ("repl_backlog_size", "replication_backlog_bytes"),
    ("sync_full", "replica_resyncs_full"),
    ("sync_partial_err", "replica_partial_resync_denied"),
    ("sync_partial_ok", "replica_partial_resync_accepted"),
    ("used_memory", "memory_used_bytes"),
    ("used_memory_dataset", "memory_used_dataset_bytes"),
    ("used_memory_functions", "memory_used_functions_bytes"),
    ("used_memory_lua", "memory_used_lua_bytes"),
    ("used_memory_overhead", "memory_used_overhead_bytes"),
    ("used_memory_peak", "memory_used_peak_bytes"),
    ("used_memory_rss", "memory_used_rss_bytes"),
    ("used_memory_scripts", "memory_used_scripts_bytes"),
    ("used_memory_scripts_eval", "memory_used_scripts_eval_bytes"),
    ("used_memory_startup", "memory_used_startup_bytes"),
    ("used_memory_vm_eval", "memory_used_vm_eval_bytes"),
    ("used_memory_vm_functions", "memory_used_vm_functions_bytes"),
    ("used_memory_vm_total", "memory_used_vm_total"),
];

const RENAMED_COUNTERS: &[(&str, &str)] = &[
    ("acl_access_denied_auth", "acl_access_denied_auth_total"),
    ("acl_access_denied_channel", "acl_access_denied_channel_total"),
    ("acl_access_denied_cmd", "acl_access_denied_cmd_total"),
    ("acl_access_denied_key", "acl_access_denied_key_total"),
    ("client_output_buffer_limit_disconnections", "client_output_buffer_limit_disconnections_total"),
    ("client_query_buffer_limit_disconnections", "client_query_buffer_limit_disconnections_total"),
    ("eventloop_cycles", "eventloop_cycles_total"),
    ("eventloop_duration_cmd_sum", "eventloop_duration_cmd_sum_usec_total"),
    ("eventloop_duration_sum", "eventloop_duration_sum_usec_total"),
    ("evicted_clients", "evicted_clients_total"),
    ("evicted_keys", "evicted_keys_total"),
    ("evicted_scripts", "evicted_scripts_total"),
    ("expire_cycle_cpu_milliseconds", "expire_cycle_cpu_time_ms_total"),
    ("expired_keys", "expired_keys_total"),
    ("expired_subkeys", "expired_subkeys_total"),
    ("expired_time_cap_reached_count", "expired_time_cap_reached_total"),
    ("keyspace_hits", "keyspace_hits_total"),
    ("keyspace_misses", "keyspace_misses_total"),
    ("rejected_connections", "rejected_connections_total"),
    ("total_commands_processed", "commands_processed_total"),
    ("total_connections_received", "connections_received_total"),
    ("total_eviction_exceeded_time", "eviction_exceeded_time_ms_total"),
    ("total_net_input_bytes", "net_input_bytes_total"),
    ("total_net_output_bytes", "net_output_bytes_total"),
    ("total_net_repl_input_bytes", "net_repl_input_bytes_total"),
    ("total_net_repl_output_bytes", "net_repl_output_bytes_total"),
    ("used_cpu_sys", "cpu_sys_seconds_total"),
    ("used_cpu_sys_children", "cpu_sys_children_seconds_total"),
    ("used_cpu_sys_main_thread", "cpu_sys_main_thread_seconds_total"),
    ("used_cpu_user", "cpu_user_seconds_total"),
    ("used_cpu_user_children", "cpu_user_children_seconds_total"),
    ("used_cpu_user_main_thread", "cpu_user_main_thread_seconds_total"),
];

/// The metric's name, without `redis_`.
pub fn of_field(field: &str) -> Option<(String, Kind)> {
    for (kind, unchanged, renamed) in
        [(Kind::Gauge, GAUGES, RENAMED_GAUGES), (Kind::Counter, COUNTERS, RENAMED_COUNTERS)]
    {
        let mut known = unchanged.split(' ').map(|name| (name, name)).chain(renamed.iter().copied());
        if let Some((_, name)) = known.find(|(known, _)| *known == field) {
            return Some((name.into(), kind));
        }
    }
    field.starts_with("cluster_").then(|| (field.replace('-', "_"), Kind::Gauge))
}

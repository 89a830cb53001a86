//! Every directive that has an effect. A doc comment here is its entry in the reference.

use std::collections::BTreeMap;
use std::path::PathBuf;

use crate::choices::*;
use crate::directive::{Directive, Traits, directives};
use crate::events::{EventLetters, Events};
use crate::kinds::*;
use crate::lists::*;

pub(crate) const INT: i128 = i32::MAX as i128;
pub(crate) const LONG: i128 = i64::MAX as i128;
const PORT: Int = Int(0..=65535);
const MIB: i128 = 1 << 20;

directives! {
    // Process
    /// Leave the terminal and run in the background.
    "daemonize" => daemonize: bool = "no", YesNo, FIXED;
    /// Tell systemd when the node is ready and when it stops.
    "supervised" => supervised: Supervision = "no", OneOf, FIXED;
    /// Write the process id here.
    "pidfile" => pidfile: PathBuf = "", Text, FIXED;
    /// Log here; empty means standard output.
    "logfile" => logfile: PathBuf = "", Text, FIXED;
    /// The least important messages that are logged.
    "loglevel" => loglevel: LogLevel = "notice", OneOf;
    /// How many threads serve clients. One runs commands, and the others, if any, read, parse, encrypt and write.
    "io-threads" => io_threads: usize = "1", Int(1..=256), FIXED;
    /// How many times a second background work runs; kept between 1 and 500.
    "hz" => hz: u32 = "10", Int(0..=INT);
    /// Set the kernel's out-of-memory score: `relative` to the one at start, which `yes` also means, or `absolute`.
    "oom-score-adj" => oom_score_adj: OomAdjustment = "no", OneOf;
    /// That score for a primary, a replica, and a forked child, which there never is.
    "oom-score-adj-values" => oom_score_adj_values: [i32; 3] = "0 200 800", OomScores, WORDS;
    /// The number of databases.
    "databases" => databases: usize = "16", Int(1..=65536), FIXED;
    /// The most seconds that a shutdown waits for replicas to catch up.
    "shutdown-timeout" => shutdown_timeout: u64 = "10", Int(0..=INT);
    /// The options of the SHUTDOWN that SIGTERM causes.
    "shutdown-on-sigterm" => shutdown_on_sigterm: ShutdownFlags = "default", ShutdownWords, WORDS;
    /// The options of the SHUTDOWN that SIGINT causes.
    "shutdown-on-sigint" => shutdown_on_sigint: ShutdownFlags = "default", ShutdownWords, WORDS;

    // Network
    /// The TCP port for clients; 0 for none.
    "port" => port: u16 = "6379", PORT;
    /// The addresses to listen on. One that starts with `-` may be missing.
    "bind" => bind: Vec<String> = "* -::*", BindAddresses, WORDS;
    /// The source address of links that the node opens.
    "bind-source-addr" => bind_source_addr: String = "", ADDRESS;
    /// Keyfleet only: the port of `/healthz`, `/readyz` and `/metrics`; 0 for none.
    "http-port" => http_port: u16 = "0", PORT, FIXED;
    /// Also listen on this Unix socket.
    "unixsocket" => unixsocket: PathBuf = "", Text, FIXED;
    /// The Unix socket's permissions, in octal.
    "unixsocketperm" => unixsocketperm: u32 = "0", FileMode, FIXED;
    /// The Unix socket's group, by its name in /etc/group.
    "unixsocketgroup" => unixsocketgroup: Vec<u8> = "", Text, FIXED;
    /// The length of the queue of connections not yet accepted.
    "tcp-backlog" => tcp_backlog: i32 = "511", Int(0..=INT), FIXED;
    /// Seconds of silence before TCP probes a client; 0 for never.
    "tcp-keepalive" => tcp_keepalive: u64 = "300", Int(0..=INT);
    /// Close a client that is idle for this many seconds; 0 for never.
    "timeout" => timeout: u64 = "0", Int(0..=INT);
    /// The most clients at once.
    "maxclients" => maxclients: usize = "10000", Int(1..=u32::MAX as i128);
    /// The longest string in a request or a value.
    "proto-max-bulk-len" => proto_max_bulk_len: usize = "512mb", Memory(MIB..=LONG);
    /// The most bytes of a client's requests that may wait to be run.
    "client-query-buffer-limit" => client_query_buffer_limit: usize = "1gb", Memory(MIB..=LONG);
    /// For a class of client: the hard size, soft size and soft seconds of its unsent replies.
    "client-output-buffer-limit" => client_output_buffer_limit: [OutputLimit; 3] =
        "normal 0 0 0 slave 256mb 64mb 60 pubsub 32mb 8mb 60", OutputLimits, WORDS;
    /// Close the largest clients when all together use more than this, or this share of `maxmemory`.
    "maxmemory-clients" => maxmemory_clients: ClientMemory = "0", MemoryOrPercent;

    // TLS
    /// The TLS port for clients; 0 for none.
    "tls-port" => tls_port: u16 = "0", PORT;
    /// A replica reaches its primary over TLS.
    "tls-replication" => tls_replication: bool = "no", YesNo;
    /// The cluster bus and MIGRATE use TLS.
    "tls-cluster" => tls_cluster: bool = "no", YesNo;
    /// The node's certificate in PEM form, followed by any intermediate ones.
    "tls-cert-file" => tls_cert_file: PathBuf = "", Text;
    /// Its private key.
    "tls-key-file" => tls_key_file: PathBuf = "", Text;
    /// Another certificate, for the links that the node opens.
    "tls-client-cert-file" => tls_client_cert_file: PathBuf = "", Text;
    /// Its private key.
    "tls-client-key-file" => tls_client_key_file: PathBuf = "", Text;
    /// The authorities whose certificates are trusted, in PEM form.
    "tls-ca-cert-file" => tls_ca_cert_file: PathBuf = "", Text;
    /// A folder of such files.
    "tls-ca-cert-dir" => tls_ca_cert_dir: PathBuf = "", Text;
    /// Whether a client needs a certificate: `yes`, `no` or `optional`.
    "tls-auth-clients" => tls_auth_clients: ClientCertificates = "yes", OneOf;
    /// `TLSv1.2`, `TLSv1.3`, or both, which empty also means.
    "tls-protocols" => tls_protocols: Vec<u8> = "", Text;
    /// The ciphers of TLS 1.2, as an OpenSSL cipher list.
    "tls-ciphers" => tls_ciphers: Vec<u8> = "", Text;
    /// The cipher suites of TLS 1.3, separated by colons.
    "tls-ciphersuites" => tls_ciphersuites: Vec<u8> = "", Text;
    /// The node's order of ciphers counts, not the client's.
    "tls-prefer-server-ciphers" => tls_prefer_server_ciphers: bool = "no", YesNo;
    /// Let clients resume their sessions.
    "tls-session-caching" => tls_session_caching: bool = "yes", YesNo;
    /// The most sessions that are remembered; 0 for about a million.
    "tls-session-cache-size" => tls_session_cache_size: usize = "20480", Int(0..=INT);
    /// The seconds for which a session is remembered.
    "tls-session-cache-timeout" => tls_session_cache_timeout: u64 = "300", Int(0..=INT);
    /// The most TLS clients that are accepted between two rounds of serving the others.
    "max-new-tls-connections-per-cycle" => max_new_tls_connections_per_cycle: usize = "1", Int(1..=1000);

    // Access
    /// Without a password, serve only loopback and the Unix socket.
    "protected-mode" => protected_mode: bool = "yes", YesNo;
    /// The default user's password.
    "requirepass" => requirepass: Vec<u8> = "", Text, SECRET;
    /// Keyfleet only: a file that holds `requirepass`. One final line break is dropped.
    "requirepass-file" => requirepass_file: PathBuf = "", Text, FIXED;
    /// A file of users, for ACL LOAD and ACL SAVE.
    "aclfile" => aclfile: PathBuf = "", Text, FIXED;
    /// The most entries in ACL LOG.
    "acllog-max-len" => acllog_max_len: usize = "128", Int(0..=LONG);
    /// The channels that a new user may use.
    "acl-pubsub-default" => acl_pubsub_default: ChannelDefault = "resetchannels", OneOf;
    /// Who may run DEBUG.
    "enable-debug-command" => enable_debug_command: Permission = "no", OneOf, FIXED;
    /// Who may change `dir` and `dbfilename`.
    "enable-protected-configs" => enable_protected_configs: Permission = "no", OneOf, FIXED;

    // Memory
    /// Evict keys or refuse writes above this much memory; 0 for no limit.
    "maxmemory" => maxmemory: u64 = "0", Memory(0..=u64::MAX as i128);
    /// Which keys are evicted.
    "maxmemory-policy" => maxmemory_policy: EvictionPolicy = "noeviction", OneOf;
    /// How many keys are compared for each eviction.
    "maxmemory-samples" => maxmemory_samples: usize = "5", Int(1..=64);
    /// How long eviction may hold up a command, from 0 to 100 (no limit).
    "maxmemory-eviction-tenacity" => maxmemory_eviction_tenacity: u32 = "10", Int(0..=100);
    /// Move data out of sparse pages of memory, and give those back to the system.
    "activedefrag" => activedefrag: bool = "no", YesNo;
    /// It starts only when so many bytes are resident but unused.
    "active-defrag-ignore-bytes" => active_defrag_ignore_bytes: u64 = "104857600", Memory(1..=LONG);
    /// And when they are this percentage of the used memory.
    "active-defrag-threshold-lower" => active_defrag_threshold_lower: u32 = "10", Int(0..=1000);
    /// The percentage from which it makes its greatest effort.
    "active-defrag-threshold-upper" => active_defrag_threshold_upper: u32 = "100", Int(0..=1000);
    /// Its least effort, as a percentage of the executor's time.
    "active-defrag-cycle-min" => active_defrag_cycle_min: u32 = "1", Int(1..=99);
    /// Its greatest effort.
    "active-defrag-cycle-max" => active_defrag_cycle_max: u32 = "25", Int(1..=99);
    /// For how many microseconds it holds up clients at a time.
    "active-defrag-cycle-us" => active_defrag_cycle_us: u64 = "500", Int(0..=100_000);
    /// A replica leaves eviction to its primary.
    "replica-ignore-maxmemory" | "slave-ignore-maxmemory" => replica_ignore_maxmemory: bool = "yes", YesNo;
    /// How slowly the LFU counter rises.
    "lfu-log-factor" => lfu_log_factor: u32 = "10", Int(0..=INT);
    /// The minutes after which an unused key's LFU counter falls by one.
    "lfu-decay-time" => lfu_decay_time: u32 = "1", Int(0..=INT);
    /// How much time goes to removing expired keys, from 1 to 10.
    "active-expire-effort" => active_expire_effort: u32 = "1", Int(1..=10);
    /// An expiry is replicated as UNLINK, not DEL. Here a large value is freed in the background either way.
    "lazyfree-lazy-expire" => lazyfree_lazy_expire: bool = "yes", YesNo;
    /// The same for an eviction.
    "lazyfree-lazy-eviction" => lazyfree_lazy_eviction: bool = "yes", YesNo;
    /// The same for a key that a command deletes in passing.
    "lazyfree-lazy-server-del" => lazyfree_lazy_server_del: bool = "yes", YesNo;
    /// A FLUSHDB or FLUSHALL without an option frees memory in the background.
    "lazyfree-lazy-user-flush" => lazyfree_lazy_user_flush: bool = "no", YesNo;

    // Encodings
    /// The most fields in a packed hash.
    "hash-max-listpack-entries" | "hash-max-ziplist-entries" => hash_max_listpack_entries: usize = "512", Int(0..=LONG);
    /// The longest field or value in a packed hash.
    "hash-max-listpack-value" | "hash-max-ziplist-value" => hash_max_listpack_value: usize = "64", Memory(0..=LONG);
    /// The size of a list's blocks: a number of elements, or -1 to -5 for 4 to 64 KiB.
    "list-max-listpack-size" | "list-max-ziplist-size" => list_max_listpack_size: i32 = "-2", Int(-INT - 1..=INT);
    /// The most members in a packed set of integers.
    "set-max-intset-entries" => set_max_intset_entries: usize = "512", Int(0..=LONG);
    /// The most members in a packed set.
    "set-max-listpack-entries" => set_max_listpack_entries: usize = "128", Int(0..=LONG);
    /// The longest member in a packed set.
    "set-max-listpack-value" => set_max_listpack_value: usize = "64", Int(0..=LONG);
    /// The most members in a packed sorted set.
    "zset-max-listpack-entries" | "zset-max-ziplist-entries" => zset_max_listpack_entries: usize = "128", Int(0..=LONG);
    /// The longest member in a packed sorted set.
    "zset-max-listpack-value" | "zset-max-ziplist-value" => zset_max_listpack_value: usize = "64", Memory(0..=LONG);
    /// The most entries in a block of a stream; 0 for no limit.
    "stream-node-max-entries" => stream_node_max_entries: usize = "100", Int(0..=LONG);
    /// The most bytes in a block of a stream; 0 for no limit.
    "stream-node-max-bytes" => stream_node_max_bytes: usize = "4096", Memory(0..=LONG);
    /// The size at which a HyperLogLog takes its dense form.
    "hll-sparse-max-bytes" => hll_sparse_max_bytes: usize = "3000", Memory(0..=LONG);

    // Programs, messages and diagnostics
    /// The milliseconds after which a running script makes the node answer BUSY.
    "busy-reply-threshold" | "lua-time-limit" => busy_reply_threshold: u64 = "5000", Int(0..=LONG);
    /// The most memory for each of the two Lua interpreters, that of scripts and that of functions.
    "script-memory-limit" => script_memory_limit: usize = "1gb", Memory(MIB..=2048 * MIB);
    /// The seconds without a command after which a session of the Lua debugger ends.
    "script-debug-timeout" => script_debug_timeout: u64 = "300", Int(1..=86_400);
    /// The classes of keyspace event that are published.
    "notify-keyspace-events" => notify_keyspace_events: Events = "", EventLetters;
    /// The most keys remembered for client-side caching; 0 for no limit.
    "tracking-table-max-keys" => tracking_table_max_keys: usize = "1000000", Int(0..=LONG);
    /// The microseconds from which a command enters SLOWLOG; negative for never.
    "slowlog-log-slower-than" | "commandlog-execution-slower-than" => slowlog_log_slower_than: i64 = "10000", Int(-1..=LONG);
    /// The most entries in SLOWLOG.
    "slowlog-max-len" | "commandlog-slow-execution-max-len" => slowlog_max_len: usize = "128", Int(0..=LONG);
    /// The bytes of arguments from which a request enters COMMANDLOG; negative for never.
    "commandlog-request-larger-than" => commandlog_request_larger_than: i64 = "1048576", Int(-1..=LONG);
    /// The most large requests in COMMANDLOG.
    "commandlog-large-request-max-len" => commandlog_large_request_max_len: usize = "128", Int(0..=LONG);
    /// The bytes from which a reply enters COMMANDLOG; negative for never.
    "commandlog-reply-larger-than" => commandlog_reply_larger_than: i64 = "1048576", Int(-1..=LONG);
    /// The most large replies in COMMANDLOG.
    "commandlog-large-reply-max-len" => commandlog_large_reply_max_len: usize = "128", Int(0..=LONG);
    /// The milliseconds from which an event enters LATENCY's history; 0 for never.
    "latency-monitor-threshold" => latency_monitor_threshold: u64 = "0", Int(0..=LONG);
    /// Keep a latency histogram for each command.
    "latency-tracking" => latency_tracking: bool = "yes", YesNo;
    /// The percentiles that INFO latencystats shows.
    "latency-tracking-info-percentiles" => latency_tracking_info_percentiles: Vec<f64> = "50 99 99.9", Percentiles, WORDS;

    // Snapshots
    /// The folder of all files that the node writes.
    "dir" => dir: PathBuf = ".", Text, PROTECTED;
    /// The name of the RDB file.
    "dbfilename" => dbfilename: PathBuf = "dump.rdb", FileName("dbfilename"), PROTECTED;
    /// Pairs of seconds and changes after which the data is saved. With any, a shutdown saves too.
    "save" => save: Vec<SaveRule> = "3600 1 300 100 60 10000", SaveRules, WORDS;
    /// Refuse writes while `save` rules are set and the last save failed.
    "stop-writes-on-bgsave-error" => stop_writes_on_bgsave_error: bool = "yes", YesNo;
    /// Keyfleet only: the most old data that a save, rewrite or full sync may hold; 0 for a tenth of the data plus 16 MB.
    "snapshot-buffer-limit" => snapshot_buffer_limit: usize = "0", Memory(0..=LONG);
    /// Compress strings in RDB files and DUMP payloads.
    "rdbcompression" => rdbcompression: bool = "yes", YesNo;
    /// End RDB files with a checksum.
    "rdbchecksum" => rdbchecksum: bool = "yes", YesNo, FIXED;
    /// The microseconds that a snapshot rests after each key, to rehearse a slow save. A running BGSAVE follows a change.
    "rdb-key-save-delay" => rdb_key_save_delay: i32 = "0", Int(-INT..=INT), HIDDEN;
    /// The same for a load. For either, a negative number rests 1 microsecond after so many keys.
    "key-load-delay" => key_load_delay: i32 = "0", Int(-INT..=INT), HIDDEN;

    // Append-only file
    /// Log every write to disk.
    "appendonly" => appendonly: bool = "no", YesNo;
    /// When the AOF is made durable.
    "appendfsync" => appendfsync: FsyncPolicy = "everysec", OneOf;
    /// The start of the AOF's file names.
    "appendfilename" => appendfilename: PathBuf = "appendonly.aof", FileName("appendfilename"), FIXED;
    /// The folder of the AOF's files, inside `dir`.
    "appenddirname" => appenddirname: PathBuf = "appendonlydir", FileName("appenddirname"), FIXED;
    /// Trim a torn tail of the AOF at start, rather than refuse to start.
    "aof-load-truncated" => aof_load_truncated: bool = "yes", YesNo;
    /// Note the time in the AOF each second, so that `check-aof` can cut it back to a moment.
    "aof-timestamp-enabled" => aof_timestamp_enabled: bool = "no", YesNo;
    /// Rewrite the AOF when it has grown by this share; 0 for never.
    "auto-aof-rewrite-percentage" => auto_aof_rewrite_percentage: u64 = "100", Int(0..=INT);
    /// The smallest AOF that is rewritten for its growth.
    "auto-aof-rewrite-min-size" => auto_aof_rewrite_min_size: u64 = "64mb", Memory(0..=LONG);

    // Replication
    /// Start as a replica of this host and port.
    "replicaof" | "slaveof" => replicaof: Option<Endpoint> = "", Primary, WORDS, FIXED;
    /// The password with which a replica logs in to its primary.
    "masterauth" | "primaryauth" => masterauth: Vec<u8> = "", Text, SECRET;
    /// Keyfleet only: a file that holds `masterauth`. One final line break is dropped.
    "masterauth-file" => masterauth_file: PathBuf = "", Text, FIXED;
    /// The user as whom a replica logs in to its primary.
    "masteruser" | "primaryuser" => masteruser: Vec<u8> = "", Text, SECRET;
    /// A replica refuses writes from clients.
    "replica-read-only" | "slave-read-only" => replica_read_only: bool = "yes", YesNo;
    /// A replica answers reads while its link is down.
    "replica-serve-stale-data" | "slave-serve-stale-data" => replica_serve_stale_data: bool = "yes", YesNo;
    /// Sentinel promotes replicas with a lower number first, and never one with 0.
    "replica-priority" | "slave-priority" => replica_priority: u32 = "100", Int(0..=INT);
    /// Sentinel shows this replica to clients.
    "replica-announced" => replica_announced: bool = "yes", YesNo;
    /// The address that a replica gives its primary.
    "replica-announce-ip" | "slave-announce-ip" => replica_announce_ip: String = "", ADDRESS;
    /// The port that a replica gives its primary.
    "replica-announce-port" | "slave-announce-port" => replica_announce_port: u16 = "0", PORT;
    /// The most recent writes that are kept for a partial resync.
    "repl-backlog-size" => repl_backlog_size: usize = "1mb", Memory(1..=LONG);
    /// The seconds without a replica after which a primary frees its backlog; 0 for never.
    "repl-backlog-ttl" => repl_backlog_ttl: u64 = "3600", Int(0..=LONG);
    /// Send a full sync straight to the replicas, rather than through the RDB file.
    "repl-diskless-sync" => repl_diskless_sync: bool = "yes", YesNo;
    /// The seconds that a diskless sync waits for more replicas.
    "repl-diskless-sync-delay" => repl_diskless_sync_delay: u64 = "5", Int(0..=INT);
    /// Stop that wait when this many replicas are there; 0 for no such number.
    "repl-diskless-sync-max-replicas" => repl_diskless_sync_max_replicas: usize = "0", Int(0..=INT);
    /// Whether a replica loads a full sync straight from the socket. `swapdb` keeps the old data until the new is whole.
    "repl-diskless-load" => repl_diskless_load: DisklessLoad = "disabled", OneOf;
    /// The seconds between a primary's pings to its replicas.
    "repl-ping-replica-period" | "repl-ping-slave-period" => repl_ping_replica_period: u64 = "10", Int(1..=INT);
    /// The seconds of silence after which a replication link is closed.
    "repl-timeout" => repl_timeout: u64 = "60", Int(1..=INT);
    /// Let TCP gather the replication stream into fewer packets.
    "repl-disable-tcp-nodelay" => repl_disable_tcp_nodelay: bool = "no", YesNo;
    /// Refuse writes with fewer healthy replicas than this.
    "min-replicas-to-write" | "min-slaves-to-write" => min_replicas_to_write: usize = "0", Int(0..=INT);
    /// The most seconds since a healthy replica's last acknowledgement.
    "min-replicas-max-lag" | "min-slaves-max-lag" => min_replicas_max_lag: u64 = "10", Int(0..=INT);
    /// Whether the node stops when a command from its primary or its AOF fails.
    "propagation-error-behavior" => propagation_error_behavior: PropagationErrors = "ignore", OneOf;

    // Cluster
    /// Run as a node of a cluster.
    "cluster-enabled" => cluster_enabled: bool = "no", YesNo, FIXED;
    /// The file in which the node keeps its view of the cluster.
    "cluster-config-file" => cluster_config_file: PathBuf = "nodes.conf", Text, FIXED;
    /// The port of the cluster bus; 0 for 10,000 above `port`, or above `tls-port` under `tls-cluster`.
    "cluster-port" => cluster_port: u16 = "0", PORT, FIXED;
    /// The milliseconds of silence after which a node is suspected.
    "cluster-node-timeout" => cluster_node_timeout: u64 = "15000", Int(0..=LONG);
    /// Serve nothing while any slot has no working owner.
    "cluster-require-full-coverage" => cluster_require_full_coverage: bool = "yes", YesNo;
    /// Serve reads while the cluster is down.
    "cluster-allow-reads-when-down" => cluster_allow_reads_when_down: bool = "no", YesNo;
    /// Serve shard channels while the cluster is down.
    "cluster-allow-pubsubshard-when-down" => cluster_allow_pubsubshard_when_down: bool = "yes", YesNo;
    /// Let a replica move to a primary that has none, and an emptied primary become a replica.
    "cluster-allow-replica-migration" => cluster_allow_replica_migration: bool = "yes", YesNo;
    /// The replicas that a primary keeps when one of them moves away.
    "cluster-migration-barrier" => cluster_migration_barrier: usize = "1", Int(0..=INT);
    /// A replica cut off for more than this many node timeouts does not stand for election; 0 for no limit.
    "cluster-replica-validity-factor" | "cluster-slave-validity-factor" => cluster_replica_validity_factor: u64 = "10", Int(0..=INT);
    /// This replica takes over only by CLUSTER FAILOVER.
    "cluster-replica-no-failover" | "cluster-slave-no-failover" => cluster_replica_no_failover: bool = "no", YesNo;
    /// The address that the node gives others.
    "cluster-announce-ip" => cluster_announce_ip: String = "", ADDRESS;
    /// The client port that the node gives others.
    "cluster-announce-port" => cluster_announce_port: u16 = "0", PORT;
    /// The TLS port that the node gives others.
    "cluster-announce-tls-port" => cluster_announce_tls_port: u16 = "0", PORT;
    /// The bus port that the node gives others.
    "cluster-announce-bus-port" => cluster_announce_bus_port: u16 = "0", PORT;
    /// The hostname that the node gives others.
    "cluster-announce-hostname" => cluster_announce_hostname: String = "", HOSTNAME;
    /// A name for the node in other nodes' logs.
    "cluster-announce-human-nodename" => cluster_announce_human_nodename: String = "", Name("-._:/");
    /// What redirections and CLUSTER SLOTS give clients as a node's address.
    "cluster-preferred-endpoint-type" => cluster_preferred_endpoint_type: EndpointType = "ip", OneOf;
    /// Keyfleet only: words `HOST:PORT=HOST:PORT`. Clients are given the second address in place of a node's own, which is its hostname if it announces one.
    "client-addresses" => client_addresses: BTreeMap<String, Endpoint> = "", AddressPairs, WORDS;
    /// Keyfleet only: a user who is given the nodes' own addresses, whatever `client-addresses` says.
    "client-addresses-except" => client_addresses_except: Vec<u8> = "", Text;
    /// Close a bus link with more than this much unsent; 0 for the built-in limit.
    "cluster-link-sendbuf-limit" => cluster_link_sendbuf_limit: usize = "0", Memory(0..=LONG);
    /// Keyfleet only: the most that all slot moves may hold for their targets; 0 for a tenth of the data plus 16 MB.
    "slot-move-buffer-limit" => slot_move_buffer_limit: usize = "0", Memory(0..=LONG);
    /// Count each slot's processor time and traffic, for CLUSTER SLOT-STATS.
    "cluster-slot-stats-enabled" => cluster_slot_stats_enabled: bool = "no", YesNo;
    /// The milliseconds between pings to each peer; 0 for a pace that suits the cluster's size.
    "cluster-ping-interval" => cluster_ping_interval: u64 = "0", Int(0..=INT);
    /// Keyfleet only: look for a silent peer at the hostname that it announced. `safe-restart` implies it.
    "cluster-resolve-hostnames" => cluster_resolve_hostnames: bool = "no", YesNo;
    /// Keyfleet only: up to four words, of which a peer must prove one before its bus packets count.
    "cluster-secret" => cluster_secret: Vec<u8> = "", Text, SECRET;
    /// Keyfleet only: a file that holds `cluster-secret`.
    "cluster-secret-file" => cluster_secret_file: PathBuf = "", Text, FIXED;
    /// Keyfleet only: a restarted primary yields to a replica that has newer data.
    "safe-restart" => safe_restart: bool = "no", YesNo;
    /// Keyfleet only: fail a peer at once when a majority finds its port refusing connections.
    "fast-failover" => fast_failover: bool = "no", YesNo;
    /// Keyfleet only: on SIGTERM a primary first hands over to its best replica.
    "shutdown-handover" => shutdown_handover: bool = "no", YesNo;

    // Sentinel
    /// Keyfleet only: a name that the servers and sentinels of one deployment share. They refuse all others.
    "deployment-id" => deployment_id: String = "", Name("-._/"), FIXED;
    /// Keyfleet only: a primary that has heard from no replica and no sentinel for this many milliseconds refuses writes.
    "isolation-timeout" => isolation_timeout: u64 = "0", Int(0..=INT);
    /// Keyfleet only: a primary that becomes a replica closes its clients' connections.
    "demotion-closes-clients" => demotion_closes_clients: bool = "no", YesNo;
    /// Keyfleet only: a sentinel keeps what it learns in this file, and never writes its config file.
    "sentinel-state-file" => sentinel_state_file: PathBuf = "", Text, FIXED;
}

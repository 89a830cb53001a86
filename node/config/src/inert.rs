//! Directives that a stock redis.conf has, and that nothing in Keyfleet reads. Their values are
//! still checked and remembered. Those that only tune are accepted; those that would turn a
//! feature on are accepted at their default alone.

use std::path::PathBuf;

use crate::directive::{Directive, Traits};
use crate::directives::{INT, LONG};
use crate::kinds::{Int, Kind, Memory, Text, YesNo};

macro_rules! inert {
    ($($trait:ident $summary:literal { $($name:literal $(| $alias:literal)*: $type:ty = $default:literal, $kind:expr $(, $more:ident)*;)* })*) => {
        pub(crate) static INERT: &[Directive] = &[$($(Directive {
            names: &[$name $(, $alias)*],
            traits: Traits::$trait$(.union(Traits::$more))*,
            default: $default,
            summary: $summary,
            store: |config, text| {
                let value: $type = $kind.parse(text, &Default::default())?;
                config.inert.insert($name, $kind.show(&value));
                Ok(())
            },
            show: |config| config.inert.get($name).cloned().unwrap_or_else(|| $default.into()),
        },)*)*];
    };
}

inert! {
    NO_EFFECT "Tables always grow a bucket at a time." {
        "activerehashing": bool = "yes", YesNo;
    }
    NO_EFFECT "Defragmentation always takes a large value in steps." {
        "active-defrag-max-scan-fields": i64 = "1000", Int(1..=LONG);
    }
    NO_EFFECT "Large values are always freed in the background." {
        "lazyfree-lazy-user-del": bool = "yes", YesNo;
        "replica-lazy-flush" | "slave-lazy-flush": bool = "yes", YesNo;
    }
    NO_EFFECT "There is no fork, no jemalloc and no child process." {
        "jemalloc-bg-thread": bool = "yes", YesNo;
        "disable-thp": bool = "yes", YesNo, FIXED;
        "bgsave_cpulist" | "bgsave-cpulist": Vec<u8> = "", Text, FIXED;
        "aof_rewrite_cpulist" | "aof-rewrite-cpulist": Vec<u8> = "", Text, FIXED;
        "dual-channel-replication-enabled": bool = "no", YesNo;
        "ignore-warnings": Vec<u8> = "", Text, WORDS;
    }
    NO_EFFECT "Files are always synced as they grow, off the executor." {
        "rdb-save-incremental-fsync": bool = "yes", YesNo;
        "aof-rewrite-incremental-fsync": bool = "yes", YesNo;
        "no-appendfsync-on-rewrite": bool = "no", YesNo;
    }
    NO_EFFECT "An AOF's base is always an RDB file." {
        "aof-use-rdb-preamble": bool = "yes", YesNo;
    }
    NO_EFFECT "RDB and RESTORE input is always checked in full." {
        "sanitize-dump-payload": Vec<u8> = "no", Text;
        "rdb-version-check": Vec<u8> = "strict", Text;
    }
    NO_EFFECT "Lists are never compressed in memory." {
        "list-compress-depth": i64 = "0", Int(0..=INT);
    }
    NO_EFFECT "The node shows no logo, keeps its process title, and logs no user data on a crash." {
        "always-show-logo": bool = "no", YesNo, FIXED;
        "set-proc-title": bool = "yes", YesNo, FIXED;
        "proc-title-template": Vec<u8> = "{title} {listen-addr} {server-mode}", Text;
        "crash-log-enabled": bool = "yes", YesNo;
        "crash-memcheck-enabled": bool = "yes", YesNo;
        "hide-user-data-from-log": bool = "yes", YesNo;
        "enable-debug-assert": bool = "no", YesNo, FIXED;
    }
    NO_EFFECT "The event loop sizes its own batches." {
        "dynamic-hz": bool = "yes", YesNo;
        "io-threads-do-reads": bool = "no", YesNo, FIXED;
        "loading-process-events-interval-bytes": u64 = "2097152", Memory(1024..=INT), HIDDEN;
        "prefetch-batch-max-size": i64 = "16", Int(0..=128);
        "max-new-connections-per-cycle": i64 = "10", Int(1..=1000);
    }
    NO_EFFECT "Redis 7.2 has dropped it too." {
        "list-max-ziplist-entries": i64 = "512", Int(0..=LONG), HIDDEN;
        "list-max-ziplist-value": i64 = "64", Int(0..=LONG), HIDDEN;
        "lua-replicate-commands": bool = "yes", YesNo, HIDDEN;
    }
    NO_EFFECT "The node always presents itself as Redis." {
        "extended-redis-compatibility": bool = "no", YesNo;
    }
    NO_EFFECT "Keys are always agreed with elliptic curves." {
        "tls-dh-params-file": Vec<u8> = "", Text;
    }
    NO_EFFECT "An encrypted key is refused." {
        "tls-key-file-pass": Vec<u8> = "", Text, SECRET;
        "tls-client-key-file-pass": Vec<u8> = "", Text, SECRET;
    }
    NO_EFFECT "There are no modules." {
        "enable-module-command": Vec<u8> = "no", Text, FIXED;
    }
    NO_EFFECT "It tunes a feature that cannot be turned on." {
        "rdma-bind": Vec<u8> = "", Text, WORDS;
        "rdma-rx-size": i64 = "1048576", Int(0..=INT);
        "rdma-completion-vector": i64 = "-1", Int(-1..=1024);
        "syslog-ident": Vec<u8> = "redis", Text, FIXED;
        "syslog-facility": Vec<u8> = "local0", Text, FIXED;
    }
    ONLY_DEFAULT "Not supported." {
        "syslog-enabled": bool = "no", YesNo, FIXED;
        "rdma-port": u16 = "0", Int(0..=65535);
        "gopher-enabled": bool = "no", YesNo, HIDDEN;
        "import-mode": bool = "no", YesNo;
        "availability-zone": Vec<u8> = "", Text;
        "log-format": Vec<u8> = "legacy", Text;
        "log-timestamp-format": Vec<u8> = "legacy", Text;
        "aof-disable-auto-gc": bool = "no", YesNo, HIDDEN;
        "cluster-blacklist-ttl": i64 = "60", Int(0..=LONG);
        "cluster-manual-failover-timeout": i64 = "5000", Int(1..=INT);
        "cluster-announce-client-ipv4": Vec<u8> = "", Text;
        "cluster-announce-client-ipv6": Vec<u8> = "", Text;
        "rdb-del-sync-files": bool = "no", YesNo;
        "replica-ignore-disk-write-errors": bool = "no", YesNo;
        "locale-collate": Vec<u8> = "", Text;
        "server_cpulist" | "server-cpulist": PathBuf = "", Text, FIXED;
        "bio_cpulist" | "bio-cpulist": PathBuf = "", Text, FIXED;
        "socket-mark-id": u32 = "0", Int(0..=INT), FIXED;
    }
}

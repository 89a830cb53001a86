//! MEMORY, and the account of where memory goes that INFO shares.

use keyfleet_engine::prelude::*;

use crate::allocator;
use crate::node::Node;

/// A key's share of its table.
const TABLE_BYTES_PER_KEY: usize = 14;
/// Below this, fixed costs make any ratio look bad.
const MIN_DIAGNOSED_BYTES: usize = 32 << 20;

pub struct Account {
    pub used: usize,
    pub resident: usize,
    pub peak: usize,
    pub startup: usize,
    pub backlog: usize,
    pub replicas: usize,
    pub clients: usize,
    pub tables: usize,
}

impl Account {
    pub fn take(engine: &Engine, node: &Node) -> Self {
        let used = engine.memory().used_bytes();
        // As in Redis, what the log holds beyond the backlog's size is put down to replicas.
        let log_bytes = if engine.log().backlog().is_some() { engine.log().held_bytes() } else { 0 };
        let is_pinned = node.replicator.protocol.pinned_bytes(engine.log()) > 0;
        let backlog = if is_pinned { log_bytes.min(engine.config().repl_backlog_size) } else { log_bytes };
        Self {
            used,
            resident: engine.memory().resident_bytes(),
            peak: engine.memory().peak_bytes.max(used),
            startup: node.vitals.startup_bytes,
            backlog,
            replicas: log_bytes - backlog + node.replicator.unsent_bytes(engine),
            clients: node.net.client_bytes(),
            tables: engine.keyspace().databases().iter().map(|db| db.overhead_bytes()).sum(),
        }
    }

    pub fn overhead(&self) -> usize {
        self.startup + self.backlog + self.replicas + self.clients + self.tables
    }

    pub fn dataset(&self) -> usize {
        self.used.saturating_sub(self.overhead())
    }

    pub fn dataset_percent(&self) -> f64 {
        100.0 * self.dataset() as f64 / self.used.saturating_sub(self.startup).max(1) as f64
    }

    pub fn peak_percent(&self) -> f64 {
        100.0 * self.used as f64 / self.peak as f64
    }

    pub fn fragmentation(&self) -> f64 {
        self.resident as f64 / self.used as f64
    }
}

pub fn command(handlers: &mut HostHandlers<Node>) -> Spec {
    Spec::container(
        "memory",
        "Inspects the node's memory.",
        [
            Spec::data("usage", -3, READONLY, usage)
                .key(2, RO)
                .doc("key [SAMPLES count]", "Estimates the bytes that a key takes."),
            handlers
                .spec("stats", 2, Flags::empty(), stats)
                .tips(tips::SHARD_REPORTS)
                .doc("", "Says where memory goes."),
            handlers
                .spec("doctor", 2, Flags::empty(), doctor)
                .tips(tips::SHARD_REPORTS)
                .doc("", "Names anything unusual about memory."),
            Spec::engine("malloc-stats", 2, Flags::empty(), malloc_stats)
                .tips(tips::SHARD_REPORTS)
                .doc("", "Returns the allocator's figures."),
            Spec::engine("purge", 2, Flags::empty(), purge)
                .tips(tips::ALL_SHARDS_SUCCEED)
                .doc("", "Gives unused pages back to the system."),
        ],
    )
}

fn usage(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    for option in args[3..].chunks(2) {
        if !matches!(option, [word, count] if word.eq_ignore_ascii_case(b"SAMPLES") && args::integer(count)? >= 0) {
            return Err(Error::SYNTAX);
        }
    }
    match db.get(args[2]) {
        Some(entry) => {
            let own = allocator::block_size(entry.allocated_bytes()) + TABLE_BYTES_PER_KEY;
            reply.count(own + entry.object().map_or(0, Object::memory_usage));
        }
        None => reply.null(),
    }
    Ok(())
}

fn stats(engine: &mut Engine, node: &mut Node, Call { reply, .. }: Call) -> Outcome {
    let (account, keys) = (Account::take(engine, node), engine.keyspace().key_count());
    let sizes = [
        ("peak.allocated", account.peak),
        ("total.allocated", account.used),
        ("startup.allocated", account.startup),
        ("replication.backlog", account.backlog),
        ("clients.slaves", account.replicas),
        ("clients.normal", account.clients),
        ("overhead.db.hashtable.lut", account.tables),
        ("overhead.total", account.overhead()),
        ("keys.count", keys),
        ("keys.bytes-per-key", account.used.saturating_sub(account.startup).checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", account.dataset()),
    ];
    reply.map(sizes.len() + 4);
    sizes.into_iter().for_each(|(name, bytes)| reply.field(name).count(bytes));
    reply.field("dataset.percentage").double(account.dataset_percent());
    reply.field("peak.percentage").double(account.peak_percent());
    reply.field("fragmentation").double(account.fragmentation());
    reply.field("fragmentation.bytes").integer(account.resident as i64 - account.used as i64);
    Ok(())
}

fn doctor(engine: &mut Engine, node: &mut Node, Call { reply, .. }: Call) -> Outcome {
    let account = Account::take(engine, node);
    let findings = [
        (account.peak_percent() < 66.0, "Much more memory was in use earlier, so the resident size may stay high.\n"),
        (account.fragmentation() > 1.4, "The resident size is well above what is in use. MEMORY PURGE may lower it.\n"),
        (account.clients > account.used / 4, "Clients' buffers take over a quarter of the memory. See CLIENT LIST.\n"),
        (
            account.replicas > account.used / 4,
            "Replicas are far behind, and their buffers are large. See INFO replication.\n",
        ),
    ];
    let text: String = findings
        .iter()
        .filter(|finding| finding.0 && account.resident > MIN_DIAGNOSED_BYTES)
        .map(|finding| finding.1)
        .collect();
    reply.verbatim(b"txt", if text.is_empty() { "Nothing is unusual about this node's memory.\n" } else { &text });
    Ok(())
}

fn malloc_stats(engine: &mut Engine, Call { reply, .. }: Call) -> Outcome {
    reply.verbatim(
        b"txt",
        format!(
            "{}: {} bytes allocated, {} resident\n",
            allocator::NAME,
            engine.memory().used_bytes(),
            engine.memory().resident_bytes()
        ),
    );
    Ok(())
}

fn purge(_: &mut Engine, Call { reply, .. }: Call) -> Outcome {
    allocator::purge();
    reply.ok();
    Ok(())
}

//! One machine: a process that can die, and a disk that outlives it.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use keyfleet_cluster::{Access, Cluster, Dataset, LinkId, Millis, NodeId, Query, Route, Settings, Slot};

pub struct Host {
    pub id: NodeId,
    pub ip: IpAddr,
    pub settings: Settings,
    pub process: Option<Process>,
    /// Counts starts, so that events meant for a dead process are dropped.
    pub run: u32,
    pub nodes_file: Option<String>,
    /// The data is just a count of writes. This is how many the last snapshot holds.
    pub snapshot: u64,
    pub save_delay_ms: Millis,
    pub paused_until: Millis,
    pub clock_ahead_ms: Millis,
    /// Hosts reach each other when they are on the same side.
    pub side: u8,
    pub bytes_sent: usize,
}

pub struct Process {
    pub cluster: Cluster,
    pub writes: u64,
    /// The primary that it is in sync with.
    pub following: Option<NodeId>,
    /// Each link's connection, and which end of it this is.
    pub links: BTreeMap<LinkId, (usize, usize)>,
    pub wake_at: Millis,
}

impl Host {
    pub fn new(index: usize, id: NodeId, settings: &Settings) -> Self {
        Self {
            id,
            ip: Ipv4Addr::from_bits(0x0a00_0000 + index as u32).into(),
            settings: Settings { hostname: format!("host-{index}"), ..settings.clone() },
            process: None,
            run: 0,
            nodes_file: None,
            snapshot: 0,
            save_delay_ms: 3,
            paused_until: 0,
            clock_ahead_ms: 0,
            side: 0,
            bytes_sent: 0,
        }
    }

    pub fn start(&mut self, now: Millis, seed: u64) {
        let (now, settings) = (now + self.clock_ahead_ms, self.settings.clone());
        let cluster = match &self.nodes_file {
            Some(text) => Cluster::restore(now, settings, text, seed).expect("its own file"),
            None => Cluster::new(now, settings, self.id, seed),
        };
        self.run += 1;
        self.paused_until = 0;
        let (writes, links) = (self.snapshot, BTreeMap::new());
        self.process = Some(Process { cluster, writes, following: None, links, wake_at: Millis::MAX });
    }
}

impl Process {
    pub fn dataset(&self) -> Dataset {
        let link_up = self.following.is_some() && self.following == self.cluster.topology().myself.primary();
        Dataset { offset: self.writes, has_keys: self.writes > 0, link_up, ..Dataset::default() }
    }

    pub fn takes_writes(&self, slot: Slot) -> bool {
        let query = Query { slot, access: Access::Write, replica_reads: false, asking: false };
        matches!(self.cluster.route(query), Route::Serve) && !self.cluster.writes_paused()
    }
}

//! One machine: a process that can die, and a disk that outlives it.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};

use keyfleet_cluster::{Access, Cluster, Dataset, LinkId, Millis, NodeId, Query, Route, Settings, Slot};
use keyfleet_position::{Origin, Position, Term};

pub struct Host {
    pub id: NodeId,
    pub ip: IpAddr,
    pub settings: Settings,
    pub process: Option<Process>,
    /// Counts starts, so that events meant for a dead process are dropped.
    pub run: u32,
    pub nodes_file: Option<String>,
    /// The data is a count of writes, and the terms that they were made in. This is how many the last snapshot holds.
    pub snapshot: u64,
    /// Where each term of its data begins, oldest first.
    pub terms: Vec<Origin>,
    /// Its syncs do not end.
    pub is_slow_to_sync: bool,
    pub is_aof_incomplete: bool,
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
    /// It has begun a term, and has led ever since.
    pub has_own_term: bool,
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
            terms: Vec::new(),
            is_slow_to_sync: false,
            is_aof_incomplete: false,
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
        self.terms.retain(|origin| origin.offset < writes);
        self.process =
            Some(Process { cluster, writes, has_own_term: false, following: None, links, wake_at: Millis::MAX });
    }

    /// The term of the last write, and the count of writes.
    pub fn position(&self) -> Position {
        let offset = self.process.as_ref().map_or(self.snapshot, |process| process.writes);
        let origin = self.terms.iter().rfind(|origin| origin.offset < offset);
        Position { term: Some(origin.map_or(Term::FIRST, |origin| origin.term)), offset }
    }

    pub fn dataset(&self) -> Dataset {
        let Some(process) = &self.process else { return Dataset::default() };
        Dataset {
            offset: process.writes,
            position: self.position(),
            has_keys: process.writes > 0,
            link_up: process.is_linked(),
            aof_incomplete: self.is_aof_incomplete,
            ..Dataset::default()
        }
    }

    /// Begins a term if this node has come to lead, as the server does.
    pub fn notice_role(&mut self, now: Millis) {
        let Some(process) = &mut self.process else { return };
        let myself = &process.cluster.topology().myself;
        if myself.is_voter() && !process.has_own_term {
            let known = self.terms.last().map_or(Term::FIRST, |origin| origin.term);
            let term = known.after_election(myself.config_epoch, now + self.clock_ahead_ms);
            self.terms.push(Origin { term, offset: process.writes });
        }
        process.has_own_term = myself.is_voter();
    }
}

impl Process {
    pub fn is_linked(&self) -> bool {
        self.following.is_some() && self.following == self.cluster.topology().myself.primary()
    }

    pub fn takes_writes(&self, slot: Slot) -> bool {
        let query = Query { slot, access: Access::Write, replica_reads: false, asking: false };
        matches!(self.cluster.route(query), Route::Serve) && !self.cluster.writes_paused()
    }
}

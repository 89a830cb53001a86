//! The source's side of an atomic move.

use std::net::SocketAddr;
use std::time::Duration;

use keyfleet_cluster::{Cluster, Command, Millis, MoveStep};
use keyfleet_config::ClientClass;
use keyfleet_engine::prelude::*;
use keyfleet_resp::encode_request;
use keyfleet_store::snapshot::{Progress, SnapshotId};

use super::courier::{Courier, Parcel, Trouble};
use super::import::ABANDONED;
use super::report::{End, Report};
use crate::cluster::janitor::Janitor;
use crate::process::Waker;
use crate::tls::Dialer;

const RECORDS_PER_PARCEL: usize = 2048;
const MAX_UNDELIVERED_PARCELS: usize = 8;
/// Writes stop once the target is no further behind than this, or after so many tries.
const NEARLY_THERE_BYTES: usize = 256 * 1024;
const MAX_CATCH_UP_ROUNDS: u32 = 16;
/// The most changes that may wait for the target when replicas have no limit of their own.
const MAX_UNSENT_BYTES: usize = 1 << 30;
/// Beyond the node timeout, so that a source which is cut off has noticed by then.
const DOUBT_MARGIN_MS: Millis = 2000;

#[derive(Clone, Copy)]
enum Stage {
    /// For the target to agree, and for the store to have a snapshot to spare.
    Opening,
    Copying(SnapshotId),
    CatchingUp {
        rounds: u32,
    },
    /// Writes are stopped and the slots released, until the target's claim comes.
    Switching {
        until: Millis,
    },
    /// The slots are gone, and their keys are being deleted.
    Cleaning,
}

pub struct Export {
    pub report: Report,
    stage: Stage,
    courier: Courier,
    /// The slots' changes since the snapshot began that the courier does not have yet.
    effects: Vec<u8>,
    flushes_at_start: u64,
}

impl Export {
    pub fn start(
        engine: &Engine,
        report: Report,
        target: SocketAddr,
        dialer: Dialer,
        waker: Waker,
    ) -> std::io::Result<Self> {
        let config = &engine.config;
        let courier = Courier::start(target, dialer, Duration::from_secs(config.repl_timeout), waker)?;
        let flushes_at_start = engine.data.flushes;
        let mut export = Self { report, stage: Stage::Opening, courier, effects: Vec::new(), flushes_at_start };
        match (&config.masteruser[..], &config.masterauth[..]) {
            (_, []) => {}
            ([], password) => export.ask(&[b"AUTH", password]),
            (user, password) => export.ask(&[b"AUTH", user, password]),
        }
        let Report { name, source, target, slots, .. } = &export.report;
        let words = ["CLUSTER".into(), "IMPORTSLOTS".into(), "BEGIN".into()].into_iter();
        let words = words.chain([name, source, target].map(ToString::to_string)).chain(super::edges(slots));
        export.ask(&words.collect::<Vec<String>>().iter().map(String::as_bytes).collect::<Vec<_>>());
        Ok(export)
    }

    pub fn wants_effects(&self) -> bool {
        matches!(self.stage, Stage::Copying(_) | Stage::CatchingUp { .. })
    }

    pub fn add_effect(&mut self, command: &[u8]) {
        self.effects.extend_from_slice(command);
    }

    pub fn stops_writes(&self) -> bool {
        matches!(self.stage, Stage::Switching { .. })
    }

    pub fn can_be_cancelled(&self) -> bool {
        !matches!(self.stage, Stage::Switching { .. } | Stage::Cleaning)
    }

    pub fn close(mut self, engine: &mut Engine, end: End) -> Report {
        if let Stage::Copying(snapshot) = self.stage {
            engine.data.keyspace.abandon_snapshot(snapshot);
        }
        self.report.close(end, engine.clock.now_ms());
        self.report
    }

    /// Returns how the move ended, once it has.
    pub fn advance(
        &mut self,
        engine: &mut Engine,
        now: Millis,
        cluster: &mut Cluster,
        janitor: &Janitor,
    ) -> Option<End> {
        let delivery = self.courier.poll();
        if let Ok(true) = delivery {
            self.report.heard_ms = engine.clock.now_ms();
        }
        self.report.unsent_bytes = self.effects.len();
        match self.stage {
            Stage::Switching { until } => self.await_claim(engine, now, until, cluster, delivery.err()),
            Stage::Cleaning => janitor.doomed.intersection(&self.report.slots).is_empty().then_some(End::Success),
            _ => {
                let obstacle = delivery.err().map(describe).or_else(|| self.obstacle(engine, cluster).map(Into::into));
                if obstacle.is_none() {
                    self.carry_on(engine, now, cluster);
                }
                obstacle.map(End::Failed)
            }
        }
    }

    fn obstacle(&self, engine: &Engine, cluster: &Cluster) -> Option<&'static str> {
        let topology = cluster.topology();
        let limit = engine.config.client_output_buffer_limit[ClientClass::Replica as usize].hard_bytes as usize;
        if !self.report.slots.difference(&topology.myself.slots).is_empty() {
            Some("This node no longer owns the slots")
        } else if !topology.get(self.report.target).is_some_and(|node| node.is_primary() && !node.is_failed()) {
            Some("The target is no longer a working primary")
        } else if engine.data.flushes != self.flushes_at_start {
            Some("The data was flushed")
        } else if self.effects.len() > if limit == 0 { MAX_UNSENT_BYTES } else { limit } {
            Some("The target fell further behind than the replica class of client-output-buffer-limit allows")
        } else {
            None
        }
    }

    fn carry_on(&mut self, engine: &mut Engine, now: Millis, cluster: &mut Cluster) {
        let (now_ms, is_delivered) = (engine.clock.now_ms(), self.courier.undelivered == 0);
        let keyspace = &mut engine.data.keyspace;
        if let (Stage::Opening, true) = (self.stage, is_delivered)
            && let Ok(snapshot) = keyspace.start_snapshot(Some(&self.report.slots.ranges().collect::<Vec<_>>()))
        {
            self.stage = Stage::Copying(snapshot);
            self.report.enter("snapshotting", now_ms);
        }
        match self.stage {
            Stage::Copying(snapshot) if self.courier.undelivered < MAX_UNDELIVERED_PARCELS => {
                let mut records = Vec::new();
                let progress = keyspace.advance_snapshot(snapshot, RECORDS_PER_PARCEL, &mut records);
                self.courier.send(Parcel::Records(records));
                if progress == Progress::Done {
                    self.report.enter("replicating", now_ms);
                    self.catch_up(0);
                }
            }
            Stage::CatchingUp { rounds } if is_delivered => {
                let is_close = self.effects.len() <= NEARLY_THERE_BYTES || rounds >= MAX_CATCH_UP_ROUNDS;
                let has_saved_marks = cluster.saved_revision() == cluster.revision();
                if !is_close {
                    self.catch_up(rounds + 1);
                } else if cluster.outage().is_none() && !cluster.writes_paused() && has_saved_marks {
                    self.report.enter("failover-granted", now_ms);
                    self.switch(now, cluster);
                }
            }
            _ => {}
        }
    }

    fn catch_up(&mut self, rounds: u32) {
        self.courier.send(Parcel::Effects(std::mem::take(&mut self.effects)));
        self.ask(&[b"CLUSTER", b"IMPORTSLOTS", b"SYNC"]);
        self.stage = Stage::CatchingUp { rounds };
    }

    fn switch(&mut self, now: Millis, cluster: &mut Cluster) {
        _ = cluster.handle_command(now, Command::Move(MoveStep::Release(self.report.slots.clone())));
        self.courier.send(Parcel::Effects(std::mem::take(&mut self.effects)));
        self.ask(&[b"CLUSTER", b"IMPORTSLOTS", b"COMMIT", cluster.topology().current_epoch.to_string().as_bytes()]);
        self.stage = Stage::Switching { until: now + cluster.settings().node_timeout_ms + DOUBT_MARGIN_MS };
    }

    /// Only the bus can say that the target has the slots, and only a refusal that it never will.
    fn await_claim(
        &mut self,
        engine: &Engine,
        now: Millis,
        until: Millis,
        cluster: &mut Cluster,
        trouble: Option<Trouble>,
    ) -> Option<End> {
        let (topology, slots) = (cluster.topology(), self.report.slots.clone());
        if topology.head_of(&topology.myself).slots.intersection(&slots).is_empty()
            || topology.myself.primary() == Some(self.report.target)
        {
            self.stage = Stage::Cleaning;
            self.report.enter("cleaning-up", engine.clock.now_ms());
            return None;
        }
        let reason = match trouble {
            _ if !topology.myself.is_primary() => "This node was replaced during the switch".into(),
            // Cut off, this node may have been replaced, and a new epoch would undo that.
            _ if !topology.reaches_majority() => return None,
            Some(Trouble::Refused(error)) if error.starts_with(ABANDONED) => describe(Trouble::Refused(error)),
            _ if now > until => "The target never claimed the slots".into(),
            _ => return None,
        };
        _ = cluster.handle_command(now, Command::Move(MoveStep::Reclaim(slots)));
        Some(End::Failed(reason))
    }

    fn ask(&mut self, words: &[&[u8]]) {
        let mut request = Vec::new();
        encode_request(&mut request, words);
        self.courier.send(Parcel::Question(request));
    }
}

fn describe(trouble: Trouble) -> String {
    match trouble {
        Trouble::Refused(error) => format!("The target refused: {error}"),
        Trouble::Broken(error) => format!("The connection to the target failed: {error}"),
    }
}

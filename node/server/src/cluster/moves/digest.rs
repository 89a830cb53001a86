//! The thread that digests a move's slots.

use std::io;
use std::sync::mpsc;

use keyfleet_cluster::SlotSet;
use keyfleet_engine::data::Reservation;
use keyfleet_platform::Background;
use keyfleet_replication::moves::{Digest, Digests};
use keyfleet_store::Keyspace;
use keyfleet_store::buffer_limit::BATCH_BYTES;
use keyfleet_store::snapshot::{Batch, Snapshot};

pub struct DigestJob {
    snapshot: Snapshot,
    /// Until every entry has been handed over.
    batches: Option<mpsc::Sender<Batch>>,
    outcome: mpsc::Receiver<Vec<u8>>,
    digests: Option<Vec<u8>>,
}

impl DigestJob {
    /// Fails when there is no snapshot or thread to spare.
    pub fn start(
        keyspace: &mut Keyspace,
        slots: &SlotSet,
        reservation: Reservation,
        background: &Background,
    ) -> io::Result<Self> {
        let ranges: Vec<_> = slots.ranges().collect();
        let mut snapshot = keyspace.start_snapshot(Some(&ranges)).map_err(io::Error::other)?;
        let (batches, queue) = mpsc::channel();
        let (report, outcome) = mpsc::channel();
        let slots = slots.clone();
        let thread = background.spawn("slot-digest", move |background| {
            _ = report.send(digest(&queue, &slots, background));
            drop(reservation);
        });
        thread.inspect_err(|_| snapshot.abandon(keyspace))?;
        Ok(Self { snapshot, batches: Some(batches), outcome, digests: None })
    }
}

impl Digest for DigestJob {
    fn has_work(&self) -> bool {
        self.snapshot.has_work()
    }

    fn held_bytes(&self) -> usize {
        self.snapshot.held_bytes()
    }

    fn advance(&mut self, keyspace: &mut Keyspace) {
        if let (Some(batch), Some(batches)) = (self.snapshot.next_batch(keyspace, BATCH_BYTES), &self.batches) {
            _ = batches.send(batch);
        }
        if self.snapshot.is_walked() {
            self.batches = None;
        }
        if let Ok(digests) = self.outcome.try_recv() {
            self.digests = Some(digests);
        }
    }

    fn digests(&self) -> Option<&[u8]> {
        self.digests.as_deref()
    }

    fn abandon(&mut self, keyspace: &mut Keyspace) {
        self.snapshot.abandon(keyspace);
    }
}

fn digest(batches: &mpsc::Receiver<Batch>, slots: &SlotSet, background: &Background) -> Vec<u8> {
    let mut digests = Digests::default();
    while let Some(batch) = background.threads.receive(batches) {
        digests.add(&batch);
        // The snapshot's cursor may be resting until this memory is free.
        drop(batch);
        background.wake();
    }
    digests.encode(slots)
}

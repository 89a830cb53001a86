//! What clients sent and were told, and what a key may therefore hold.

use std::collections::BTreeSet;

use keyfleet_planner::model::Place;

use super::History;
use crate::clients::Key;
use crate::deployment::Settings;
use crate::world::{self, Process, Time};

/// Then come six digits. It is unlikely enough in the binary parts of a snapshot.
const MARKER_PREFIX: &str = "~w#";
pub const MARKER_BYTES: usize = MARKER_PREFIX.len() + 6;
/// The errors which say that nothing ran. Any other is a broken promise.
const REFUSALS: &[&str] = &["MOVED", "CLUSTERDOWN", "LOADING", "READONLY", "NOREPLICAS", "MISCONF", "EXECABORT"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct WriteId(usize);

pub struct Write {
    pub key: Key,
    /// The other write of its transaction.
    partner: Option<WriteId>,
    sent_at: Time,
    pub outcome: Outcome,
    /// It was lost while memory was short. A node that restarts from older files may undo that eviction.
    may_be_evicted: bool,
    /// The node that read it from the client.
    pub taken_by: Option<Process>,
    pub receipts: Vec<Receipt>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    /// No reply came, so it may or may not be applied.
    InDoubt,
    Refused,
    Acknowledged(Time),
    /// An audit found it on every copy at this time.
    Settled(Time),
    /// An audit did not find it, and a fault explained that.
    Lost,
}

/// A place has had the write since this time.
#[derive(Clone, Copy, Debug)]
pub struct Receipt {
    pub place: Place,
    pub time: Time,
}

impl WriteId {
    pub fn marker(self) -> String {
        format!("{MARKER_PREFIX}{:06}", self.0)
    }
}

/// The writes whose markers are in these bytes, in their order.
pub fn markers_in(bytes: &[u8]) -> impl Iterator<Item = WriteId> {
    memchr::memchr_iter(b'~', bytes).filter_map(|start| {
        let digits = bytes.get(start..start + MARKER_BYTES)?.strip_prefix(MARKER_PREFIX.as_bytes())?;
        str::from_utf8(digits).ok()?.parse().ok().map(WriteId)
    })
}

impl History {
    pub(super) fn write_mut(&mut self, id: WriteId) -> &mut Write {
        &mut self.writes[id.0]
    }

    pub fn note_write(&mut self, key: Key, partner: Option<WriteId>) -> WriteId {
        let sent_at = world::now();
        self.writes.push(Write {
            key,
            partner,
            sent_at,
            outcome: Outcome::InDoubt,
            may_be_evicted: false,
            taken_by: None,
            receipts: Vec::new(),
        });
        WriteId(self.writes.len() - 1)
    }

    /// `confirmations` is how many replicas a WAIT has counted after it.
    pub fn note_reply(
        &mut self,
        id: WriteId,
        error: Option<String>,
        time: Time,
        confirmations: u32,
    ) -> Result<(), String> {
        let write = &mut self.writes[id.0];
        if let Some(error) = error {
            write.outcome = Outcome::Refused;
            let code = error.split(' ').next().unwrap_or_default();
            self.tally.add(&format!("writes refused: {code}"), 1);
            let is_explained = REFUSALS.contains(&code) || code == "OOM" && self.may_run_out_of_memory;
            return if is_explained { Ok(()) } else { Err(format!("a write to {} got: {error}", write.key)) };
        }
        write.outcome = Outcome::Acknowledged(time);
        self.tally.add("writes acknowledged", 1);
        let life = write.taken_by.and_then(|process| self.lives.get_mut(&process)).expect("a node has answered");
        life.led_at.push(time);
        let others: BTreeSet<_> = write.receipts.iter().map(|it| it.place).filter(|it| *it != life.place).collect();
        if others.len() < confirmations as usize {
            return Err(format!("WAIT counted {confirmations} replicas for {}, which reached {others:?}", id.marker()));
        }
        Ok(())
    }

    /// Judges what all the copies at `places` hold, by key. They must hold just that from now on.
    pub fn audit(&mut self, settings: &Settings, contents: &[(Key, Vec<WriteId>, Vec<Place>)]) -> Result<(), String> {
        let mut is_found = vec![false; self.writes.len()];
        for (key, found, _) in contents {
            self.check_elements(*key, found, &mut is_found)?;
        }
        for (index, write) in self.writes.iter().enumerate() {
            let is_split = write.partner.is_some_and(|partner| is_found[partner.0] != is_found[index]);
            if is_split && write.outcome != Outcome::Lost && !self.may_run_out_of_memory {
                return Err(format!("only one of {} and the write before it is there", WriteId(index).marker()));
            }
            if !is_found[index] && matches!(write.outcome, Outcome::Acknowledged(_) | Outcome::Settled(_)) {
                let case = self.explain_loss(settings, write).ok_or_else(|| self.describe_loss(WriteId(index)))?;
                self.tally.add(&format!("writes lost: {case}"), 1);
            }
        }
        self.settle(contents, &is_found);
        Ok(())
    }

    fn check_elements(&self, key: Key, found: &[WriteId], is_found: &mut [bool]) -> Result<(), String> {
        let mut latest_sent_at = Time::ZERO;
        for id in found {
            let marker = id.marker();
            let write = self.writes.get(id.0).filter(|write| write.key == key);
            let write = write.ok_or_else(|| format!("{key} holds {marker}, which was not written to it"))?;
            if std::mem::replace(&mut is_found[id.0], true) {
                return Err(format!("{key} holds {marker} twice"));
            }
            match write.outcome {
                Outcome::Refused => return Err(format!("{key} holds {marker}, which was refused")),
                Outcome::Lost if write.may_be_evicted && self.has_sudden_end() => {}
                Outcome::Lost => return Err(format!("{key} holds {marker}, which an earlier audit did not find")),
                Outcome::Acknowledged(time) | Outcome::Settled(time) if key.keeps_order() && time < latest_sent_at => {
                    return Err(format!("{key} holds {marker} after a write that was sent later than its reply came"));
                }
                _ => latest_sent_at = latest_sent_at.max(write.sent_at),
            }
        }
        Ok(())
    }

    fn settle(&mut self, contents: &[(Key, Vec<WriteId>, Vec<Place>)], is_found: &[bool]) {
        let now = world::now();
        for (write, is_found) in self.writes.iter_mut().zip(is_found) {
            if !is_found && matches!(write.outcome, Outcome::Acknowledged(_) | Outcome::Settled(_)) {
                write.outcome = Outcome::Lost;
                write.may_be_evicted = self.may_run_out_of_memory;
            }
        }
        for (_, found, places) in contents {
            for id in found {
                let write = &mut self.writes[id.0];
                let latest = |place| write.receipts.iter().filter(|it| it.place == place).map(|it| it.time).max();
                let receipt = |&place: &Place| Receipt { place, time: latest(place).unwrap_or(now) };
                write.receipts = places.iter().map(receipt).collect();
                write.outcome = Outcome::Settled(now);
            }
        }
        // The other write of a pair may have been evicted.
        for write in &mut self.writes {
            write.partner.take_if(|_| self.may_run_out_of_memory);
        }
    }

    fn describe_loss(&self, id: WriteId) -> String {
        let write = &self.writes[id.0];
        let receipts: Vec<_> = write.receipts.iter().map(|it| format!("{} at {:.3?}", it.place, it.time)).collect();
        let incidents = self.incidents.iter().map(|it| format!("{:?} of {} at {:.3?}", it.fault, it.place, it.start));
        format!(
            "{} is missing from {}, and no fault explains that. It was {:.3?}, and reached {}. Faults: {}",
            id.marker(),
            write.key,
            write.outcome,
            receipts.join(", "),
            incidents.collect::<Vec<_>>().join(", ")
        )
    }
}

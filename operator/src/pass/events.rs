//! What is worth telling a person as it happens.

use keyfleet_crds::Status;
use tracing::{info, warn};

pub struct Event {
    pub is_warning: bool,
    /// One word, by which tools select events.
    pub reason: String,
    pub note: String,
}

impl Event {
    pub fn log(&self) {
        if self.is_warning { warn!("{}", self.note) } else { info!("{}", self.note) }
    }
}

/// Nodes fail over by themselves, so a new primary is known only from the change in status.
pub(super) fn new_primaries(old: &Status, new: &Status) -> Vec<Event> {
    let mut events = Vec::new();
    for (number, (old, new)) in old.shards.iter().zip(&new.shards).enumerate() {
        if let Some(primary) = &new.primary
            && old.primary != new.primary
            && !old.slots.is_empty()
        {
            let note = format!("{primary} leads shard {number}");
            events.push(Event { is_warning: false, reason: "PrimaryChanged".to_owned(), note });
        }
    }
    events
}

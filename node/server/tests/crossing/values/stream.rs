//! Streams with consumer groups. Entry `n` has the id `1-n`. An entry stays pending when it is deleted or trimmed.

use std::rc::Rc;

use fastrand::Rng;
use keyfleet_resp::Frame;
use keyfleet_testkit::Reply;

use super::{ELEMENT_BYTES, Value, element, number_of, same, same_items};
use crate::wire::{items, named, text};

const GROUPS: usize = 2;
const CONSUMERS: u8 = 3;
/// Each entry takes a command, so a long stream has fewer and wider ones.
const MAX_FIRST_ENTRIES: usize = 2000;

#[derive(Clone, Copy, Debug, PartialEq)]
struct Pending {
    entry: usize,
    consumer: u8,
    deliveries: i64,
}

#[derive(Clone, Default)]
struct Group {
    last_delivered: Option<usize>,
    /// In the order of their entries.
    pending: Vec<Pending>,
}

#[derive(Clone)]
pub struct Stream {
    /// By entry.
    is_present: Vec<bool>,
    /// How many times an entry's value repeats its element.
    width: usize,
    groups: [Group; GROUPS],
    /// What [`Stream::new`] did after it had added the entries, with `KEY` for the key.
    history: Rc<Vec<String>>,
}

impl Stream {
    pub fn new(elements: usize) -> Self {
        let entries = elements.min(MAX_FIRST_ENTRIES);
        let mut stream = Self {
            is_present: vec![true; entries],
            width: elements / entries,
            groups: Default::default(),
            history: Rc::default(),
        };
        let mut history: Vec<_> = (0..GROUPS).map(|group| format!("XGROUP CREATE KEY g{group} 0")).collect();
        history.push(stream.deliver("KEY", 0, 0, entries / 3 + 1));
        history.push(stream.deliver("KEY", 0, 1, entries / 4 + 1));
        history.push(stream.deliver("KEY", 1, 2, entries / 8 + 1));
        history.push(stream.delete("KEY", entries / 4));
        history.push(stream.trim("KEY", entries / 10));
        stream.history = Rc::new(history);
        stream
    }

    fn add_command(&self, key: &str, entry: usize) -> String {
        format!("XADD {key} 1-{entry} field {}", element(entry).repeat(self.width))
    }

    fn deliver(&mut self, key: &str, group: usize, consumer: u8, count: usize) -> String {
        let Group { last_delivered, pending } = &mut self.groups[group];
        let first = last_delivered.map_or(0, |entry| entry + 1);
        for entry in (first..self.is_present.len()).filter(|entry| self.is_present[*entry]).take(count) {
            pending.push(Pending { entry, consumer, deliveries: 1 });
            *last_delivered = Some(entry);
        }
        format!("XREADGROUP GROUP g{group} c{consumer} COUNT {count} STREAMS {key} >")
    }

    fn delete(&mut self, key: &str, entry: usize) -> String {
        self.is_present[entry] = false;
        format!("XDEL {key} 1-{entry}")
    }

    fn trim(&mut self, key: &str, first_kept: usize) -> String {
        self.is_present[..first_kept].fill(false);
        format!("XTRIM {key} MINID 1-{first_kept}")
    }

    fn entry_of(&self, frame: &Frame<'_>) -> Option<usize> {
        let [id, fields] = items(frame) else { return None };
        let value = text(items(fields).get(1)?);
        let first = value.get(..value.len() / self.width)?;
        let entry = number_of(first)?;
        (id_of(id) == Some(entry) && value == first.repeat(self.width)).then_some(entry)
    }
}

fn id_of(frame: &Frame<'_>) -> Option<usize> {
    text(frame).strip_prefix("1-")?.parse().ok()
}

fn pending_of(frame: &Frame<'_>) -> Option<Pending> {
    let [id, consumer, _idle, Frame::Integer(deliveries)] = items(frame) else { return None };
    Some(Pending { entry: id_of(id)?, consumer: text(consumer).get(1..)?.parse().ok()?, deliveries: *deliveries })
}

impl Value for Stream {
    fn build(&self, key: &str) -> Vec<String> {
        let entries = (0..self.is_present.len()).map(|entry| self.add_command(key, entry));
        entries.chain(self.history.iter().map(|command| command.replace("KEY", key))).collect()
    }

    fn change(&self, key: &str, rng: &mut Rng) -> (String, Rc<dyn Value>) {
        let mut after = self.clone();
        let entries = self.is_present.len();
        let group = rng.usize(..GROUPS);
        let consumer = rng.u8(..CONSUMERS);
        let pending = &mut after.groups[group].pending;
        let chosen = (!pending.is_empty()).then(|| rng.usize(..pending.len()));
        let command = match (rng.u8(..8), chosen) {
            (0, Some(at)) => format!("XACK {key} g{group} 1-{}", pending.remove(at).entry),
            (1, Some(at)) => {
                let entry = pending[at].entry;
                if self.is_present[entry] {
                    pending[at].consumer = consumer;
                    pending[at].deliveries += 1;
                } else {
                    pending.remove(at);
                }
                format!("XCLAIM {key} g{group} c{consumer} 0 1-{entry}")
            }
            (2 | 3, _) => after.deliver(key, group, consumer, 2),
            (4, _) => after.delete(key, rng.usize(..entries)),
            (5, _) => after.trim(key, rng.usize(..=entries / 5)),
            _ => {
                after.is_present.push(true);
                self.add_command(key, entries)
            }
        };
        (command, Rc::new(after))
    }

    fn read(&self, key: &str) -> Vec<String> {
        let mut commands =
            vec![format!("XRANGE {key} - +"), format!("XINFO STREAM {key}"), format!("XINFO GROUPS {key}")];
        commands.extend((0..GROUPS).map(|group| format!("XPENDING {key} g{group} - + 1000000")));
        commands
    }

    fn compare(&self, replies: &[Reply]) -> Result<(), String> {
        let [entries, summary, groups, pending @ ..] = replies else { unreachable!("`read` asks for these") };
        let added = self.is_present.len();
        let got: Option<Vec<_>> = items(&entries.frame()).iter().map(|entry| self.entry_of(entry)).collect();
        let wanted: Vec<_> = (0..added).filter(|entry| self.is_present[*entry]).collect();
        same_items("entries", &got.ok_or("an entry is damaged")?, &wanted)?;
        same("the last id", named(&summary.frame(), "last-generated-id"), format!("1-{}", added - 1))?;
        same("entries-added", named(&summary.frame(), "entries-added"), added.to_string())?;
        let groups = groups.frame();
        same("the count of groups", items(&groups).len(), GROUPS)?;
        for ((group, summary), pending) in self.groups.iter().zip(items(&groups)).zip(pending) {
            let last = group.last_delivered.map_or("0-0".into(), |entry| format!("1-{entry}"));
            same("a group's last delivered id", named(summary, "last-delivered-id"), last)?;
            let got: Option<Vec<_>> = items(&pending.frame()).iter().map(pending_of).collect();
            same_items("pending entries", &got.ok_or("a pending entry is damaged")?, &group.pending)?;
        }
        Ok(())
    }

    /// Deleted entries count too, since their block may stay.
    fn bytes(&self) -> usize {
        self.is_present.len() * self.width * ELEMENT_BYTES
    }
}

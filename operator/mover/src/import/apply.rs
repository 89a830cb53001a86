//! Takes each write of the source's stream to the shard that has its keys.

use std::collections::HashMap;

use keyfleet_client::Frame;
use std::sync::Mutex;

use crate::error::{Error, Result};
use crate::load::{SlotMask, lock};
use crate::target::{Target, slot_of};

pub type Request = Vec<Vec<u8>>;

/// Keys that exist only while one command runs.
const SCRATCH_PREFIX: &str = "{keyfleet-import}scratch:";

/// The first key, the last one (from the end if negative) and the step, as COMMAND INFO gives them.
type KeyRange = (usize, i64, usize);

pub struct Applier<'a> {
    pub target: &'a Mutex<Target>,
    /// What the source is called in an error.
    pub name: String,
    /// The slots of the primary that is followed, if it is a cluster's.
    pub slots: Option<SlotMask>,
    pub database: u64,
    /// By command. None if only the whole request tells.
    pub key_ranges: HashMap<Vec<u8>, Option<KeyRange>>,
}

impl Applier<'_> {
    /// Two streams that have the same key could be applied in the wrong order.
    pub fn check_slot(&self, slot: u32) -> Result<()> {
        match self.slots.as_ref().is_none_or(|slots| slots.has(slot)) {
            true => Ok(()),
            false => Err(Error::Changed(format!("{} has keys of slot {slot}, which it does not own", self.name))),
        }
    }

    pub fn apply(&mut self, request: &Request) -> Result<()> {
        let (name, mut target) = (request[0].to_ascii_uppercase(), lock(self.target)?);
        match &name[..] {
            b"PING" | b"PUBLISH" | b"SPUBLISH" => Ok(()),
            b"SELECT" => {
                let number = request.get(1).and_then(|word| str::from_utf8(word).ok()?.parse().ok());
                self.database = number.ok_or_else(|| Error::BadInput(format!("{} selects no database", self.name)))?;
                Ok(())
            }
            b"FUNCTION" => change_functions(&mut target, request),
            b"CLUSTER" => Err(Error::Changed(format!("{} is moving slots", self.name))),
            b"SCRIPT" => target.broadcast(request),
            b"FLUSHALL" | b"FLUSHDB" if self.slots.is_some() => {
                Err(Error::Changed(format!("{} was flushed", self.name)))
            }
            b"FLUSHDB" if target.is_cluster && self.database != 0 => Ok(()),
            b"FLUSHALL" | b"FLUSHDB" if target.is_cluster => target.broadcast(request),
            _ if target.is_cluster && self.database != 0 => {
                Err(Error::SecondDatabase(self.name.clone(), self.database))
            }
            _ if !target.is_cluster && self.slots.is_none() => target.send(self.database, 0, request),
            _ => self.route(&mut target, name, request),
        }
    }

    fn route(&mut self, target: &mut Target, name: Vec<u8>, request: &Request) -> Result<()> {
        let positions = self.key_positions(target, &name, request)?;
        let slots: Vec<_> = positions.iter().map(|&at| slot_of(&request[at])).collect();
        slots.iter().try_for_each(|slot| self.check_slot(*slot))?;
        let first = slots.first().copied().unwrap_or(0);
        if !target.is_cluster || slots.iter().all(|slot| *slot == first) {
            return target.send(self.database, first, request);
        }
        let mut keys = positions.iter().copied().zip(slots);
        match &name[..] {
            b"DEL" | b"UNLINK" => keys.try_for_each(|(at, slot)| target.send(0, slot, &[&name, &request[at]])),
            b"MSET" | b"MSETNX" if request.len() % 2 == 1 => {
                keys.try_for_each(|(at, slot)| target.send(0, slot, &[&b"SET"[..], &request[at], &request[at + 1]]))
            }
            _ => run_in_one_slot(target, request, &positions),
        }
    }

    fn key_positions(&mut self, target: &mut Target, name: &[u8], request: &Request) -> Result<Vec<usize>> {
        if !self.key_ranges.contains_key(name) {
            let info = target.link(0)?.call(&[&b"COMMAND"[..], b"INFO", name])?;
            // Its subcommands are frequent, and all have their key in one place.
            let range =
                if name == b"XGROUP" { Some((2, 2, 1)) } else { info.frame().items().first().and_then(key_range) };
            self.key_ranges.insert(name.to_vec(), range);
        }
        if let Some((first, last, step)) = self.key_ranges[name] {
            let end = if last < 0 { request.len() as i64 + last + 1 } else { last + 1 };
            return Ok((first..request.len().min(end.max(0) as usize)).step_by(step).collect());
        }
        let question: Vec<&[u8]> =
            [&b"COMMAND"[..], b"GETKEYS"].into_iter().chain(request.iter().map(|it| &it[..])).collect();
        // A request that the node does not know has no keys here, and is refused by name when it is sent.
        let keys = target.link(0)?.ask(&question)?;
        let mut rest = 1..request.len();
        let position = |key: &Frame<'_>| rest.find(|&at| key.bytes() == Some(&request[at]));
        Ok(keys.frame().items().iter().filter_map(position).collect())
    }
}

fn key_range(info: &Frame<'_>) -> Option<KeyRange> {
    let [_, _, flags, Frame::Integer(first), Frame::Integer(last), Frame::Integer(step), ..] = info.items() else {
        return None;
    };
    let is_fixed = *first > 0 && *step > 0 && flags.items().iter().all(|it| it.text() != "movablekeys");
    is_fixed.then_some((*first as usize, *last, *step as usize))
}

/// Each primary of a cluster sends the same change, so it must be harmless the second time.
fn change_functions(target: &mut Target, request: &Request) -> Result<()> {
    match (request.get(1).map(|word| word.to_ascii_uppercase()).as_deref(), request.get(2), request.last()) {
        (Some(b"LOAD"), _, Some(code)) => target.broadcast(&[&b"FUNCTION"[..], b"LOAD", b"REPLACE", code]),
        (Some(b"DELETE"), ..) => target.links()?.try_for_each(|link| link.ask(request).map(drop)),
        (Some(b"RESTORE"), Some(payload), Some(last)) if !last.eq_ignore_ascii_case(b"FLUSH") => {
            target.broadcast(&[&b"FUNCTION"[..], b"RESTORE", payload, b"REPLACE"])
        }
        _ => {
            // As one step, since the mark goes with the other libraries.
            target.broadcast(&["MULTI"])?;
            target.broadcast(request)?;
            target.mark()?;
            target.broadcast(&["EXEC"])
        }
    }
}

/// Runs a command whose keys are in several slots on copies of them in one, and copies them back.
fn run_in_one_slot(target: &mut Target, request: &Request, positions: &[usize]) -> Result<()> {
    let (mut keys, mut renamed): (Vec<&[u8]>, _) = (Vec::new(), request.clone());
    let scratch = |index: usize| format!("{SCRATCH_PREFIX}{index}").into_bytes();
    for &at in positions {
        if !keys.contains(&&request[at][..]) {
            copy(target, &request[at], &scratch(keys.len()))?;
            keys.push(&request[at]);
        }
        renamed[at] = scratch(keys.iter().position(|key| *key == request[at]).expect("it has just been added"));
    }
    let slot = slot_of(SCRATCH_PREFIX.as_bytes());
    target.send(0, slot, &renamed)?;
    for (index, key) in keys.into_iter().enumerate() {
        copy(target, &scratch(index), key)?;
        target.send(0, slot, &[&b"DEL"[..], &scratch(index)])?;
    }
    Ok(())
}

fn copy(target: &mut Target, from: &[u8], to: &[u8]) -> Result<()> {
    let link = target.link(slot_of(from))?;
    let dump = link.call(&[&b"DUMP"[..], from])?;
    let Some(payload) = dump.frame().bytes() else {
        return target.send(0, slot_of(to), &[&b"DEL"[..], to]);
    };
    let time = link.call(&[&b"PEXPIRETIME"[..], from])?.frame().integer().unwrap_or(0).max(0).to_string();
    target.send(0, slot_of(to), &[&b"RESTORE"[..], to, time.as_bytes(), payload, b"REPLACE", b"ABSTTL"])
}

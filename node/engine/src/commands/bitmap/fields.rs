//! BITFIELD: integers of 1 to 64 bits at any offset.

use keyfleet_resp::parse_integer;
use keyfleet_store::{Blob, BlobRef};

use super::parse_offset;
use crate::prelude::*;
use crate::table::KeyPositions;

#[derive(Clone, Copy)]
struct Field {
    is_signed: bool,
    bits: u32,
    offset: usize,
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy, PartialEq)]
enum Action {
    Get,
    Set(i64),
    Add(i64),
}

struct Step {
    field: Field,
    action: Action,
    overflow: Overflow,
}

impl Field {
    fn parse(db: &Db, encoding: &[u8], offset: &[u8]) -> Outcome<Self> {
        let (is_signed, bits) = match encoding.split_first().map(|(sign, bits)| (sign, parse_integer(bits))) {
            Some((b'i' | b'I', Some(bits @ 1..=64))) => (true, bits as u32),
            Some((b'u' | b'U', Some(bits @ 1..=63))) => (false, bits as u32),
            _ => {
                return Err(Error::new(
                    "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
                ));
            }
        };
        let offset = match offset {
            [b'#', index @ ..] => parse_offset(db, index, bits)?,
            _ => parse_offset(db, offset, 1)?,
        };
        Ok(Self { is_signed, bits, offset })
    }

    fn end_byte(self) -> usize {
        (self.offset + self.bits as usize).div_ceil(8)
    }

    /// The bytes that the field touches as one number, and how far up the field lies in it.
    fn window(self, bytes: BlobRef<'_>) -> (u128, usize) {
        let touched = (self.offset / 8..self.end_byte()).map(|index| bytes.get(index).unwrap_or(0));
        (
            touched.fold(0, |window, byte| window << 8 | u128::from(byte)),
            8 * self.end_byte() - self.offset - self.bits as usize,
        )
    }

    /// The number that the low bits of `value` stand for.
    fn wrap(self, value: i128) -> i64 {
        let top = (value as u64) << (64 - self.bits);
        if self.is_signed { top as i64 >> (64 - self.bits) } else { (top >> (64 - self.bits)) as i64 }
    }

    fn get(self, bytes: BlobRef<'_>) -> i64 {
        let (window, shift) = self.window(bytes);
        self.wrap((window >> shift) as i128)
    }

    fn set(self, text: &mut Blob, value: i64) {
        let (window, shift) = self.window(text.view());
        let mask = ((1 << self.bits) - 1) << shift;
        let window = (window & !mask | (value as u128) << shift & mask).to_be_bytes();
        let touched_len = self.end_byte() - self.offset / 8;
        text.write(self.offset / 8, &window[window.len() - touched_len..]);
    }

    fn fit(self, value: i128, overflow: Overflow) -> Option<i64> {
        let min = if self.is_signed { -1 << (self.bits - 1) } else { 0 };
        let nearest = value.clamp(min, min + (1 << self.bits) - 1);
        match overflow {
            Overflow::Wrap => Some(self.wrap(value)),
            Overflow::Saturate => Some(nearest as i64),
            Overflow::Fail => (nearest == value).then_some(value as i64),
        }
    }
}

impl Step {
    /// Returns the step's answer, and whether it changed the string.
    fn run(&self, text: &mut Blob) -> (Option<i64>, bool) {
        let old = self.field.get(text.view());
        let wanted = match self.action {
            Action::Get => return (Some(old), false),
            Action::Set(value) if self.field.is_signed => value.into(),
            Action::Set(value) => (value as u64).into(),
            Action::Add(increment) => i128::from(old) + i128::from(increment),
        };
        let Some(new) = self.field.fit(wanted, self.overflow) else { return (None, false) };
        if new != old {
            self.field.set(text, new);
        }
        (Some(if let Action::Add(_) = self.action { new } else { old }), new != old)
    }
}

fn parse_steps(db: &Db, mut rest: Args) -> Outcome<Vec<Step>> {
    let (mut steps, mut overflow) = (Vec::new(), Overflow::Wrap);
    while let Some(word) = rest.split_off_first() {
        rest = match (&*keyword(word), rest) {
            (b"GET", [encoding, offset, more @ ..]) => {
                steps.push(Step { field: Field::parse(db, encoding, offset)?, action: Action::Get, overflow });
                more
            }
            (word @ (b"SET" | b"INCRBY"), [encoding, offset, number, more @ ..]) => {
                let (field, number) = (Field::parse(db, encoding, offset)?, args::integer(number)?);
                steps.push(Step {
                    field,
                    action: if word == b"SET" { Action::Set(number) } else { Action::Add(number) },
                    overflow,
                });
                more
            }
            (b"OVERFLOW", [rule, more @ ..]) => {
                overflow = match &*keyword(rule) {
                    b"WRAP" => Overflow::Wrap,
                    b"SAT" => Overflow::Saturate,
                    b"FAIL" => Overflow::Fail,
                    _ => return Err(Error::new("ERR Invalid OVERFLOW type specified")),
                };
                more
            }
            _ => return Err(Error::SYNTAX),
        };
    }
    Ok(steps)
}

/// A request that only gets needs only the right to read.
pub fn key_of_bitfield(args: Args) -> Option<KeyPositions> {
    let mut rest = &args[2..];
    while let Some(word) = rest.first() {
        rest = match (&*keyword(word), rest) {
            (b"GET", [_, _, _, more @ ..]) | (b"OVERFLOW", [_, _, more @ ..]) => more,
            _ => break,
        };
    }
    Some([(1, if rest.is_empty() { RO | ACCESS } else { RW | ACCESS | UPDATE })].into_iter().collect())
}

fn only_get(db: &mut Db, key: &[u8], steps: &[Step], reply: &mut Replies) -> Outcome {
    let bytes = db.read_string(key)?.unwrap_or_default();
    reply.array(steps.len());
    steps.iter().for_each(|step| reply.integer(step.field.get(bytes)));
    Ok(())
}

pub fn bitfield(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let steps = parse_steps(db, &args[2..])?;
    let Some(len) = steps.iter().filter(|step| step.action != Action::Get).map(|step| step.field.end_byte()).max()
    else {
        return only_get(db, args[1], &steps, reply);
    };
    let mut changes = 0;
    db.edit_string(args[1], |text| {
        let has_grown = text.len() < len;
        text.grow(len);
        reply.array(steps.len());
        for step in steps {
            let (answer, has_changed) = step.run(text);
            changes += usize::from(has_changed || (has_grown && step.action != Action::Get));
            match answer {
                Some(number) => reply.integer(number),
                None => reply.null(),
            }
        }
    })?;
    if changes > 0 {
        db.changed(args[1], Events::STRING, "setbit", changes);
    }
    Ok(())
}

pub fn bitfield_ro(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let steps = parse_steps(db, &args[2..])?;
    if steps.iter().any(|step| step.action != Action::Get) {
        return Err(Error::new("ERR BITFIELD_RO only supports the GET subcommand"));
    }
    only_get(db, args[1], &steps, reply)
}

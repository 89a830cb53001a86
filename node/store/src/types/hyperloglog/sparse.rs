//! The sparse form: runs of equal registers.
//!
//! ```text
//! | 00 | length - 1: 6 bits |                          zeros
//! | 01 | length - 1: 14 bits |                         more zeros
//! | 1 | value - 1: 5 bits | length - 1: 2 bits |
//! ```
//!
//! The same registers can be written in several ways. Runs are split and joined exactly where
//! Redis does it, so that a replica of either kind ends up with the same string.

use smallvec::SmallVec;

use super::{Fault, HEADER_BYTES, Registers};

const MAX_SHORT_ZEROS: usize = 64;
const MAX_VALUE: u8 = 32;
const MAX_VALUE_RUN: usize = 4;
/// How many steps along the runs a change looks for neighbours to join.
const JOIN_STEPS: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    pub value: u8,
    pub len: usize,
    /// Whether it takes two bytes.
    pub is_wide: bool,
}

impl Run {
    fn new(value: u8, len: usize) -> Self {
        Self { value, len, is_wide: len > MAX_SHORT_ZEROS }
    }

    pub(super) fn zeros(len: usize) -> Self {
        Self::new(0, len)
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let first = *bytes.first()?;
        let (value, len) = match first {
            0..0x40 => (0, first.into()),
            0x40..0x80 => (0, u16::from_be_bytes([first & 0x3f, *bytes.get(1)?]).into()),
            _ => ((first >> 2 & 0x1f) + 1, usize::from(first & 3)),
        };
        Some(Self { value, len: len + 1, is_wide: first >> 6 == 1 })
    }

    fn size(self) -> usize {
        1 + usize::from(self.is_wide)
    }

    pub(super) fn encode(self) -> impl Iterator<Item = u8> {
        let len = self.len as u16 - 1;
        let bits = if self.value == 0 { 0x4000 | len } else { 0x80 | u16::from(self.value - 1) << 2 | len };
        bits.to_be_bytes().into_iter().skip(2 - self.size())
    }
}

pub fn runs(mut body: &[u8]) -> impl Iterator<Item = Run> {
    std::iter::from_fn(move || Run::decode(body).inspect(|run| body = &body[run.size()..]))
}

pub fn merge_into(body: &[u8], registers: &mut Registers) -> Result<(), Fault> {
    let mut rest = &mut registers[..];
    for run in runs(body) {
        let covered = rest.split_off_mut(..run.len).ok_or(Fault::Corrupt)?;
        if run.value > 0 {
            covered.iter_mut().for_each(|register| *register = run.value.max(*register));
        }
    }
    if rest.is_empty() { Ok(()) } else { Err(Fault::Corrupt) }
}

/// Returns whether the register was lower, or `None` when only the dense form can take the change.
pub fn raise(string: &mut Vec<u8>, index: usize, value: u8, max_bytes: usize) -> Result<Option<bool>, Fault> {
    if value > MAX_VALUE {
        return Ok(None);
    }
    let (mut previous, mut at, mut before) = (HEADER_BYTES, HEADER_BYTES, index);
    let old = loop {
        while let Some(len) = string[at..].first_chunk().and_then(registers_in).filter(|&len| len <= before) {
            (previous, at, before) = (at + 7, at + 8, before - len);
        }
        let run = Run::decode(&string[at..]).ok_or(Fault::Corrupt)?;
        if before < run.len {
            break run;
        }
        (previous, at, before) = (at, at + run.size(), before - run.len);
    };
    if old.value >= value {
        return Ok(Some(false));
    }
    let parts = [Run::new(old.value, before), Run::new(value, 1), Run::new(old.value, old.len - before - 1)];
    let new: SmallVec<[u8; 5]> = parts.into_iter().filter(|run| run.len > 0).flat_map(Run::encode).collect();
    if new.len() > old.size() && string.len() + new.len() - old.size() > max_bytes {
        return Ok(None);
    }
    string.splice(at..at + old.size(), new);
    join_from(string, previous);
    Ok(Some(true))
}

/// How many registers eight runs cover, if each takes one byte. It lets a search pass them at once.
#[inline]
fn registers_in(bytes: &[u8; 8]) -> Option<usize> {
    const EACH: u64 = u64::from_ne_bytes([1; 8]);
    const EVEN: u64 = 0x00ff_00ff_00ff_00ff;
    let word = u64::from_ne_bytes(*bytes);
    let has_value = word >> 7 & EACH;
    let is_wide = word >> 6 & EACH & !has_value;
    let lens = word & ((EACH * 0x3f) ^ (has_value * 0x3c));
    let pair_sums = (lens & EVEN) + (lens >> 8 & EVEN);
    (is_wide == 0).then_some(8 + (pair_sums.wrapping_mul(0x0001_0001_0001_0001) >> 48) as usize)
}

fn join_from(string: &mut Vec<u8>, mut at: usize) {
    for _ in 0..JOIN_STEPS {
        let Some(run) = Run::decode(&string[at..]) else { return };
        match Run::decode(&string[at + run.size()..]) {
            Some(next) if run.value > 0 && next.value == run.value && run.len + next.len <= MAX_VALUE_RUN => {
                string.splice(at..at + 2, Run::new(run.value, run.len + next.len).encode());
            }
            _ => at += run.size(),
        }
    }
}

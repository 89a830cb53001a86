//! Counting and finding bits in a range.

use std::ops::Range;

use keyfleet_store::BlobRef;

use super::bit_at;
use crate::prelude::*;

struct Span {
    start: i64,
    end: i64,
    unit_bits: usize,
}

impl Span {
    fn parse(args: Args) -> Outcome<Self> {
        if args.len() > 3 {
            return Err(Error::SYNTAX);
        }
        let number = |index: usize, default| args.get(index).map_or(Ok(default), |arg| args::integer(arg));
        let (start, end) = (number(0, 0)?, number(1, -1)?);
        let unit_bits = match args.get(2).map(|unit| keyword(unit)).as_deref() {
            None | Some(b"BYTE") => 8,
            Some(b"BIT") => 1,
            Some(_) => return Err(Error::SYNTAX),
        };
        Ok(Self { start, end, unit_bits })
    }

    /// An end before the start of the string stands for its first unit, as in GETRANGE.
    fn bits(&self, bytes: BlobRef<'_>) -> Range<usize> {
        let units = bytes.len() * 8 / self.unit_bits;
        let place = |index: i64| if index < 0 { (index + units as i64).max(0) } else { index } as usize;
        let end = (place(self.end) + 1).min(units);
        place(self.start).min(end) * self.unit_bits..end * self.unit_bits
    }
}

/// The bits before the first whole byte, the offsets of the whole bytes, and the bits after them.
fn split(bits: Range<usize>) -> (Range<usize>, Range<usize>, Range<usize>) {
    let start = bits.start.next_multiple_of(8).min(bits.end);
    let whole = start / 8..bits.end / 8;
    let tail_start = start + 8 * whole.len();
    (bits.start..start, whole, tail_start..bits.end)
}

fn count_ones(bytes: &[u8]) -> usize {
    let (words, rest) = bytes.as_chunks();
    let in_words: usize = words.iter().map(|word| u64::from_ne_bytes(*word).count_ones() as usize).sum();
    in_words + rest.iter().map(|byte| byte.count_ones() as usize).sum::<usize>()
}

/// How many bytes at the start of a range are equal to `filler`.
fn count_leading(bytes: BlobRef<'_>, range: Range<usize>, filler: u8) -> usize {
    let mut count = 0;
    for slice in bytes.slices_in(range) {
        let in_words = 8 * slice.as_chunks().0.iter().take_while(|&&word| word == [filler; 8]).count();
        let passed = in_words + slice[in_words..].iter().take_while(|&&byte| byte == filler).count();
        count += passed;
        if passed < slice.len() {
            break;
        }
    }
    count
}

pub fn bitcount(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let span = Span::parse(&args[2..])?;
    let bytes = db.read_string(args[1])?.unwrap_or_default();
    let is_backwards = span.end < span.start && span.start < 0;
    let (head, whole, tail) = split(if is_backwards { 0..0 } else { span.bits(bytes) });
    let in_whole: usize = bytes.slices_in(whole).map(count_ones).sum();
    reply.count(in_whole + head.chain(tail).filter(|&offset| bit_at(bytes, offset)).count());
    Ok(())
}

pub fn bitpos(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let wanted = match args::integer(args[2])? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(Error::new("ERR The bit argument must be 1 or 0.")),
    };
    // Redis looks at the unit before the end.
    if let [start, _, unit] = args[3..] {
        Span::parse(&[start, start, unit])?;
    }
    let span = Span::parse(&args[3..])?;
    let Some(bytes) = db.read_string(args[1])? else {
        reply.integer(if wanted { -1 } else { 0 });
        return Ok(());
    };
    let bits = span.bits(bytes);
    let (head, whole, _) = split(bits.clone());
    let passed = count_leading(bytes, whole, if wanted { 0 } else { 0xff });
    let found = head.clone().chain(head.end + 8 * passed..bits.end).find(|&offset| bit_at(bytes, offset) == wanted);
    // Where no end is given, the string counts as followed by zeros.
    let padding = (!wanted && args.len() < 5 && !bits.is_empty()).then_some(bits.end);
    reply.integer(found.or(padding).map_or(-1, |offset| offset as i64));
    Ok(())
}

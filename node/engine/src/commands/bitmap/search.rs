//! Counting and finding bits in a range.

use std::ops::Range;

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
    fn bits(&self, bytes: &[u8]) -> Range<usize> {
        let units = bytes.len() * 8 / self.unit_bits;
        let place = |index: i64| if index < 0 { (index + units as i64).max(0) } else { index } as usize;
        let end = (place(self.end) + 1).min(units);
        place(self.start).min(end) * self.unit_bits..end * self.unit_bits
    }
}

/// The bits before the first whole word, the whole words, and the bits after them.
fn split(bytes: &[u8], bits: Range<usize>) -> (Range<usize>, &[[u8; 8]], Range<usize>) {
    let start = bits.start.next_multiple_of(8).min(bits.end);
    let (words, _) = bytes[start / 8..bits.end / 8].as_chunks();
    (bits.start..start, words, start + 64 * words.len()..bits.end)
}

pub fn bitcount(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let span = Span::parse(&args[2..])?;
    let bytes = db.read_string(args[1])?.unwrap_or_default();
    let is_backwards = span.end < span.start && span.start < 0;
    let (head, words, tail) = split(bytes, if is_backwards { 0..0 } else { span.bits(bytes) });
    let in_words: usize = words.iter().map(|word| u64::from_ne_bytes(*word).count_ones() as usize).sum();
    reply.count(in_words + head.chain(tail).filter(|&offset| bit_at(bytes, offset)).count());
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
    let (head, words, _) = split(bytes, bits.clone());
    let passed = words.iter().take_while(|&&word| word == if wanted { [0; 8] } else { [0xff; 8] }).count();
    let found = head.clone().chain(head.end + 64 * passed..bits.end).find(|&offset| bit_at(bytes, offset) == wanted);
    // Where no end is given, the string counts as followed by zeros.
    let padding = (!wanted && args.len() < 5 && !bits.is_empty()).then_some(bits.end);
    reply.integer(found.or(padding).map_or(-1, |offset| offset as i64));
    Ok(())
}

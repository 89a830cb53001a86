//! The containers of Redis 7 and later.
//!
//! ```text
//! listpack = | size: u32 | count: u16, or 65535 | element | ... | 255 |
//! element  = | encoding | data | the size of those two, for reading backwards |
//! intset   = | width: u32 | count: u32 | ascending integers |
//! ```

use super::element::{Cursor, Element};
use crate::error::{Cause, Result, ensure};

pub fn parse_listpack(bytes: &[u8]) -> Result<Vec<Element<'_>>> {
    let mut cursor = Cursor(bytes);
    ensure(cursor.number(4)? == bytes.len(), "a listpack has the wrong size")?;
    let count = cursor.number(2)?;
    let mut elements = Vec::with_capacity(count.min(bytes.len()));
    while !cursor.is_at_end_mark() {
        let before = cursor.0.len();
        elements.push(element(&mut cursor)?);
        let size = before - cursor.0.len();
        // Where the size just fills its bytes, all but Valkey 9 put a zero byte before them.
        let is_padded = cursor.0.first() == Some(&0);
        let back = cursor.take(size.ilog2() as usize / 7 + 1 + usize::from(is_padded))?;
        let back = back.iter().fold(0, |size, &byte| size << 7 | usize::from(byte & 0x7f));
        ensure(back == size, "a listpack element has two different sizes")?;
    }
    ensure(count == elements.len() || count == 0xffff, "a listpack has the wrong count")?;
    Ok(elements)
}

fn element<'a>(cursor: &mut Cursor<'a>) -> Result<Element<'a>> {
    match cursor.byte()? {
        small @ 0..0x80 => Ok(Element::of_integer(small.into())),
        first @ 0x80..0xc0 => cursor.string(usize::from(first & 0x3f)),
        first @ 0xc0..0xe0 => Ok(Element::of_integer((i16::from_be_bytes([first, cursor.byte()?]) << 3 >> 3).into())),
        first @ 0xe0..0xf0 => {
            let len = u16::from_be_bytes([first & 0x0f, cursor.byte()?]);
            cursor.string(len.into())
        }
        0xf0 => cursor.number(4).and_then(|len| cursor.string(len)),
        0xf1 => cursor.integer(2),
        0xf2 => cursor.integer(3),
        0xf3 => cursor.integer(4),
        0xf4 => cursor.integer(8),
        _ => Err(Cause::Damaged("a listpack element has an unknown encoding")),
    }
}

pub fn parse_intset(bytes: &[u8]) -> Result<Vec<Element<'_>>> {
    let mut cursor = Cursor(bytes);
    let (width, count) = (cursor.number(4)?, cursor.number(4)?);
    ensure(matches!(width, 2 | 4 | 8), "an intset has an unknown width")?;
    ensure(count.checked_mul(width) == Some(cursor.0.len()), "an intset has the wrong size")?;
    Ok(cursor.0.chunks_exact(width).map(Element::of_le_bytes).collect())
}

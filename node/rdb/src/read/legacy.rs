//! The containers of Redis 6 and earlier.
//!
//! ```text
//! ziplist = | size: u32 | last element's offset: u32 | count: u16 | element | ... | 255 |
//! element = | previous element's size | encoding | data |
//! zipmap  = | count: u8 | name length | name | value length | padding: u8 | value | ... | 255 |
//! ```

use super::element::{Cursor, Element};
use crate::error::{Cause, Result, ensure};

pub fn parse_ziplist(bytes: &[u8]) -> Result<Vec<Element<'_>>> {
    let mut cursor = Cursor(bytes);
    ensure(cursor.number(4)? == bytes.len(), "a ziplist has the wrong size")?;
    let (last_offset, count) = (cursor.number(4)?, cursor.number(2)?);
    let (mut elements, mut previous_size) = (Vec::new(), 0);
    while !cursor.is_at_end_mark() {
        let before = cursor.0.len();
        ensure(short_or_long(&mut cursor)? == previous_size, "a ziplist element has two different sizes")?;
        elements.push(ziplist_element(&mut cursor)?);
        previous_size = before - cursor.0.len();
    }
    ensure(last_offset == bytes.len() - 1 - previous_size, "a ziplist points past its last element")?;
    ensure(count == elements.len() || count == 0xffff, "a ziplist has the wrong count")?;
    Ok(elements)
}

fn ziplist_element<'a>(cursor: &mut Cursor<'a>) -> Result<Element<'a>> {
    let (high, more_bytes) = match cursor.byte()? {
        first @ 0..0x40 => (first, 0),
        first @ 0x40..0x80 => (first & 0x3f, 1),
        0x80..0xc0 => (0, 4),
        0xc0 => return cursor.integer(2),
        0xd0 => return cursor.integer(4),
        0xe0 => return cursor.integer(8),
        0xf0 => return cursor.integer(3),
        0xfe => return cursor.integer(1),
        small @ 0xf1..0xfe => return Ok(Element::of_integer((small - 0xf1).into())),
        _ => return Err(Cause::Damaged("a ziplist element has an unknown encoding")),
    };
    let len = cursor.take(more_bytes)?.iter().fold(high.into(), |len, &byte| len << 8 | usize::from(byte));
    cursor.string(len)
}

pub fn parse_zipmap(bytes: &[u8]) -> Result<Vec<Element<'_>>> {
    let mut cursor = Cursor(bytes);
    let (count, mut elements) = (cursor.number(1)?, Vec::new());
    while !cursor.is_at_end_mark() {
        let name_len = short_or_long(&mut cursor)?;
        elements.push(cursor.string(name_len)?);
        let (value_len, padding) = (short_or_long(&mut cursor)?, cursor.number(1)?);
        elements.push(cursor.string(value_len)?);
        cursor.take(padding)?;
    }
    ensure(count == elements.len() / 2 || count >= 254, "a zipmap has the wrong count")?;
    Ok(elements)
}

fn short_or_long(cursor: &mut Cursor<'_>) -> Result<usize> {
    match cursor.byte()? {
        255 => Err(Cause::Damaged("a container's end mark comes too early")),
        254 => cursor.number(4),
        short => Ok(short.into()),
    }
}

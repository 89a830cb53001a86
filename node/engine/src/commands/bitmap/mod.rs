//! Strings as rows of bits. Bit 0 is the highest bit of the first byte.

mod fields;
mod search;

use keyfleet_resp::parse_integer;
use keyfleet_store::BlobRef;

use crate::prelude::*;

pub(super) fn commands() -> Vec<Spec> {
    Group::BITMAP.of([
        Spec::data("setbit", 4, WRITE | DENYOOM, setbit).key(1, RW | ACCESS | UPDATE).doc("key offset value", "Sets or clears one bit."),
        Spec::data("getbit", 3, READONLY | FAST, getbit).key(1, RO | ACCESS).doc("key offset", "Returns one bit."),
        Spec::data("bitcount", -2, READONLY, search::bitcount).key(1, RO | ACCESS).doc("key [start end [BYTE|BIT]]", "Counts the bits that are set."),
        Spec::data("bitpos", -3, READONLY, search::bitpos).key(1, RO | ACCESS).doc("key bit [start [end [BYTE|BIT]]]", "Finds the first bit that is set, or clear."),
        Spec::data("bitop", -4, WRITE | DENYOOM, bitop).key(2, OW | UPDATE).keys(KeySpec::range(3, -1, 1, RO | ACCESS)).doc("AND|OR|XOR|NOT destkey key [key ...]", "Combines strings bit by bit, and stores the result."),
        Spec::data("bitfield", -2, WRITE | DENYOOM, fields::bitfield).key(1, RW | ACCESS | UPDATE | VARIABLE_FLAGS).key_finder(fields::key_of_bitfield).doc(
            "key [GET encoding offset|[OVERFLOW WRAP|SAT|FAIL] SET encoding offset value|INCRBY encoding offset increment ...]",
            "Reads and writes integers of any width inside a string.",
        ),
        Spec::data("bitfield_ro", -2, READONLY | FAST, fields::bitfield_ro).key(1, RO | ACCESS).doc("key [GET encoding offset ...]", "BITFIELD for replicas."),
    ])
}

/// An offset in units of `scale` bits, inside the longest string that is allowed.
fn parse_offset(db: &Db, arg: &[u8], scale: u32) -> Outcome<usize> {
    let offset = parse_integer(arg).and_then(|offset| usize::try_from(offset.checked_mul(scale.into())?).ok());
    let allowed = offset.filter(|offset| db.check_string_len(offset / 8 + 1).is_ok());
    allowed.ok_or(Error::new("ERR bit offset is not an integer or out of range"))
}

fn bit_at(bytes: BlobRef<'_>, offset: usize) -> bool {
    bytes.get(offset / 8).is_some_and(|byte| byte << (offset % 8) >= 0x80)
}

fn setbit(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let offset = parse_offset(db, args[2], 1)?;
    let bit = args::integer_or(args[3], 0..=1, "ERR bit is not an integer or out of range")? == 1;
    let mask = 0x80 >> (offset % 8);
    let (old, has_changed) = db.edit_string(args[1], |text| {
        let old_byte = text.view().get(offset / 8);
        let other_bits = old_byte.unwrap_or(0) & !mask;
        let new_byte = if bit { other_bits | mask } else { other_bits };
        let has_changed = old_byte != Some(new_byte);
        if has_changed {
            text.write(offset / 8, &[new_byte]);
        }
        (old_byte.is_some_and(|byte| byte & mask != 0), has_changed)
    })?;
    if has_changed {
        db.changed(args[1], Events::STRING, "setbit", 1);
    }
    reply.integer(old.into());
    Ok(())
}

fn getbit(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let offset = parse_offset(db, args[2], 1)?;
    reply.integer(bit_at(db.read_string(args[1])?.unwrap_or_default(), offset).into());
    Ok(())
}

/// Folds one source into the result.
type Operation = fn(&mut [u8], BlobRef<'_>);

fn combine(result: &mut [u8], source: BlobRef<'_>, operation: impl Fn(u8, u8) -> u8) {
    let mut beyond = result;
    for slice in source.slices() {
        let covered = beyond.split_off_mut(..slice.len()).expect("the result is as long as any source");
        covered.iter_mut().zip(slice).for_each(|(kept, &new)| *kept = operation(*kept, new));
    }
    beyond.iter_mut().for_each(|kept| *kept = operation(*kept, 0));
}

fn bitop(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let (destination, sources) = (args[2], &args[3..]);
    let (start, apply): (u8, Operation) = match &*keyword(args[1]) {
        b"AND" => (0xff, |result, source| combine(result, source, |a, b| a & b)),
        b"OR" => (0, |result, source| combine(result, source, |a, b| a | b)),
        b"XOR" => (0, |result, source| combine(result, source, |a, b| a ^ b)),
        b"NOT" if sources.len() == 1 => (0, |result, source| combine(result, source, |_, b| !b)),
        b"NOT" => return Err(Error::new("ERR BITOP NOT must be called with a single source key.")),
        _ => return Err(Error::SYNTAX),
    };
    let mut len = 0;
    for key in sources {
        len = db.read_string(key)?.unwrap_or_default().len().max(len);
    }
    let mut result = vec![start; len];
    sources.iter().for_each(|key| apply(&mut result, db.get(key).and_then(Entry::string).unwrap_or_default()));
    if len == 0 {
        db.delete(destination);
    } else {
        db.put(destination, OwnedValue::Object(Object::Text(result.into())), None);
        db.changed(destination, Events::STRING, "set", 1);
    }
    reply.count(len);
    Ok(())
}

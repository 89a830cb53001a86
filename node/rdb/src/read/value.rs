//! Every stored form of strings, lists, sets, sorted sets and hashes.

use std::io::BufRead;

use keyfleet_store::types::hash::{Field, HashBuilder, MAX_FIELD_EXPIRY_MS};
use keyfleet_store::types::sorted_set::{Scored, SortedSetBuilder};
use keyfleet_store::types::{Duplicate, End, Limits, List, ListLimit, PackLimit, Set};
use keyfleet_store::{Blob, Object};

use super::element::Parser;
use super::input::MAX_WHOLE_BYTES;
use super::legacy::{parse_ziplist, parse_zipmap};
use super::listpack::{parse_intset, parse_listpack};
use super::module::{ModuleType, read_module_value, type_name};
use super::stream::read_stream;
use super::{Input, LoadedValue};
use crate::Dialect;
use crate::error::{Cause, Result, ensure};
use crate::format::value_type::*;

pub fn read_value(
    input: &mut Input<impl BufRead>,
    value_type: u8,
    dialect: Dialect,
    limits: &Limits,
    module_types: &[ModuleType],
) -> Result<LoadedValue> {
    let is_redis = matches!(dialect, Dialect::Redis(_));
    let object = match value_type {
        STRING => return string(input),
        LIST | LIST_ZIPLIST | LIST_OF_ZIPLISTS | LIST_OF_LISTPACKS => list(input, value_type, limits.list),
        SET => plain_set(input, limits),
        SET_INTSET => packed_set(&input.string()?, parse_intset, limits),
        SET_LISTPACK => packed_set(&input.string()?, parse_listpack, limits),
        SORTED_SET | SORTED_SET_TEXT_SCORES => plain_sorted_set(input, value_type, limits.sorted_set),
        SORTED_SET_ZIPLIST => packed_sorted_set(&input.string()?, parse_ziplist, limits.sorted_set),
        SORTED_SET_LISTPACK => packed_sorted_set(&input.string()?, parse_listpack, limits.sorted_set),
        HASH => plain_hash(input, Times::None, limits.hash),
        HASH_ZIPMAP => packed_hash(&input.string()?, parse_zipmap, false, limits.hash),
        HASH_ZIPLIST => packed_hash(&input.string()?, parse_ziplist, false, limits.hash),
        HASH_LISTPACK => packed_hash(&input.string()?, parse_listpack, false, limits.hash),
        HASH_ABSOLUTE_TIMES if is_redis => plain_hash(input, Times::Before { origin_ms: 0 }, limits.hash),
        HASH_ABSOLUTE_TIMES => plain_hash(input, Times::After, limits.hash),
        HASH_TIMES if is_redis => {
            let origin_ms = input.time_ms()?.saturating_sub(1);
            plain_hash(input, Times::Before { origin_ms }, limits.hash)
        }
        HASH_LISTPACK_TIMES | HASH_LISTPACK_TIMES_PRERELEASE if is_redis => {
            if value_type == HASH_LISTPACK_TIMES {
                let _earliest_ms = input.time_ms()?;
            }
            packed_hash(&input.string()?, parse_listpack, true, limits.hash)
        }
        STREAM_1 | STREAM_2 | STREAM_3 => read_stream(input, value_type),
        STREAM_4 if is_redis => read_stream(input, value_type),
        MODULE => read_module_value(input, module_types),
        MODULE_PRERELEASE => Err(Cause::ModuleType(type_name(input.length()?))),
        _ => Err(Cause::UnknownType(value_type)),
    };
    object.map(LoadedValue::Object)
}

/// A long string goes straight into the pages that will hold it.
#[inline]
fn string(input: &mut Input<impl BufRead>) -> Result<LoadedValue> {
    let header = input.string_header()?;
    if header.len() <= MAX_WHOLE_BYTES {
        let mut string = Vec::new();
        input.body_into(header, &mut string)?;
        return Ok(LoadedValue::String(string));
    }
    let mut text = Blob::default();
    input.body_in_pieces(header, |piece| text.extend(piece))?;
    Ok(LoadedValue::Object(Object::Text(text)))
}

fn list(input: &mut Input<impl BufRead>, value_type: u8, limit: ListLimit) -> Result<Object> {
    let (mut list, mut buffer) = (List::default(), Vec::new());
    let node_count = if value_type == LIST_ZIPLIST { 1 } else { input.length()? };
    for _ in 0..node_count {
        let parser: Option<Parser> = match value_type {
            LIST => None,
            LIST_OF_LISTPACKS => match input.length()? {
                1 => None,
                2 => Some(parse_listpack),
                _ => return Err(Cause::Damaged("a list's node has an unknown container")),
            },
            _ => Some(parse_ziplist),
        };
        let node = input.string_into(&mut buffer)?;
        match parser {
            Some(parse) => parse(node)?.iter().for_each(|element| list.push(End::Back, element, limit)),
            None => list.push(End::Back, node, limit),
        }
    }
    Ok(Object::List(list))
}

fn plain_set(input: &mut Input<impl BufRead>, limits: &Limits) -> Result<Object> {
    let (mut set, mut member) = (Set::default(), Vec::new());
    for _ in 0..input.length()? {
        Duplicate::unless(set.insert(input.string_into(&mut member)?, limits))?;
    }
    Ok(Object::Set(set))
}

fn packed_set(container: &[u8], parse: Parser, limits: &Limits) -> Result<Object> {
    let mut set = Set::default();
    for member in parse(container)? {
        Duplicate::unless(set.insert(&member, limits))?;
    }
    Ok(Object::Set(set))
}

fn plain_sorted_set(input: &mut Input<impl BufRead>, value_type: u8, limit: PackLimit) -> Result<Object> {
    let (mut builder, mut member) = (SortedSetBuilder::new(limit), Vec::new());
    for _ in 0..input.length()? {
        input.string_into(&mut member)?;
        let score = if value_type == SORTED_SET { f64::from_le_bytes(input.fixed()?) } else { text_score(input)? };
        builder.push(scored(&member, score)?)?;
    }
    Ok(Object::SortedSet(builder.finish()?))
}

fn packed_sorted_set(container: &[u8], parse: Parser, limit: PackLimit) -> Result<Object> {
    let (mut builder, elements) = (SortedSetBuilder::new(limit), parse(container)?);
    let (pairs, rest) = elements.as_chunks();
    ensure(rest.is_empty(), "a member has no score")?;
    for [member, score] in pairs {
        builder.push(scored(member, parse_score(score))?)?;
    }
    Ok(Object::SortedSet(builder.finish()?))
}

fn text_score(input: &mut Input<impl BufRead>) -> Result<f64> {
    let mut text = Vec::new();
    Ok(match input.byte()? {
        253 => f64::NAN,
        254 => f64::INFINITY,
        255 => f64::NEG_INFINITY,
        len => input.bytes_into(len.into(), &mut text).map(|()| parse_score(&text))?,
    })
}

fn parse_score(text: &[u8]) -> f64 {
    str::from_utf8(text).ok().and_then(|text| text.parse().ok()).unwrap_or(f64::NAN)
}

fn scored(member: &[u8], score: f64) -> Result<Scored<'_>> {
    ensure(!score.is_nan(), "a score is not a number")?;
    Ok(Scored { score, member })
}

/// Where each field's expiry time stands.
#[derive(Clone, Copy, PartialEq)]
enum Times {
    None,
    /// A length before the name: the time since the origin, or 0 for none.
    Before {
        origin_ms: i64,
    },
    /// Eight bytes after the value: the time, or -1 for none.
    After,
}

fn plain_hash(input: &mut Input<impl BufRead>, times: Times, limit: PackLimit) -> Result<Object> {
    let mut builder = HashBuilder::new(limit, times != Times::None);
    let (mut name, mut value) = (Vec::new(), Vec::new());
    for _ in 0..input.length()? {
        let mut time = None;
        if let Times::Before { origin_ms } = times {
            time = Some(input.length()?).filter(|&ms| ms != 0).map(|ms| origin_ms.saturating_add_unsigned(ms));
        }
        input.string_into(&mut name)?;
        input.string_into(&mut value)?;
        if times == Times::After {
            time = Some(input.time_ms()?).filter(|&ms| ms != -1);
        }
        builder.push(field(&name, &value, time)?)?;
    }
    Ok(Object::Hash(builder.finish()?))
}

fn packed_hash(container: &[u8], parse: Parser, with_times: bool, limit: PackLimit) -> Result<Object> {
    let (mut builder, elements) = (HashBuilder::new(limit, with_times), parse(container)?);
    let records = elements.chunks_exact(2 + usize::from(with_times));
    ensure(records.remainder().is_empty(), "a hash's last field is incomplete")?;
    for record in records {
        let time = record.get(2).map(|time| time.integer()).transpose()?.filter(|&ms| ms != 0);
        builder.push(field(&record[0], &record[1], time)?)?;
    }
    Ok(Object::Hash(builder.finish()?))
}

fn field<'a>(name: &'a [u8], value: &'a [u8], time: Option<i64>) -> Result<Field<'a>> {
    ensure(time.is_none_or(|ms| ms >= 0), "a field's expiry time is negative")?;
    // Valkey allows later times than Redis does, all of them after the year 10000.
    Ok(Field { name, value, expires_at_ms: time.map(|ms| ms.clamp(1, MAX_FIELD_EXPIRY_MS)) })
}

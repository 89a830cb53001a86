//! Values, as a count and then their elements. A reader packs them by its own limits.

use std::io::{self, Write};

use keyfleet_store::types::Hash;
use keyfleet_store::types::sorted_set::Order;
use keyfleet_store::{Object, Value};

use super::Output;
use super::bloom::write_bloom;
use super::stream::write_stream;
use crate::Version;
use crate::format::value_type;

pub fn type_of(value: Value<'_>, version: Version) -> u8 {
    match value {
        Value::String(_) | Value::Object(Object::Text(_)) => value_type::STRING,
        Value::Object(Object::List(_)) => value_type::LIST,
        Value::Object(Object::Set(_)) => value_type::SET,
        Value::Object(Object::SortedSet(_)) => value_type::SORTED_SET,
        Value::Object(Object::Hash(hash)) if hash.next_expiry_ms().is_some() => value_type::HASH_TIMES,
        Value::Object(Object::Hash(_)) => value_type::HASH,
        Value::Object(Object::Stream(_)) if version >= Version::V11 => value_type::STREAM_3,
        Value::Object(Object::Stream(_)) => value_type::STREAM_2,
        Value::Object(Object::Bloom(_)) => value_type::MODULE,
    }
}

pub fn write_value(output: &mut Output<impl Write>, value: Value<'_>, version: Version) -> io::Result<()> {
    match value {
        Value::String(string) => output.blob(string),
        Value::Object(Object::Text(text)) => output.blob(text.view()),
        Value::Object(Object::List(list)) => {
            output.length(list.len() as u64);
            list.iter().try_for_each(|element| output.string(element))
        }
        Value::Object(Object::Set(set)) => {
            output.length(set.len() as u64);
            set.iter().try_for_each(|member| output.string(&member))
        }
        Value::Object(Object::SortedSet(set)) => {
            output.length(set.len() as u64);
            // Redis loads fastest from the highest down: each member goes to the head of its list.
            set.range(0..set.len(), Order::Descending).try_for_each(|item| {
                output.string(item.member)?;
                output.fixed(item.score.to_le_bytes());
                Ok(())
            })
        }
        Value::Object(Object::Hash(hash)) => write_hash(output, hash),
        Value::Object(Object::Stream(stream)) => write_stream(output, stream, version),
        Value::Object(Object::Bloom(filter)) => write_bloom(output, filter),
    }
}

/// Times count from one millisecond before the earliest, so that zero can mean none.
fn write_hash(output: &mut Output<impl Write>, hash: &Hash) -> io::Result<()> {
    let earliest_ms = hash.next_expiry_ms();
    if let Some(earliest_ms) = earliest_ms {
        output.fixed(earliest_ms.to_le_bytes());
    }
    output.length(hash.len() as u64);
    hash.iter().try_for_each(|field| {
        if let Some(earliest_ms) = earliest_ms {
            output.length(field.expires_at_ms.map_or(0, |at_ms| at_ms.abs_diff(earliest_ms) + 1));
        }
        output.string(field.name)?;
        output.string(field.value)
    })
}

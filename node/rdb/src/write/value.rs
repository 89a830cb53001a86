//! Values, as a count and then their elements. A reader packs them by its own limits.

use std::io::{self, Write};

use keyfleet_store::types::Hash;
use keyfleet_store::types::sorted_set::Order;
use keyfleet_store::value::StoredForm;

use super::Output;
use super::module::write_module_record;
use super::stream::write_stream;
use crate::Version;
use crate::format::value_type;

pub fn type_of(form: StoredForm<'_>, version: Version) -> u8 {
    match form {
        StoredForm::String(_) => value_type::STRING,
        StoredForm::List(_) => value_type::LIST,
        StoredForm::Set(_) => value_type::SET,
        StoredForm::SortedSet(_) => value_type::SORTED_SET,
        StoredForm::Hash(hash) if hash.next_expiry_ms().is_some() => value_type::HASH_TIMES,
        StoredForm::Hash(_) => value_type::HASH,
        StoredForm::Stream(_) if version >= Version::V11 => value_type::STREAM_3,
        StoredForm::Stream(_) => value_type::STREAM_2,
        StoredForm::Module(_) => value_type::MODULE,
    }
}

pub fn write_value(output: &mut Output<impl Write>, form: StoredForm<'_>, version: Version) -> io::Result<()> {
    match form {
        StoredForm::String(string) => output.blob(string),
        StoredForm::List(list) => {
            output.length(list.len() as u64);
            list.iter().try_for_each(|element| output.string(element))
        }
        StoredForm::Set(set) => {
            output.length(set.len() as u64);
            set.iter().try_for_each(|member| output.string(&member))
        }
        StoredForm::SortedSet(set) => {
            output.length(set.len() as u64);
            // Redis loads fastest from the highest down: each member goes to the head of its list.
            set.range(0..set.len(), Order::Descending).try_for_each(|item| {
                output.string(item.member)?;
                output.fixed(item.score.to_le_bytes());
                Ok(())
            })
        }
        StoredForm::Hash(hash) => write_hash(output, hash),
        StoredForm::Stream(stream) => write_stream(output, stream, version),
        StoredForm::Module(record) => write_module_record(output, record),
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

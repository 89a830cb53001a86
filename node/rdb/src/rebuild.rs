//! Keys as the commands that make them again on another server, for a slot move.
//!
//! A small value is one RESTORE. A large one is many small commands, which its type chooses.

use keyfleet_store::value::{Script, Sent, Stopped};
use keyfleet_store::{Entry, Value, ValueType};

use crate::{Version, WriteOptions, dump};

/// The keys must not exist there yet. `sink` gets the encoded requests piece by piece, and whether a
/// request ends with the piece. Its first error ends the work.
pub fn rebuild<'a, E>(
    entries: impl IntoIterator<Item = &'a Entry>,
    mut sink: impl FnMut(&[u8], bool) -> Result<(), E>,
) -> Result<(), E> {
    let mut outcome = Ok(());
    let mut send = |bytes: &[u8], ends_request| {
        outcome = sink(bytes, ends_request);
        if outcome.is_ok() { Ok(()) } else { Err(Stopped) }
    };
    let mut script = Script::new(&mut send);
    if entries.into_iter().try_for_each(|entry| add_entry(&mut script, entry)).is_ok() {
        _ = script.flush();
    }
    outcome
}

fn add_entry(script: &mut Script<'_>, entry: &Entry) -> Sent {
    let key = entry.key();
    match entry.value() {
        Value::String(string) => script.add_string(key, string)?,
        Value::Object(object) if object.moves_in_pieces() => object.rebuild(key, script)?,
        value @ Value::Object(_) => {
            let options = WriteOptions { version: Version::exact_for(value), compression: false, checksum: true };
            script.add(&[b"RESTORE", key, b"0", &dump(value, options)])?;
        }
    }
    match entry.expires_at_ms() {
        Some(at_ms) => script.add(&[b"PEXPIREAT", key, at_ms.to_string().as_bytes()]),
        None => Ok(()),
    }
}

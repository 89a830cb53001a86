//! The first line of a script or library, as in `#!lua name=mylib` or `#!lua flags=no-writes`.

use keyfleet_lua::ScriptFlags;
use keyfleet_resp::words::Words;

use crate::args::shown;
use crate::{Error, Outcome, error};

const MARK: &[u8] = b"#!";
const MAX_LINE_BYTES: usize = 64 * 1024;

/// The first line, and the rest. The line break stays with the rest, so that line numbers hold.
fn split(source: &[u8]) -> Option<(&[u8], &[u8])> {
    Some(source.split_at(source.iter().take(MAX_LINE_BYTES).position(|&byte| byte == b'\n')?))
}

/// The first word, and the others.
fn words(line: &[u8]) -> Option<(Vec<u8>, Vec<Vec<u8>>)> {
    let mut words = Words::new(line);
    Some((words.next()?.ok()?, words.collect::<Result<_, _>>().ok()?))
}

/// The flags, if the script has such a line, and its code.
pub(super) fn of_script(source: &[u8]) -> Outcome<(Option<ScriptFlags>, &[u8])> {
    if !source.starts_with(MARK) {
        return Ok((None, source));
    }
    let (line, code) = split(source).ok_or(Error::new("ERR Invalid script shebang"))?;
    let (engine, options) = words(line).ok_or(Error::new("ERR Invalid engine in script shebang"))?;
    if engine != b"#!lua" {
        return Err(error!("ERR Unexpected engine in script shebang: {}", shown(&engine)));
    }
    let mut flags = ScriptFlags::empty();
    for option in options {
        let names = option.strip_prefix(b"flags=");
        let names = names.ok_or_else(|| error!("ERR Unknown lua shebang option: {}", shown(&option)))?;
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            let unknown = || error!("ERR Unexpected flag in script shebang: {}", shown(name));
            flags |= ScriptFlags::named(name).ok_or_else(unknown)?;
        }
    }
    Ok((Some(flags), code))
}

/// A library's name and code.
pub(super) fn of_library(source: &[u8]) -> Outcome<(String, &[u8])> {
    const INVALID: Error = Error::new("ERR Invalid library metadata");
    if !source.starts_with(MARK) {
        return Err(Error::new("ERR Missing library metadata"));
    }
    let (line, code) = split(source).ok_or(INVALID)?;
    let (engine, options) = words(line).ok_or(INVALID)?;
    let mut name = None;
    for option in &options {
        let value = option.split_at_checked(5).filter(|(key, _)| key.eq_ignore_ascii_case(b"name="));
        let (_, value) = value.ok_or_else(|| error!("ERR Invalid metadata value given: {}", shown(option)))?;
        if name.replace(value).is_some() {
            return Err(Error::new("ERR Invalid metadata value, name argument was given multiple times"));
        }
    }
    let name = name.ok_or(Error::new("ERR Library name was not given"))?;
    if !keyfleet_lua::is_valid_name(name) {
        return Err(Error::new(
            "ERR Library names can only contain letters, numbers, or underscores(_) and must be at least one character long",
        ));
    }
    let engine = &engine[MARK.len()..];
    if !engine.eq_ignore_ascii_case(b"lua") {
        return Err(error!("ERR Engine '{}' not found", shown(engine)));
    }
    Ok((String::from_utf8_lossy(name).into_owned(), code))
}

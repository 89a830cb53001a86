//! Reading a config file as people and their editors write it.

use std::borrow::Cow;

use keyfleet_resp::words::{UnbalancedQuotes, Words};

const SHA256_HEX_LEN: usize = 64;

/// A fault in the config, with the place where it is.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{place}: {cause}")]
pub struct LoadError {
    /// A file and line, or the command line.
    pub place: String,
    pub cause: String,
}

/// Drops a byte-order mark and turns UTF-16 into UTF-8. Any other encoding passes as it is.
pub fn decode_text(bytes: &[u8]) -> Cow<'_, [u8]> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().map(|&pair| unit(pair)).collect();
        Cow::Owned(String::from_utf16_lossy(&units).into_bytes())
    };
    match bytes {
        [0xef, 0xbb, 0xbf, text @ ..] => Cow::Borrowed(text),
        [0xff, 0xfe, text @ ..] | text @ [1..=0x7f, 0, ..] => utf16(text, u16::from_le_bytes),
        [0xfe, 0xff, text @ ..] | text @ [0, 1..=0x7f, ..] => utf16(text, u16::from_be_bytes),
        text => Cow::Borrowed(text),
    }
}

/// The lines of a text, whichever way they end.
pub(crate) fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let separator = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    text.split(move |&byte| byte == separator).map(|line| line.strip_suffix(b"\r").unwrap_or(line))
}

/// A line's words without its comment. A `#` starts a comment only where the directive is already
/// whole, so that a password may start with one.
pub(crate) fn split_line(line: &[u8]) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
    let mut rest = Words::new(line);
    let mut words: Vec<Vec<u8>> = Vec::new();
    while !starts_comment(&words, rest.rest())
        && let Some(word) = rest.next()
    {
        words.push(word?);
    }
    Ok(words)
}

fn starts_comment(before: &[Vec<u8>], rest: &[u8]) -> bool {
    let Some(after_mark) = rest.strip_prefix(b"#") else {
        return false;
    };
    let Some(name) = before.first() else {
        return true;
    };
    match &name.to_ascii_lowercase()[..] {
        b"user" => after_mark.iter().take_while(|byte| byte.is_ascii_hexdigit()).count() != SHA256_HEX_LEN,
        b"rename-command" => before.len() > 2,
        b"sentinel" => {
            let is_login = before.get(1).is_some_and(|option| option.to_ascii_lowercase().starts_with(b"auth-"));
            before.len() > if is_login { 3 } else { 2 }
        }
        _ => before.len() > 1,
    }
}

//! Decoding a reply of either protocol.

use crate::number::{parse_double, parse_integer};

const MAX_DEPTH: usize = 128;

#[derive(Clone, Debug, PartialEq)]
pub enum Frame<'a> {
    Status(&'a [u8]),
    Error(&'a [u8]),
    Integer(i64),
    Bulk(&'a [u8]),
    /// RESP2's `$-1`.
    NullBulk,
    /// RESP2's `*-1`.
    NullArray,
    Null,
    Boolean(bool),
    Double(f64),
    BigNumber(&'a [u8]),
    Verbatim {
        format: &'a [u8],
        text: &'a [u8],
    },
    Array(Vec<Frame<'a>>),
    Set(Vec<Frame<'a>>),
    Push(Vec<Frame<'a>>),
    Map(Vec<(Frame<'a>, Frame<'a>)>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("the reply is not whole yet")]
    Incomplete,
    #[error("the reply is not valid RESP")]
    Malformed,
    #[error("the reply is nested more than {MAX_DEPTH} deep")]
    TooDeep,
}

impl<'a> Frame<'a> {
    /// The first reply in `bytes`, and how many bytes it took. Attributes are skipped.
    pub fn parse(bytes: &'a [u8]) -> Result<(Self, usize), FrameError> {
        let mut rest = bytes;
        let frame = next_frame(&mut rest, 0)?;
        Ok((frame, bytes.len() - rest.len()))
    }

    /// The bytes of a string of any type. An error is not one.
    pub fn bytes(&self) -> Option<&'a [u8]> {
        match self {
            Self::Status(bytes) | Self::Bulk(bytes) | Self::Verbatim { text: bytes, .. } => Some(bytes),
            _ => None,
        }
    }

    /// The text of a string, and otherwise nothing.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes().unwrap_or_default()).into_owned()
    }

    pub fn integer(&self) -> Option<i64> {
        if let Self::Integer(number) = self { Some(*number) } else { None }
    }

    /// The items of an array, and otherwise none.
    pub fn items(&self) -> &[Self] {
        if let Self::Array(items) = self { items } else { &[] }
    }
}

fn take_line<'a>(rest: &mut &'a [u8], len: usize) -> Result<&'a [u8], FrameError> {
    let (line, after) = rest.split_at_checked(len).ok_or(FrameError::Incomplete)?;
    let (end, after) = after.split_at_checked(2).ok_or(FrameError::Incomplete)?;
    *rest = after;
    if end == b"\r\n" { Ok(line) } else { Err(FrameError::Malformed) }
}

fn next_frame<'a>(rest: &mut &'a [u8], depth: usize) -> Result<Frame<'a>, FrameError> {
    if depth > MAX_DEPTH {
        return Err(FrameError::TooDeep);
    }
    let end = memchr::memchr(b'\r', rest).ok_or(FrameError::Incomplete)?;
    let (&kind, line) = take_line(rest, end)?.split_first().ok_or(FrameError::Malformed)?;
    let len = || parse_integer(line).and_then(|len| usize::try_from(len).ok()).ok_or(FrameError::Malformed);
    let items = |rest: &mut &'a [u8]| (0..len()?).map(|_| next_frame(rest, depth + 1)).collect::<Result<_, _>>();
    let pairs = |rest: &mut &'a [u8]| {
        (0..len()?).map(|_| Ok((next_frame(rest, depth + 1)?, next_frame(rest, depth + 1)?))).collect::<Result<_, _>>()
    };
    Ok(match (kind, line) {
        (b'+', _) => Frame::Status(line),
        (b'-', _) => Frame::Error(line),
        (b':', _) => Frame::Integer(parse_integer(line).ok_or(FrameError::Malformed)?),
        (b'$', b"-1") => Frame::NullBulk,
        (b'*', b"-1") => Frame::NullArray,
        (b'_', b"") => Frame::Null,
        (b'#', b"t" | b"f") => Frame::Boolean(line == b"t"),
        (b',', b"nan" | b"-nan") => Frame::Double(f64::NAN),
        (b',', _) => Frame::Double(parse_double(line).ok_or(FrameError::Malformed)?),
        (b'(', _) => Frame::BigNumber(line),
        (b'$', _) => Frame::Bulk(take_line(rest, len()?)?),
        (b'!', _) => Frame::Error(take_line(rest, len()?)?),
        (b'=', _) => match take_line(rest, len()?)?.split_at_checked(3) {
            Some((format, [b':', text @ ..])) => Frame::Verbatim { format, text },
            _ => return Err(FrameError::Malformed),
        },
        (b'*', _) => Frame::Array(items(rest)?),
        (b'~', _) => Frame::Set(items(rest)?),
        (b'>', _) => Frame::Push(items(rest)?),
        (b'%', _) => Frame::Map(pairs(rest)?),
        (b'|', _) => {
            let _attributes: Vec<_> = pairs(rest)?;
            next_frame(rest, depth + 1)?
        }
        _ => return Err(FrameError::Malformed),
    })
}

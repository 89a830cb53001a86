//! One whole reply.

use keyfleet_resp::Frame;

use crate::{DecodeError, FromFrame};

/// A valid reply, kept as the bytes that came.
#[derive(Clone, PartialEq, Eq)]
pub struct Reply(Vec<u8>);

impl Reply {
    pub(crate) fn new(bytes: Vec<u8>) -> Result<Self, DecodeError> {
        let is_valid = Frame::parse(&bytes).is_ok_and(|(_, length)| length == bytes.len());
        if is_valid { Ok(Self(bytes)) } else { Err(DecodeError::Malformed) }
    }

    /// Each call parses the reply again.
    pub fn frame(&self) -> Frame<'_> {
        Frame::parse(&self.0).expect("it was parsed when it arrived").0
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.0
    }

    /// The text of a string or an error, and otherwise nothing.
    pub fn text(&self) -> String {
        self.error().unwrap_or_else(|| self.frame().text())
    }

    /// The text of an error reply, which begins with its code.
    pub fn error(&self) -> Option<String> {
        // Only these types can be an error, so a long array is not parsed for nothing.
        if !matches!(self.0[0], b'-' | b'!' | b'|') {
            return None;
        }
        let Frame::Error(text) = self.frame() else { return None };
        Some(String::from_utf8_lossy(text).into_owned())
    }

    pub fn is_error(&self) -> bool {
        self.error().is_some()
    }

    /// `None` if the reply is an error, or has another shape.
    pub fn to<T: FromFrame>(&self) -> Option<T> {
        T::from_frame(&self.frame())
    }
}

impl std::fmt::Debug for Reply {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Reply(\"{}\")", self.0.escape_ascii())
    }
}

//! What a cursor is shown.

use std::ops::Range;
use std::sync::Arc;

use keyfleet_resp::{Piece, PieceBuffer, parse_integer};

use crate::Slot;
use crate::segment::Run;

/// Requests that have the same time and slot, as they go on the wire.
pub struct Record<'a> {
    /// When their unit ended, in milliseconds since 1970.
    pub time_ms: i64,
    pub slot: Slot,
    bytes: &'a PieceBuffer,
    range: Range<usize>,
}

/// One effect, decoded again.
#[derive(Default)]
pub struct Request<'a> {
    pub words: Vec<&'a [u8]>,
    /// The buffers of the words that have one of their own.
    pub large: Vec<Arc<Vec<u8>>>,
}

impl<'a> Record<'a> {
    pub(crate) fn new(bytes: &'a PieceBuffer, range: Range<usize>, run: &Run) -> Self {
        Self { time_ms: run.time_ms, slot: run.slot, bytes, range }
    }

    pub fn pieces(&self) -> impl Iterator<Item = Piece<'a>> + use<'a> {
        self.bytes.pieces_in(self.range.clone())
    }

    /// Only for a record of this node's own effects that no limit has cut short.
    pub fn requests(&self) -> impl Iterator<Item = Request<'a>> + use<'a> {
        let mut decoder = Decoder { pieces: self.pieces(), rest: &[] };
        std::iter::from_fn(move || decoder.request())
    }
}

/// Pieces begin and end only around a large word, so no header is split.
struct Decoder<'a, Pieces> {
    pieces: Pieces,
    rest: &'a [u8],
}

impl<'a, Pieces: Iterator<Item = Piece<'a>>> Decoder<'a, Pieces> {
    fn request(&mut self) -> Option<Request<'a>> {
        let mut request = Request::default();
        for _ in 0..self.header()? {
            let len = self.header()?;
            if self.rest.is_empty() {
                let Piece::Shared(word) = self.pieces.next()? else { unreachable!("plain pieces never meet") };
                request.words.push(word);
                request.large.push(word.clone());
            } else {
                request.words.push(self.rest.split_off(..len)?);
            }
            self.line()?;
        }
        Some(request)
    }

    /// The number after `*` or `$`.
    fn header(&mut self) -> Option<usize> {
        parse_integer(&self.line()?[1..])?.try_into().ok()
    }

    fn line(&mut self) -> Option<&'a [u8]> {
        if self.rest.is_empty()
            && let Piece::Bytes(bytes) = self.pieces.next()?
        {
            self.rest = bytes;
        }
        let end = self.rest.iter().position(|&byte| byte == b'\n')?;
        self.rest.split_off(..=end)?.strip_suffix(b"\r\n")
    }
}

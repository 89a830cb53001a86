//! Lengths and strings from a source, with a running checksum.

use std::io::{BufRead, ErrorKind};

use crc_fast::Digest;
use keyfleet_store::types::IntegerText;

use crate::error::{Cause, Result, ensure};
use crate::format::{new_checksum, prefix};
use crate::lzf;

/// The store cannot hold a longer key, or a field with a longer value.
const MAX_STRING_BYTES: u64 = i32::MAX as u64 - 64;
/// A longer string is read in pieces, so that its stored form is never held beside it.
pub const MAX_WHOLE_BYTES: usize = 1 << 20;
/// The compressed bytes that are expanded at a time. They make at most 352 KiB.
const EXPANSION_STEP_BYTES: usize = 4096;
const BAD_LZF: Cause = Cause::Damaged("a compressed string is not valid LZF");

/// What stands before a string's bytes.
#[derive(Clone, Copy)]
pub enum StringHeader {
    Integer(i64),
    Plain { len: usize },
    Compressed { stored_len: usize, len: usize },
}

impl StringHeader {
    /// The length that the string claims to have.
    #[inline]
    pub fn len(self) -> usize {
        match self {
            Self::Integer(number) => IntegerText::from(number).len(),
            Self::Plain { len } | Self::Compressed { len, .. } => len,
        }
    }
}

pub struct Input<R> {
    source: R,
    /// The bytes of the source's buffer that have been read. They are summed and consumed
    /// together, because a checksum is slow over a few bytes at a time.
    taken: usize,
    buffered: usize,
    consumed: u64,
    checksum: Digest,
    compressed: Vec<u8>,
}

impl<R: BufRead> Input<R> {
    pub fn new(source: R) -> Self {
        Self { source, taken: 0, buffered: 0, consumed: 0, checksum: new_checksum(), compressed: Vec::new() }
    }

    pub fn offset(&self) -> u64 {
        self.consumed + self.taken as u64
    }

    pub fn into_inner(mut self) -> R {
        self.source.consume(self.taken);
        self.source
    }

    /// Consumes all that has been read, and gives the checksum up to here.
    pub fn checksum(&mut self) -> Result<u64> {
        if self.taken > 0 {
            self.checksum.update(&self.source.fill_buf()?[..self.taken]);
            self.source.consume(self.taken);
            self.consumed += self.taken as u64;
            self.buffered -= std::mem::take(&mut self.taken);
        }
        Ok(self.checksum.finalize())
    }

    #[cold]
    fn refill(&mut self) -> Result<()> {
        self.checksum()?;
        while self.buffered == 0 {
            match self.source.fill_buf() {
                Ok([]) => return Err(Cause::Truncated),
                Ok(buffer) => self.buffered = buffer.len(),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// At least one byte, and at most `most`.
    #[inline]
    fn some(&mut self, most: usize) -> Result<&[u8]> {
        if self.taken == self.buffered {
            self.refill()?;
        }
        let start = self.taken;
        self.taken += most.min(self.buffered - start);
        Ok(&self.source.fill_buf()?[start..self.taken])
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8> {
        Ok(self.some(1)?[0])
    }

    #[inline]
    pub fn fixed<const N: usize>(&mut self) -> Result<[u8; N]> {
        let (mut bytes, mut filled) = ([0; N], 0);
        while filled < N {
            let piece = self.some(N - filled)?;
            bytes[filled..filled + piece.len()].copy_from_slice(piece);
            filled += piece.len();
        }
        Ok(bytes)
    }

    /// Fills the empty `out` with `len` bytes.
    #[inline]
    pub fn bytes_into(&mut self, len: usize, out: &mut Vec<u8>) -> Result<()> {
        while out.len() < len {
            let piece = self.some(len - out.len())?;
            push_within(len, out, piece);
        }
        Ok(())
    }

    pub fn time_ms(&mut self) -> Result<i64> {
        self.fixed().map(i64::from_le_bytes)
    }

    #[inline]
    pub fn length(&mut self) -> Result<u64> {
        let first = self.byte()?;
        self.length_after(first)
    }

    #[inline]
    fn length_after(&mut self, first: u8) -> Result<u64> {
        Ok(match first {
            0..prefix::MEDIUM => first.into(),
            prefix::MEDIUM..prefix::LENGTH_32 => u16::from_be_bytes([first - prefix::MEDIUM, self.byte()?]).into(),
            prefix::LENGTH_32 => u32::from_be_bytes(self.fixed()?).into(),
            prefix::LENGTH_64 => u64::from_be_bytes(self.fixed()?),
            _ => return Err(Cause::Damaged("a length has an unknown encoding")),
        })
    }

    pub fn skip_lengths(&mut self, count: u64) -> Result<()> {
        (0..count).try_for_each(|_| self.length().map(drop))
    }

    #[inline]
    pub fn string(&mut self) -> Result<Vec<u8>> {
        let mut string = Vec::new();
        self.string_into(&mut string)?;
        Ok(string)
    }

    /// Reads a string into a buffer that the caller reuses, and lends it back.
    #[inline]
    pub fn string_into<'a>(&mut self, out: &'a mut Vec<u8>) -> Result<&'a [u8]> {
        let header = self.string_header()?;
        self.body_into(header, out)?;
        Ok(out)
    }

    #[inline]
    pub fn string_header(&mut self) -> Result<StringHeader> {
        Ok(match self.byte()? {
            prefix::INT_8 => StringHeader::Integer(i8::from_le_bytes(self.fixed()?).into()),
            prefix::INT_16 => StringHeader::Integer(i16::from_le_bytes(self.fixed()?).into()),
            prefix::INT_32 => StringHeader::Integer(i32::from_le_bytes(self.fixed()?).into()),
            prefix::LZF => {
                let stored_len = string_length(self.length()?)?;
                StringHeader::Compressed { stored_len, len: string_length(self.length()?)? }
            }
            first => StringHeader::Plain { len: string_length(self.length_after(first)?)? },
        })
    }

    /// Replaces what `out` holds with the string that follows `header`.
    #[inline]
    pub fn body_into(&mut self, header: StringHeader, out: &mut Vec<u8>) -> Result<()> {
        out.clear();
        match header {
            StringHeader::Integer(number) => out.extend_from_slice(&IntegerText::from(number)),
            StringHeader::Plain { len } => self.bytes_into(len, out)?,
            StringHeader::Compressed { stored_len, len } if stored_len.max(len) <= MAX_WHOLE_BYTES => {
                let mut compressed = std::mem::take(&mut self.compressed);
                compressed.clear();
                self.bytes_into(stored_len, &mut compressed)?;
                lzf::decompress(&compressed, len, out).ok_or(BAD_LZF)?;
                self.compressed = compressed;
            }
            StringHeader::Compressed { len, .. } => {
                self.body_in_pieces(header, |piece| push_within(len, out, piece))?
            }
        }
        Ok(())
    }

    /// Passes the string that follows `header` to `visit` piece by piece, and never more of it than
    /// the header claims.
    pub fn body_in_pieces(&mut self, header: StringHeader, mut visit: impl FnMut(&[u8])) -> Result<()> {
        match header {
            StringHeader::Integer(number) => visit(&IntegerText::from(number)),
            StringHeader::Plain { len: mut missing } => {
                while missing > 0 {
                    let piece = self.some(missing.min(MAX_WHOLE_BYTES))?;
                    missing -= piece.len();
                    visit(piece);
                }
            }
            StringHeader::Compressed { stored_len, len } => self.expand_in_pieces(stored_len, len, visit)?,
        }
        Ok(())
    }

    fn expand_in_pieces(&mut self, mut unread: usize, mut missing: usize, mut visit: impl FnMut(&[u8])) -> Result<()> {
        // A step may end inside a run or a copy, whose start then waits here for the rest.
        let mut compressed = Vec::new();
        let mut recent = Vec::new();
        while unread > 0 {
            let piece = self.some(unread.min(EXPANSION_STEP_BYTES))?;
            unread -= piece.len();
            compressed.extend_from_slice(piece);
            let seen = recent.len();
            let used = lzf::expand(&compressed, seen + missing, &mut recent).ok_or(BAD_LZF)?;
            compressed.drain(..used);
            missing -= recent.len() - seen;
            visit(&recent[seen..]);
            recent.drain(..recent.len().saturating_sub(lzf::MAX_DISTANCE));
        }
        if compressed.is_empty() && missing == 0 { Ok(()) } else { Err(BAD_LZF) }
    }
}

/// Adds to a string that will have `len` bytes. It grows to at most twice what has arrived.
#[inline]
fn push_within(len: usize, out: &mut Vec<u8>, piece: &[u8]) {
    if out.capacity() - out.len() < piece.len() {
        out.reserve_exact(out.len().clamp(piece.len(), len - out.len()));
    }
    out.extend_from_slice(piece);
}

#[inline]
fn string_length(claimed: u64) -> Result<usize> {
    ensure(claimed <= MAX_STRING_BYTES, "a string claims to have 2 GiB or more")?;
    Ok(claimed as usize)
}

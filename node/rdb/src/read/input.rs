//! Lengths and strings from a source, with a running checksum.

use std::io::{BufRead, ErrorKind};

use crc_fast::Digest;
use keyfleet_store::types::IntegerText;

use crate::error::{Cause, Result, ensure};
use crate::format::{new_checksum, prefix};
use crate::lzf;

/// The store cannot hold a longer key, or a field with a longer value.
const MAX_STRING_BYTES: u64 = i32::MAX as u64 - 64;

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

    /// Fills the empty `out` with `len` bytes. It grows to at most twice what has arrived.
    #[inline]
    pub fn bytes_into(&mut self, len: usize, out: &mut Vec<u8>) -> Result<()> {
        while out.len() < len {
            let missing = len - out.len();
            let piece = self.some(missing)?;
            if out.capacity() - out.len() < piece.len() {
                out.reserve_exact(out.len().clamp(piece.len(), missing));
            }
            out.extend_from_slice(piece);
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
        out.clear();
        let number: i64 = match self.byte()? {
            prefix::INT_8 => i8::from_le_bytes(self.fixed()?).into(),
            prefix::INT_16 => i16::from_le_bytes(self.fixed()?).into(),
            prefix::INT_32 => i32::from_le_bytes(self.fixed()?).into(),
            prefix::LZF => return self.decompress_into(out).map(|()| &out[..]),
            first => {
                let len = string_length(self.length_after(first)?)?;
                return self.bytes_into(len, out).map(|()| &out[..]);
            }
        };
        out.extend_from_slice(&IntegerText::from(number));
        Ok(out)
    }

    fn decompress_into(&mut self, out: &mut Vec<u8>) -> Result<()> {
        let (compressed_len, len) = (string_length(self.length()?)?, string_length(self.length()?)?);
        let mut compressed = std::mem::take(&mut self.compressed);
        compressed.clear();
        self.bytes_into(compressed_len, &mut compressed)?;
        lzf::decompress(&compressed, len, out).ok_or(Cause::Damaged("a compressed string is not valid LZF"))?;
        self.compressed = compressed;
        Ok(())
    }
}

#[inline]
fn string_length(claimed: u64) -> Result<usize> {
    ensure(claimed <= MAX_STRING_BYTES, "a string claims to have 2 GiB or more")?;
    Ok(claimed as usize)
}

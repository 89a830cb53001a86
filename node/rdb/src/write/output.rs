//! Lengths and strings on their way to a sink, with a running checksum.
//!
//! Its memory is fixed, however long a string is.

use std::io::{self, Write};

use crc_fast::Digest;
use keyfleet_store::BlobRef;
use keyfleet_store::types::parse_integer;

use crate::format::{new_checksum, prefix};
use crate::lzf::Compressor;

const BUFFER_BYTES: usize = 1 << 16;
/// A longer string is compressed in windows of this size.
pub const WINDOW_BYTES: usize = 1 << 20;
/// Compressing a shorter string costs more time than it saves.
const MIN_COMPRESSED_BYTES: usize = 21;
/// About the size of the header of a compressed string.
const MIN_SAVED_BYTES: usize = 4;

/// Passes the consecutive slices of a string to a visitor. It may be called more than once.
pub trait Source: Fn(&mut dyn FnMut(&[u8])) {}

impl<F: Fn(&mut dyn FnMut(&[u8]))> Source for F {}

/// The small pieces between strings only go into the buffer, and so cannot fail. A long run of them
/// must call [`Self::drain_if_full`].
pub struct Output<W> {
    sink: W,
    buffer: Vec<u8>,
    drained: u64,
    checksum: Option<Digest>,
    compressor: Option<Compressor>,
}

impl<W: Write> Output<W> {
    pub fn new(sink: W, compression: bool, checksum: bool) -> Self {
        let (checksum, compressor) = (checksum.then(new_checksum), compression.then(Compressor::default));
        Self { sink, buffer: Vec::new(), drained: 0, checksum, compressor }
    }

    pub fn offset(&self) -> u64 {
        self.drained + self.buffer.len() as u64
    }

    #[inline]
    pub fn byte(&mut self, byte: u8) {
        self.buffer.push(byte);
    }

    #[inline]
    pub fn fixed<const N: usize>(&mut self, bytes: [u8; N]) {
        self.buffer.extend_from_slice(&bytes);
    }

    #[inline]
    pub fn length(&mut self, length: u64) {
        push_length(&mut self.buffer, length);
    }

    #[inline]
    pub fn string(&mut self, string: &[u8]) -> io::Result<()> {
        self.drain_if_full()?;
        if string.len() > WINDOW_BYTES {
            return self.long_string(string.len(), |visit| visit(string));
        }
        if let Some(number) = parse_integer(string).and_then(|number| i32::try_from(number).ok()) {
            let [a, b, c, d] = number.to_le_bytes();
            match number {
                -0x80..0x80 => self.fixed([prefix::INT_8, a]),
                -0x8000..0x8000 => self.fixed([prefix::INT_16, a, b]),
                _ => self.fixed([prefix::INT_32, a, b, c, d]),
            }
            return Ok(());
        }
        if string.len() >= MIN_COMPRESSED_BYTES
            && let Some(compressor) = &mut self.compressor
            && let Some(packed) = compressor.compress(string, string.len() - MIN_SAVED_BYTES)
        {
            self.buffer.push(prefix::LZF);
            push_length(&mut self.buffer, packed.len() as u64);
            push_length(&mut self.buffer, string.len() as u64);
            self.buffer.extend_from_slice(packed);
            return Ok(());
        }
        self.length(string.len() as u64);
        self.raw(string)
    }

    #[inline]
    pub fn blob(&mut self, string: BlobRef<'_>) -> io::Result<()> {
        match string.as_slice() {
            Some(bytes) => self.string(bytes),
            None if string.len() <= WINDOW_BYTES => self.string(&string.contiguous()),
            None => self.long_string(string.len(), |visit| string.slices().for_each(visit)),
        }
    }

    /// A string of more than [`WINDOW_BYTES`]. The format puts the compressed size first, so the
    /// string is compressed once to learn that size, and again to be written.
    pub fn long_string(&mut self, len: usize, source: impl Source) -> io::Result<()> {
        let mut packed_len = len;
        if self.compressor.is_some() {
            packed_len = 0;
            self.compress_windows(&source, |_, packed| {
                packed_len += packed.len();
                Ok(())
            })?;
        }
        if packed_len > len - MIN_SAVED_BYTES {
            self.length(len as u64);
            return for_each_window(&source, |window| self.raw(window));
        }
        self.byte(prefix::LZF);
        self.length(packed_len as u64);
        self.length(len as u64);
        self.compress_windows(&source, Self::raw)
    }

    fn compress_windows(
        &mut self,
        source: &impl Source,
        mut visit: impl FnMut(&mut Self, &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut compressor = self.compressor.take().expect("compression is on");
        compressor.reset();
        let outcome = for_each_window(source, |window| {
            visit(self, compressor.compress(window, usize::MAX).expect("no size is too large"))
        });
        self.compressor = Some(compressor);
        outcome
    }

    #[inline]
    fn raw(&mut self, bytes: &[u8]) -> io::Result<()> {
        if bytes.len() < BUFFER_BYTES {
            self.drain_if_full()?;
            self.buffer.extend_from_slice(bytes);
            return Ok(());
        }
        self.drain()?;
        self.send(bytes)
    }

    #[inline]
    pub fn drain_if_full(&mut self) -> io::Result<()> {
        if self.buffer.len() >= BUFFER_BYTES {
            self.drain()?;
        }
        Ok(())
    }

    pub fn drain(&mut self) -> io::Result<&mut W> {
        let mut buffer = std::mem::take(&mut self.buffer);
        self.send(&buffer)?;
        buffer.clear();
        buffer.shrink_to(2 * BUFFER_BYTES);
        self.buffer = buffer;
        Ok(&mut self.sink)
    }

    fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        if let Some(checksum) = &mut self.checksum {
            checksum.update(bytes);
        }
        self.drained += bytes.len() as u64;
        self.sink.write_all(bytes)
    }

    /// Ends with the checksum, or with the zero that stands for none.
    pub fn finish(mut self) -> io::Result<W> {
        self.drain()?;
        self.sink.write_all(&self.checksum.map_or(0, |checksum| checksum.finalize()).to_le_bytes())?;
        self.sink.flush()?;
        Ok(self.sink)
    }
}

/// The windows start at the same offsets however the source is sliced, so the output depends only
/// on the string.
fn for_each_window(source: &impl Source, mut visit: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
    let mut gathered = Vec::with_capacity(WINDOW_BYTES);
    let mut outcome = Ok(());
    source(&mut |mut slice| {
        while outcome.is_ok() && !slice.is_empty() {
            let (part, rest) = slice.split_at(slice.len().min(WINDOW_BYTES - gathered.len()));
            slice = rest;
            if part.len() == WINDOW_BYTES {
                outcome = visit(part);
                continue;
            }
            gathered.extend_from_slice(part);
            if gathered.len() == WINDOW_BYTES {
                outcome = visit(&gathered);
                gathered.clear();
            }
        }
    });
    outcome?;
    if gathered.is_empty() { Ok(()) } else { visit(&gathered) }
}

#[inline]
fn push_length(buffer: &mut Vec<u8>, length: u64) {
    match length {
        0..0x40 => buffer.push(length as u8),
        0x40..0x4000 => buffer.extend([prefix::MEDIUM | (length >> 8) as u8, length as u8]),
        0x4000..0x1_0000_0000 => {
            buffer.push(prefix::LENGTH_32);
            buffer.extend((length as u32).to_be_bytes());
        }
        _ => {
            buffer.push(prefix::LENGTH_64);
            buffer.extend(length.to_be_bytes());
        }
    }
}

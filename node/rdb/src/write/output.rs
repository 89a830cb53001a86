//! Lengths and strings on their way to a sink, with a running checksum.

use std::io::{self, Write};

use crc_fast::Digest;
use keyfleet_store::types::parse_integer;

use crate::format::{new_checksum, prefix};
use crate::lzf::Compressor;

const BUFFER_BYTES: usize = 1 << 16;
/// Compressing a shorter string costs more time than it saves.
const MIN_COMPRESSED_BYTES: usize = 21;
/// About the size of the header of a compressed string.
const MIN_SAVED_BYTES: usize = 4;

/// Only [`Self::string`] drains the buffer, so the small pieces between strings cannot fail.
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
        if self.buffer.len() >= BUFFER_BYTES {
            self.drain()?;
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
        if string.len() < BUFFER_BYTES {
            self.buffer.extend_from_slice(string);
            return Ok(());
        }
        self.drain()?;
        self.send(string)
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

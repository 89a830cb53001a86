//! One bus connection: its socket, its buffers, and the gate that it must pass first.

use std::io::{self, ErrorKind, Read, Write};

use keyfleet_cluster::wire::{self, DecodeError, Packet};
use keyfleet_cluster::{Gate, GateError};

use crate::stream::Stream;

const READ_BYTES: usize = 16 * 1024;
/// How much one link may read in one turn, so that a flood holds up nothing else.
const READ_BUDGET_BYTES: usize = 1 << 20;
/// The size that an emptied buffer shrinks to.
const IDLE_BUFFER_BYTES: usize = 8 * 1024;

#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Packet(#[from] DecodeError),
    #[error(transparent)]
    Gate(#[from] GateError),
    #[error("a peer that is no member is sending a large packet")]
    Stranger,
}

pub struct Link {
    pub stream: Stream,
    /// Until it opens, packets wait in `held` and nothing is decoded.
    gate: Option<Gate>,
    held: Vec<u8>,
    input: Vec<u8>,
    output: Vec<u8>,
    written: usize,
}

impl Link {
    /// With a nonce, the peer must first show that it knows a secret.
    pub fn new(stream: Stream, is_dialer: bool, nonce: Option<[u8; 32]>) -> Self {
        let mut output = Vec::new();
        let gate = nonce.map(|nonce| Gate::new(is_dialer, nonce, &mut output));
        Self { stream, gate, held: Vec::new(), input: Vec::new(), output, written: 0 }
    }

    pub fn queue(&mut self, packet: &Packet) {
        wire::encode(packet, if self.gate.is_some() { &mut self.held } else { &mut self.output });
    }

    pub fn unread_bytes(&self) -> usize {
        self.input.len()
    }

    pub fn unsent_bytes(&self) -> usize {
        self.held.len() + self.output.len() - self.written
    }

    pub fn output_capacity(&self) -> usize {
        self.held.capacity() + self.output.capacity()
    }

    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>() + self.input.capacity() + self.output_capacity()
    }

    pub fn flush(&mut self) -> io::Result<()> {
        while self.written < self.output.len() {
            match self.stream.write(&self.output[self.written..]) {
                Ok(count) => self.written += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::NotConnected) => break,
                Err(error) => return Err(error),
            }
        }
        if self.written * 2 >= self.output.len() {
            self.output.drain(..std::mem::take(&mut self.written));
            shrink_if_empty(&mut self.output);
        }
        match self.stream.flush() {
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::NotConnected) => Ok(()),
            outcome => outcome,
        }
    }

    /// Adds the packets that have arrived to `packets`. Returns whether more may be waiting.
    pub fn receive(&mut self, secrets: &[Vec<u8>], packets: &mut Vec<Packet>) -> Result<bool, LinkError> {
        let mut chunk = [0; READ_BYTES];
        for _ in 0..READ_BUDGET_BYTES / READ_BYTES {
            match self.stream.read(&mut chunk) {
                Ok(0) => return Err(io::Error::from(ErrorKind::UnexpectedEof).into()),
                Ok(count) => self.input.extend_from_slice(&chunk[..count]),
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                Err(error) => return Err(error.into()),
            }
            if self.pass_gate(secrets)? {
                self.decode(packets)?;
            }
        }
        Ok(true)
    }

    fn pass_gate(&mut self, secrets: &[Vec<u8>]) -> Result<bool, GateError> {
        if let Some(gate) = &mut self.gate
            && gate.handle_bytes(secrets, &mut self.input, &mut self.output)?
        {
            self.gate = None;
            self.output.extend(std::mem::take(&mut self.held));
        }
        Ok(self.gate.is_none())
    }

    fn decode(&mut self, packets: &mut Vec<Packet>) -> Result<(), DecodeError> {
        let mut rest = &self.input[..];
        while let Some(bytes) = wire::packet_length(rest)?.and_then(|length| rest.split_off(..length)) {
            packets.push(wire::decode(bytes)?);
        }
        self.input.drain(..self.input.len() - rest.len());
        shrink_if_empty(&mut self.input);
        Ok(())
    }
}

fn shrink_if_empty(buffer: &mut Vec<u8>) {
    if buffer.is_empty() {
        buffer.shrink_to(IDLE_BUFFER_BYTES);
    }
}

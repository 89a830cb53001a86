//! Commands on their way to another server, through a buffer of a fixed size.

use std::ops::Deref;

use keyfleet_resp::encode_request;

use super::ValueType;
use crate::BlobRef;

pub const ELEMENTS_PER_COMMAND: usize = 512;
pub const BYTES_PER_COMMAND: usize = 256 * 1024;

/// The sink takes no more. Its owner knows why.
#[derive(Debug)]
pub struct Stopped;

pub type Sent = Result<(), Stopped>;
/// Gets bytes, and whether a request ends with them.
type Sink<'a> = &'a mut dyn FnMut(&[u8], bool) -> Sent;

pub struct Script<'a> {
    bytes: Vec<u8>,
    sink: Sink<'a>,
}

impl<'a> Script<'a> {
    pub fn new(sink: Sink<'a>) -> Self {
        Self { bytes: Vec::new(), sink }
    }

    pub fn flush(&mut self) -> Sent {
        self.send_buffer(true)
    }

    pub fn add(&mut self, words: &[&[u8]]) -> Sent {
        if words.iter().any(|word| word.len() >= BYTES_PER_COMMAND) {
            self.add_without_copy(words)?;
            return self.flush();
        }
        encode_request(&mut self.bytes, words);
        if self.bytes.len() >= BYTES_PER_COMMAND { self.flush() } else { Ok(()) }
    }

    /// Adds commands that each start with `head`, and between them have the words of all elements.
    pub fn add_batched<const N: usize, W: Deref<Target = [u8]>>(
        &mut self,
        head: &[&[u8]],
        elements: impl Iterator<Item = [W; N]>,
    ) -> Sent {
        let size = |element: &[W; N]| element.iter().map(|word| word.len()).sum();
        batches(elements, size).try_for_each(|batch| {
            let words = batch.as_flattened().iter().map(Deref::deref);
            self.add(&head.iter().copied().chain(words).collect::<Vec<_>>())
        })
    }

    /// Adds the commands that make a string.
    pub fn add_string(&mut self, key: &[u8], string: BlobRef<'_>) -> Sent {
        let mut pieces = string.chunks(BYTES_PER_COMMAND);
        self.add(&[b"SET", key, &pieces.next().unwrap_or_default()])?;
        pieces.try_for_each(|piece| self.add(&[b"APPEND", key, &piece]))
    }

    fn add_without_copy(&mut self, words: &[&[u8]]) -> Sent {
        self.bytes.extend(format!("*{}\r\n", words.len()).bytes());
        for word in words {
            self.bytes.extend(format!("${}\r\n", word.len()).bytes());
            if word.len() < BYTES_PER_COMMAND {
                self.bytes.extend_from_slice(word);
            } else {
                self.send_buffer(false)?;
                (self.sink)(word, false)?;
            }
            self.bytes.extend_from_slice(b"\r\n");
        }
        Ok(())
    }

    fn send_buffer(&mut self, ends_request: bool) -> Sent {
        (self.sink)(&self.bytes, ends_request)?;
        self.bytes.clear();
        Ok(())
    }
}

/// Whether a value is too large to be sent in one command.
pub fn exceeds_one_command(value: &impl ValueType) -> bool {
    value.element_count() > ELEMENTS_PER_COMMAND || value.memory_usage() > BYTES_PER_COMMAND
}

/// Groups elements into batches that each fit one command. None is empty.
pub fn batches<T>(mut elements: impl Iterator<Item = T>, size: impl Fn(&T) -> usize) -> impl Iterator<Item = Vec<T>> {
    std::iter::from_fn(move || {
        let mut batch = Vec::new();
        let mut bytes = 0;
        while batch.len() < ELEMENTS_PER_COMMAND && bytes < BYTES_PER_COMMAND {
            let Some(element) = elements.next() else { break };
            bytes += size(&element);
            batch.push(element);
        }
        (!batch.is_empty()).then_some(batch)
    })
}

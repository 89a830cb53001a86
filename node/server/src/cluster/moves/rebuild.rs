//! The commands that make a key again elsewhere. A large value takes many small ones, so that the
//! server which runs them holds up nobody.

use std::io;

use keyfleet_rdb::{Version, WriteOptions};
use keyfleet_resp::encode_request;
use keyfleet_store::{Entry, Object, Value};

const ELEMENTS_PER_COMMAND: usize = 512;
const BYTES_PER_COMMAND: usize = 256 * 1024;

/// Commands on their way to a socket.
pub struct Script<F> {
    bytes: Vec<u8>,
    send: F,
}

impl<F: FnMut(&[u8]) -> io::Result<()>> Script<F> {
    pub fn new(send: F) -> Self {
        Self { bytes: Vec::new(), send }
    }

    pub fn flush(&mut self) -> io::Result<()> {
        (self.send)(&self.bytes)?;
        self.bytes.clear();
        Ok(())
    }

    /// The key must not exist there yet.
    pub fn rebuild(&mut self, entry: &Entry) -> io::Result<()> {
        let key = entry.key();
        let is_large = |object: &Object| {
            object.element_count() > ELEMENTS_PER_COMMAND || object.memory_usage() > BYTES_PER_COMMAND
        };
        match entry.value() {
            Value::String(string) => {
                let mut pieces = string.chunks(BYTES_PER_COMMAND);
                self.add(&[b"SET", key, &pieces.next().unwrap_or_default()])?;
                pieces.try_for_each(|piece| self.add(&[b"APPEND", key, &piece]))?;
            }
            Value::Object(object) if !is_large(object) => self.restore(entry)?,
            Value::Object(Object::List(list)) => self.fill(b"RPUSH", key, list.iter().map(|item| [item.to_vec()]))?,
            Value::Object(Object::Set(set)) => self.fill(b"SADD", key, set.iter().map(|member| [member.to_vec()]))?,
            Value::Object(Object::SortedSet(set)) => {
                let pairs = set.iter().map(|item| [format!("{:?}", item.score).into_bytes(), item.member.to_vec()]);
                self.fill(b"ZADD", key, pairs)?;
            }
            Value::Object(Object::Hash(hash)) if hash.next_expiry_ms().is_none() => {
                self.fill(b"HSET", key, hash.iter().map(|field| [field.name.to_vec(), field.value.to_vec()]))?;
            }
            Value::Object(_) => self.restore(entry)?,
        }
        entry.expires_at_ms().map_or(Ok(()), |at_ms| self.add(&[b"PEXPIREAT", key, at_ms.to_string().as_bytes()]))
    }

    fn restore(&mut self, entry: &Entry) -> io::Result<()> {
        let options = WriteOptions { version: Version::exact_for(entry.value()), compression: false, checksum: true };
        self.add(&[b"RESTORE", entry.key(), b"0", &keyfleet_rdb::dump(entry.value(), options)])
    }

    fn fill<const N: usize>(
        &mut self,
        name: &[u8],
        key: &[u8],
        elements: impl Iterator<Item = [Vec<u8>; N]>,
    ) -> io::Result<()> {
        let mut elements = elements.peekable();
        while elements.peek().is_some() {
            let (mut words, mut bytes) = (Vec::new(), 0);
            while let Some(element) =
                elements.next_if(|_| words.len() < N * ELEMENTS_PER_COMMAND && bytes < BYTES_PER_COMMAND)
            {
                bytes += element.iter().map(Vec::len).sum::<usize>();
                words.extend(element);
            }
            self.add(&[name, key].into_iter().chain(words.iter().map(Vec::as_slice)).collect::<Vec<_>>())?;
        }
        Ok(())
    }

    fn add(&mut self, words: &[&[u8]]) -> io::Result<()> {
        encode_request(&mut self.bytes, words);
        if self.bytes.len() >= BYTES_PER_COMMAND { self.flush() } else { Ok(()) }
    }
}

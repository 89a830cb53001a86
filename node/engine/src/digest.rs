//! DEBUG DIGEST: a fingerprint of the data that does not depend on the order of keys or members.
//! It is computed as Redis computes it, so the two can be compared.

use std::io::{self, Write};

use keyfleet_resp::DoubleText;
use keyfleet_store::types::StreamId;
use keyfleet_store::{Entry, Keyspace, Object, Value};
use sha1_smol::Sha1;

#[derive(Clone, Copy, Default)]
pub struct Digest([u8; 20]);

impl Digest {
    /// For parts whose order does not matter.
    fn add(&mut self, bytes: &[u8]) {
        self.add_hash(Sha1::from(bytes));
    }

    fn add_hash(&mut self, hash: Sha1) {
        self.0.iter_mut().zip(hash.digest().bytes()).for_each(|(own, new)| *own ^= new);
    }

    /// For parts whose order matters.
    fn append(&mut self, bytes: &[u8]) {
        self.append_hash(Sha1::from(bytes));
    }

    fn append_hash(&mut self, hash: Sha1) {
        self.add_hash(hash);
        self.0 = Sha1::from(self.0).digest().bytes();
    }

    fn of_parts(parts: &[&[u8]]) -> Self {
        let mut digest = Self::default();
        parts.iter().for_each(|part| digest.append(part));
        digest
    }

    pub fn of_keyspace(keyspace: &Keyspace) -> Self {
        let mut whole = Self::default();
        for (index, database) in keyspace.databases().iter().enumerate().filter(|(_, database)| !database.is_empty()) {
            whole.append(&(index as u32).to_be_bytes());
            database.iter().for_each(|entry| whole.add(&Self::of_parts(&[entry.key()]).with_value(entry).0));
        }
        whole
    }

    /// Takes in an entry's type and value, and whether it expires.
    pub fn with_value(mut self, entry: &Entry) -> Self {
        let type_names = ["string", "list", "set", "zset", "hash", "", "stream"];
        let number = type_names.iter().position(|&name| name == entry.type_name()).unwrap_or(5);
        self.append(&(number as u32).to_be_bytes());
        match entry.value() {
            Value::String(string) => {
                let mut hash = Sha1::new();
                string.slices().for_each(|slice| hash.update(slice));
                self.append_hash(hash);
            }
            Value::Object(object) => self.take_object(object),
        }
        if entry.expires_at_ms().is_some() {
            self.add(b"!!expire!!");
        }
        self
    }

    fn take_object(&mut self, object: &Object) {
        match object {
            Object::List(list) => list.iter().for_each(|element| self.append(element)),
            Object::Set(set) => set.iter().for_each(|member| self.add(&member)),
            Object::SortedSet(set) => {
                set.iter().for_each(|item| self.add(&Self::of_parts(&[item.member, &DoubleText::from(item.score)]).0))
            }
            Object::Hash(hash) => hash.iter().for_each(|field| {
                let mut own = Self::of_parts(&[field.name, field.value]);
                field.expires_at_ms.inspect(|_| own.add(b"!!hexpire!!"));
                self.add(&own.0);
            }),
            Object::Stream(stream) => stream.log().range(StreamId::MIN, StreamId::MAX).for_each(|entry| {
                self.append(entry.id.to_string().replace('-', ".").as_bytes());
                entry.fields().flat_map(<[_; 2]>::from).for_each(|part| self.append(part));
            }),
            other => {
                let dumped = keyfleet_rdb::dump_into(HashSink(Sha1::new()), Value::Object(other), Default::default());
                self.append_hash(dumped.expect("hashing cannot fail").0);
            }
        }
    }
}

struct HashSink(Sha1);

impl Write for HashSink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.update(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl std::fmt::Display for Digest {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&crate::acl::hexadecimal(&self.0))
    }
}

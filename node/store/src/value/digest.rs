//! DEBUG DIGEST: a hash of the data that does not depend on the order of keys or members.
//! It is computed as Redis computes it, so the two can be compared.

use std::fmt;
use std::io::{self, Write};

use sha1_smol::Sha1;

use super::{StoredForm, ValueType};
use crate::{BlobRef, Entry, Keyspace, Value};

#[derive(Clone, Copy, Default)]
pub struct Digest([u8; 20]);

impl Digest {
    pub fn of_keyspace(keyspace: &Keyspace) -> Self {
        let mut whole = Self::default();
        for (index, database) in keyspace.databases().iter().enumerate().filter(|(_, database)| !database.is_empty()) {
            whole.append(&(index as u32).to_be_bytes());
            for entry in database.iter() {
                whole.add_digest(Self::of_parts(&[entry.key()]).with_value(entry));
            }
        }
        whole
    }

    pub fn of_parts(parts: &[&[u8]]) -> Self {
        let mut digest = Self::default();
        for part in parts {
            digest.append(part);
        }
        digest
    }

    /// Takes in an entry's type and value, and whether it expires.
    pub fn with_value(mut self, entry: &Entry) -> Self {
        self.append(&type_number(entry.value().stored_form()).to_be_bytes());
        match entry.value() {
            Value::String(string) => self.append_string(string),
            Value::Object(object) => object.digest(&mut self),
        }
        if entry.expires_at_ms().is_some() {
            self.add(b"!!expire!!");
        }
        self
    }

    /// For parts whose order does not matter.
    pub fn add(&mut self, bytes: &[u8]) {
        self.add_hash(&Sha1::from(bytes));
    }

    pub fn add_digest(&mut self, part: Self) {
        self.add(&part.0);
    }

    /// For parts whose order matters.
    pub fn append(&mut self, bytes: &[u8]) {
        self.append_hash(&Sha1::from(bytes));
    }

    pub fn append_string(&mut self, string: BlobRef<'_>) {
        self.append_written(|sink| string.slices().try_for_each(|slice| sink.write_all(slice)));
    }

    /// Appends as one part all that `write` writes, without holding it in memory.
    pub fn append_written(&mut self, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) {
        let mut sink = HashSink(Sha1::new());
        write(&mut sink).expect("hashing cannot fail");
        self.append_hash(&sink.0);
    }

    fn add_hash(&mut self, hash: &Sha1) {
        for (own, new) in self.0.iter_mut().zip(hash.digest().bytes()) {
            *own ^= new;
        }
    }

    fn append_hash(&mut self, hash: &Sha1) {
        self.add_hash(hash);
        self.0 = Sha1::from(self.0).digest().bytes();
    }
}

/// The number that Redis has for the type in memory.
fn type_number(form: StoredForm<'_>) -> u32 {
    match form {
        StoredForm::String(_) => 0,
        StoredForm::List(_) => 1,
        StoredForm::Set(_) => 2,
        StoredForm::SortedSet(_) => 3,
        StoredForm::Hash(_) => 4,
        StoredForm::Module(_) => 5,
        StoredForm::Stream(_) => 6,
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

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

//! Writes an RDB file record by record.

mod module;
mod output;
mod stream;
mod value;

use std::io::{self, Write};

use keyfleet_store::Value;

pub(crate) use self::output::Output;
pub(crate) use self::value::{type_of, write_value};
use crate::format::opcode;
use crate::{Usage, Version};

#[derive(Clone, Copy, Debug)]
pub struct WriteOptions {
    pub version: Version,
    /// `rdbcompression`
    pub compression: bool,
    /// `rdbchecksum`. A DUMP payload always has one.
    pub checksum: bool,
}

impl Default for WriteOptions {
    fn default() -> Self {
        Self { version: Version::V10, compression: true, checksum: true }
    }
}

/// It buffers, so the sink need not. Keys and databases may come in any order.
pub struct Writer<W> {
    output: Output<W>,
    version: Version,
    selected_db: Option<usize>,
}

impl<W: Write> Writer<W> {
    pub fn new(sink: W, options: WriteOptions) -> Self {
        let mut output = Output::new(sink, options.compression, options.checksum);
        let version = options.version as u8;
        output.fixed(*b"REDIS00");
        output.fixed([b'0' + version / 10, b'0' + version % 10]);
        Self { output, version: options.version, selected_db: None }
    }

    pub fn aux(&mut self, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.output.byte(opcode::AUX);
        self.output.string(key)?;
        self.output.string(value)
    }

    /// The source code of one function library.
    pub fn function(&mut self, code: &[u8]) -> io::Result<()> {
        self.output.byte(opcode::FUNCTION);
        self.output.string(code)
    }

    /// Writes nothing when the database is selected already.
    pub fn select_db(&mut self, db: usize) {
        if self.selected_db.replace(db) != Some(db) {
            self.output.byte(opcode::SELECT_DB);
            self.output.length(db as u64);
        }
    }

    /// Tells the reader how many keys the selected database has, and how many of them expire.
    pub fn size_hint(&mut self, keys: usize, volatile_keys: usize) {
        self.output.byte(opcode::SIZE_HINT);
        self.output.length(keys as u64);
        self.output.length(volatile_keys as u64);
    }

    /// Fails, having written nothing, if the value needs a later version than the file has.
    pub fn entry(
        &mut self,
        key: &[u8],
        value: Value<'_>,
        expires_at_ms: Option<i64>,
        usage: Option<Usage>,
    ) -> io::Result<()> {
        if Version::needed_for(value) > self.version {
            let message = format!("RDB version {} cannot hold the expiry times of hash fields", self.version as u8);
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        if let Some(at_ms) = expires_at_ms {
            self.output.byte(opcode::EXPIRY_MS);
            self.output.fixed(at_ms.to_le_bytes());
        }
        match usage {
            Some(Usage::IdleSeconds(seconds)) => {
                self.output.byte(opcode::IDLE);
                self.output.length(seconds);
            }
            Some(Usage::Frequency(counter)) => self.output.fixed([opcode::FREQUENCY, counter]),
            None => {}
        }
        let form = value.stored_form();
        self.output.byte(type_of(form, self.version));
        self.output.string(key)?;
        write_value(&mut self.output, form, self.version)
    }

    /// The size of the file so far, with what is still buffered.
    pub fn offset(&self) -> u64 {
        self.output.offset()
    }

    /// Hands everything so far to the sink, and lends the sink.
    pub fn drain(&mut self) -> io::Result<&mut W> {
        self.output.drain()
    }

    /// Ends the file and flushes the sink.
    pub fn finish(mut self) -> io::Result<W> {
        self.output.byte(opcode::END);
        self.output.finish()
    }
}

//! Reading the commands of one AOF file, strictly.
//!
//! A file may start with an RDB snapshot. Then come requests as clients send them, and lines that
//! start with `#`, which are notes.

use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use keyfleet_platform::{FileReader, Files, Open};
use keyfleet_resp::{Arguments, LARGE_ARGUMENT_BYTES, parse_integer};

const BUFFER_BYTES: usize = 256 * 1024;
const MAX_LINE_BYTES: u64 = 1024;

#[derive(Debug)]
pub enum Fault {
    /// The file ends inside a command or a transaction, as it does after a crash.
    Torn,
    Malformed {
        offset: u64,
        cause: &'static str,
    },
    Io(io::Error),
}

impl std::fmt::Display for Fault {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Torn => f.write_str("Unexpected end of file reading the append only file"),
            Self::Malformed { offset, cause } => {
                write!(f, "Bad file format reading the append only file, at offset {offset}: {cause}")
            }
            Self::Io(error) => write!(f, "Unrecoverable error reading the append only file: {error}"),
        }
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

pub enum Item<'a> {
    /// With the arguments that have a buffer of their own, which a value may keep.
    Command(Arguments<'a>, &'a [Arc<Vec<u8>>]),
    Note(&'a [u8]),
}

enum Word {
    /// In the reader's bytes.
    Short(Range<usize>),
    /// Among the reader's large arguments.
    Large(usize),
}

pub struct AofReader {
    pub source: BufReader<FileReader>,
    pub len: u64,
    /// The length without the zeros that a power cut can leave at the end.
    written_len: u64,
    offset: u64,
    /// The end of the last whole command outside a transaction.
    pub valid_len: u64,
    is_in_transaction: bool,
    bytes: Vec<u8>,
    large: Vec<Arc<Vec<u8>>>,
    words: Vec<Word>,
}

fn len_without_zeros(file: &mut FileReader, mut len: u64) -> io::Result<u64> {
    let mut block = [0; 4096];
    while len > 0 {
        let start = len.saturating_sub(block.len() as u64);
        let block = &mut block[..(len - start) as usize];
        file.seek(SeekFrom::Start(start))?;
        file.read_exact(block)?;
        match block.iter().rposition(|&byte| byte != 0) {
            Some(last) => return Ok(start + last as u64 + 1),
            None => len = start,
        }
    }
    Ok(0)
}

impl AofReader {
    pub fn open(files: &Files, path: &Path) -> io::Result<Self> {
        let mut file = files.reader(path)?;
        let len = file.file().size()?;
        let written_len = len_without_zeros(&mut file, len)?;
        file.rewind()?;
        let source = BufReader::with_capacity(BUFFER_BYTES, file);
        Ok(Self {
            source,
            len,
            written_len,
            offset: 0,
            valid_len: 0,
            is_in_transaction: false,
            bytes: Vec::new(),
            large: Vec::new(),
            words: Vec::new(),
        })
    }

    pub fn starts_with_snapshot(&mut self) -> io::Result<bool> {
        let start = self.source.fill_buf()?;
        Ok(start.starts_with(b"REDIS") || start.starts_with(b"VALKEY"))
    }

    /// Goes on after a snapshot that was read from [`Self::source`].
    pub fn skip_snapshot(&mut self) -> io::Result<()> {
        self.offset = self.source.stream_position()?;
        self.valid_len = self.offset;
        Ok(())
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    pub fn next_item(&mut self) -> Result<Option<Item<'_>>, Fault> {
        if self.offset == self.len && !self.is_in_transaction {
            return Ok(None);
        }
        self.bytes.clear();
        self.large.clear();
        self.words.clear();
        let start = self.offset;
        self.read_line()?;
        let is_note = self.bytes.starts_with(b"#");
        if !is_note {
            self.read_command(start)?;
        }
        if !self.is_in_transaction {
            self.valid_len = self.offset;
        }
        if is_note {
            return Ok(Some(Item::Note(self.bytes.trim_ascii_end())));
        }
        Ok(Some(Item::Command(self.words.iter().map(|word| self.bytes_of(word)).collect(), &self.large)))
    }

    fn bytes_of(&self, word: &Word) -> &[u8] {
        match word {
            Word::Short(range) => &self.bytes[range.clone()],
            Word::Large(index) => &self.large[*index],
        }
    }

    fn read_command(&mut self, start: u64) -> Result<(), Fault> {
        let malformed = |offset, cause| Fault::Malformed { offset, cause };
        let count =
            self.take_number(0, b'*').filter(|&count| count > 0).ok_or(malformed(start, "expected * and a count"))?;
        for _ in 0..count {
            let (offset, line_start) = (self.offset, self.bytes.len());
            self.read_line()?;
            let len = self.take_number(line_start, b'$').ok_or(malformed(offset, "expected $ and a length"))?;
            if len + 2 > self.written_len.saturating_sub(self.offset) {
                return Err(Fault::Torn);
            }
            self.read_word(len as usize)?;
            let mut line_end = [0; 2];
            self.source.read_exact(&mut line_end)?;
            self.offset += len + 2;
            if line_end != *b"\r\n" {
                return Err(malformed(self.offset - 2, "a string does not end in CR LF"));
            }
        }
        let name = self.bytes_of(&self.words[0]);
        self.is_in_transaction =
            name.eq_ignore_ascii_case(b"MULTI") || self.is_in_transaction && !name.eq_ignore_ascii_case(b"EXEC");
        Ok(())
    }

    fn read_word(&mut self, len: usize) -> io::Result<()> {
        if len >= LARGE_ARGUMENT_BYTES {
            let mut bytes = vec![0; len];
            self.source.read_exact(&mut bytes)?;
            self.words.push(Word::Large(self.large.len()));
            self.large.push(Arc::new(bytes));
            return Ok(());
        }
        let start = self.bytes.len();
        self.bytes.resize(start + len, 0);
        self.words.push(Word::Short(start..start + len));
        self.source.read_exact(&mut self.bytes[start..])
    }

    fn read_line(&mut self) -> Result<(), Fault> {
        let (start, left) = (self.offset, self.written_len.saturating_sub(self.offset));
        let count = self.source.by_ref().take(left.min(MAX_LINE_BYTES)).read_until(b'\n', &mut self.bytes)? as u64;
        self.offset += count;
        match self.bytes.last() {
            Some(b'\n') if count > 0 => Ok(()),
            _ if count == left => Err(Fault::Torn),
            _ => Err(Fault::Malformed { offset: start, cause: "a line is too long" }),
        }
    }

    /// Removes the line that starts at `start`, and reads the number after its first byte.
    fn take_number(&mut self, start: usize, kind: u8) -> Option<u64> {
        let number = parse_integer(self.bytes[start..].strip_prefix(&[kind])?.strip_suffix(b"\r\n")?)?;
        self.bytes.truncate(start);
        number.try_into().ok()
    }
}

/// Cuts a file down to its valid start, durably.
pub fn trim(files: &Files, path: &Path, len: u64) -> io::Result<()> {
    let file = files.open(path, Open::Append)?;
    file.truncate(len)?;
    file.sync()
}

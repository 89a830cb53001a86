//! The list of an AOF's files, in Redis 7's layout.
//!
//! ```text
//! file appendonly.aof.2.base.rdb seq 2 type b      a snapshot
//! file appendonly.aof.5.incr.aof seq 5 type i      the commands since, in order
//! ```

use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use keyfleet_config::Config;
use keyfleet_platform::Files;
use keyfleet_resp::words::{Words, quote};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub name: String,
    pub sequence: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    pub base: Option<Part>,
    pub increments: Vec<Part>,
    /// Files that a rewrite has replaced, and that Redis had not deleted yet.
    pub history: Vec<Part>,
}

/// Where the files are, and how their names start.
#[derive(Clone)]
pub struct Place {
    pub dir: PathBuf,
    pub prefix: String,
}

impl Place {
    pub fn of(config: &Config) -> Self {
        Self {
            dir: config.dir.join(&config.appenddirname),
            prefix: config.appendfilename.to_string_lossy().into_owned(),
        }
    }

    pub fn manifest_path(&self) -> PathBuf {
        self.dir.join(format!("{}.manifest", self.prefix))
    }

    pub fn path(&self, part: &Part) -> PathBuf {
        self.dir.join(&part.name)
    }

    /// An empty file, which says that an fsync of `part` has failed.
    pub fn sync_failure_path(&self, part: &Part) -> PathBuf {
        self.dir.join(format!("{}.fsync-failed", part.name))
    }

    pub fn base(&self, sequence: u64) -> Part {
        Part { name: format!("{}.{sequence}.base.rdb", self.prefix), sequence }
    }

    pub fn increment(&self, sequence: u64) -> Part {
        Part { name: format!("{}.{sequence}.incr.aof", self.prefix), sequence }
    }
}

impl Manifest {
    /// `None` when there is no such file.
    pub fn read(files: &Files, path: &Path) -> anyhow::Result<Option<Self>> {
        let failure = || format!("Cannot read the AOF manifest {}", path.display());
        let text = files.read(path).with_context(failure)?;
        text.map(|text| Self::parse(&text)).transpose().with_context(failure)
    }

    pub fn parse(text: &[u8]) -> anyhow::Result<Self> {
        let mut manifest = Self::default();
        for (index, line) in text.split_inclusive(|&byte| byte == b'\n').enumerate() {
            if !line.starts_with(b"#") {
                manifest.add_line(line).with_context(|| format!("line {}", index + 1))?;
            }
        }
        ensure!(manifest != Self::default(), "Found an empty AOF manifest");
        Ok(manifest)
    }

    fn add_line(&mut self, line: &[u8]) -> anyhow::Result<()> {
        const MALFORMED: &str = "Invalid AOF manifest file format";
        let words: Vec<_> = Words::new(line).collect::<Result<_, _>>().context(MALFORMED)?;
        let (pairs, []) = words.as_chunks::<2>() else { bail!(MALFORMED) };
        let field = |name: &str| {
            let [_, value] =
                pairs.iter().find(|[key, _]| key.eq_ignore_ascii_case(name.as_bytes())).context(MALFORMED)?;
            str::from_utf8(value).context(MALFORMED)
        };
        let part =
            Part { name: field("file")?.to_owned(), sequence: field("seq")?.parse::<u32>().context(MALFORMED)?.into() };
        ensure!(!part.name.contains(['/', '\\']), "File can't be a path, just a filename");
        match field("type")? {
            "b" => ensure!(self.base.replace(part).is_none(), "Found duplicate base file information"),
            "h" => self.history.push(part),
            "i" if self.increments.last().is_some_and(|last| last.sequence >= part.sequence) => {
                bail!("Found a non-monotonic sequence number")
            }
            "i" => self.increments.push(part),
            _ => bail!("Unknown AOF file type"),
        }
        Ok(())
    }

    /// In the order in which they are loaded.
    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.base.iter().chain(&self.increments)
    }

    pub fn text(&self) -> String {
        let line = |Part { name, sequence }: &Part, kind| {
            let is_plain = name.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"'\\".contains(&byte));
            format!(
                "file {} seq {sequence} type {kind}\n",
                if is_plain { name.clone() } else { quote(name.as_bytes()) }
            )
        };
        self.base.iter().map(|part| line(part, 'b')).chain(self.increments.iter().map(|part| line(part, 'i'))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_manifest_reads_back_and_ignores_fields_that_newer_servers_add() {
        let manifest =
            Manifest::parse(b"# note\nfile \"a b\" seq 2 type b\ntype i file c seq 3 startoffset 9\r\n").unwrap();
        assert_eq!(manifest.text(), "file \"a b\" seq 2 type b\nfile c seq 3 type i\n");
    }

    #[test]
    fn a_wrong_manifest_is_refused_with_line_and_cause() {
        for (text, fault) in [
            ("file a seq 1", "line 1: Invalid AOF manifest file format"),
            ("file ../a seq 1 type i", "line 1: File can't be a path, just a filename"),
            ("file a seq 2 type i\nfile b seq 2 type i", "line 2: Found a non-monotonic sequence number"),
            ("", "Found an empty AOF manifest"),
        ] {
            assert_eq!(format!("{:#}", Manifest::parse(text.as_bytes()).unwrap_err()), fault);
        }
    }
}

//! Where a sentinel keeps its state: in its config file, as Redis does, or in `sentinel-state-file`.
//! The file is replaced whole and durably, by a thread of its own.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::mpsc;

use anyhow::Context;
use keyfleet_config::{Config, SentinelLine};
use keyfleet_disk::AtomicFile;
use keyfleet_platform::{Background, Platform};
use keyfleet_sentinel::{Line, Revision, Scope, Sentinel, line_key};

struct Contents {
    lines: Vec<Line>,
    /// For a config file: the directives and the `user` lines.
    config: Option<(Config, Vec<Vec<u8>>)>,
}

pub struct StateFile {
    pub path: PathBuf,
    scope: Scope,
    platform: Platform,
    requests: mpsc::Sender<(Revision, Contents)>,
    results: mpsc::Receiver<io::Result<Revision>>,
}

impl StateFile {
    pub fn open(config: &Config, config_file: Option<&Path>, background: &Background) -> anyhow::Result<Self> {
        let (path, scope) = match (&config.sentinel_state_file, config_file) {
            (own, _) if !own.as_os_str().is_empty() => (config.dir.join(own), Scope::Learned),
            (_, Some(file)) => (file.to_owned(), Scope::Everything),
            _ => anyhow::bail!("Sentinel needs a config file on disk to save its state, or else sentinel-state-file"),
        };
        AtomicFile::remove_leftovers(&background.files, &path);
        let (requests, queue) = mpsc::channel();
        let (reports, results) = mpsc::channel();
        let target = path.clone();
        background.spawn("sentinel-file", move |background| {
            while let Some((revision, contents)) = background.threads.receive(&queue) {
                _ = reports.send(write(background, &target, contents).map(|()| revision));
                background.wake();
            }
        })?;
        Ok(Self { path, scope, platform: background.platform.clone(), requests, results })
    }

    /// What an earlier run has left in `sentinel-state-file`.
    pub fn learned_lines(&self) -> anyhow::Result<Vec<SentinelLine>> {
        if self.scope == Scope::Everything {
            return Ok(Vec::new());
        }
        let text = read(&self.platform, &self.path).with_context(|| format!("Can't read {}", self.path.display()))?;
        Ok(keyfleet_config::sentinel_lines(&self.path.display().to_string(), &text)?)
    }

    /// Writes at once. Only for the start, when no other write is under way.
    pub fn write_now(&self, sentinel: &Sentinel, config: &Config, user_lines: Vec<Vec<u8>>) -> io::Result<()> {
        write(&self.platform, &self.path, self.contents(sentinel, config, user_lines))
    }

    pub fn start_save(&self, revision: Revision, sentinel: &Sentinel, config: &Config, user_lines: Vec<Vec<u8>>) {
        _ = self.requests.send((revision, self.contents(sentinel, config, user_lines)));
    }

    pub fn poll_result(&self) -> Option<io::Result<Revision>> {
        self.results.try_recv().ok()
    }

    fn contents(&self, sentinel: &Sentinel, config: &Config, user_lines: Vec<Vec<u8>>) -> Contents {
        let config = (self.scope == Scope::Everything).then(|| (config.clone(), user_lines));
        Contents { lines: sentinel.lines(self.scope), config }
    }
}

fn read(platform: &Platform, path: &Path) -> io::Result<Vec<u8>> {
    Ok(platform.files.read(path)?.unwrap_or_default())
}

fn write(platform: &Platform, path: &Path, Contents { lines, config }: Contents) -> io::Result<()> {
    let old = match config {
        Some((config, user_lines)) => keyfleet_config::rewrite(&read(platform, path)?, &config, &user_lines),
        None => Vec::new(),
    };
    AtomicFile::replace(platform, path, &keyfleet_config::rewrite_sentinel_lines(&old, &lines, line_key))
}

//! One node's process: what a kubelet would do for its container.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use keyfleet_planner::model::Trouble;
use rustix::process::{Pid, Signal, kill_process, set_parent_process_death_signal};
use tracing::warn;

use super::Error;
use crate::last_words;

/// A process that fails sooner than this after its start is failing to start.
const SETTLED_AFTER: Duration = Duration::from_secs(10);
/// Spares the machine a crash loop, and gives a replica time to take over from a dead primary.
const BACKOFF: Duration = Duration::from_secs(1);
const LOG_TAIL_BYTES: u64 = 2048;
const LASTING_AFTER_FAILURES: u32 = 3;
/// How long a node has to hand over and save before it is killed.
const GRACE: Duration = Duration::from_secs(120);

/// What a process keeps through its restarts, as a container keeps its pod's spec.
pub(super) struct Launch {
    pub port: u16,
    pub revision: String,
    pub arguments: Vec<String>,
    pub memory_limit: Option<u64>,
}

pub(super) struct Process {
    /// The node's data folder. Its log and process id are in files beside it.
    dir: PathBuf,
    pub launch: Launch,
    child: Option<Child>,
    started: Option<Instant>,
    ended: Option<Instant>,
    told_to_stop: Option<Instant>,
    failed_starts: u32,
    last_words: String,
}

impl Process {
    pub fn new(dir: PathBuf, launch: Launch) -> Self {
        Self {
            dir,
            launch,
            child: None,
            started: None,
            ended: None,
            told_to_stop: None,
            failed_starts: 0,
            last_words: String::new(),
        }
    }

    pub fn id(&self) -> Option<u32> {
        self.child.as_ref().map(Child::id)
    }

    pub fn is_leaving(&self) -> bool {
        self.told_to_stop.is_some()
    }

    pub fn trouble(&self) -> Option<Trouble> {
        let is_failing = self.failed_starts > 0 && self.started.is_some_and(|at| at.elapsed() < SETTLED_AFTER);
        is_failing.then(|| Trouble {
            message: format!("it exits: {}; see {}", self.last_words, self.dir.with_extension("log").display()),
            lasting: self.failed_starts >= LASTING_AFTER_FAILURES,
        })
    }

    /// Notices an exit, and says whether the process is running.
    pub fn poll(&mut self) -> bool {
        let Some(child) = &mut self.child else { return false };
        if self.told_to_stop.is_some_and(|at| at.elapsed() > GRACE) {
            warn!("{} did not stop in time, and is killed: {:?}", self.dir.display(), child.kill());
        }
        let Ok(Some(exit)) = child.try_wait() else { return true };
        if !self.is_leaving() {
            warn!("{} ended ({exit}), and is started again", self.dir.file_name().unwrap_or_default().display());
        }
        let failed_at_once =
            exit.code().is_some_and(|code| code != 0) && self.started.is_some_and(|at| at.elapsed() < SETTLED_AFTER);
        self.failed_starts = if failed_at_once { self.failed_starts + 1 } else { 0 };
        self.last_words = self.log_tail().ok().and_then(|tail| last_words::of(&tail)).unwrap_or_default();
        (self.child, self.ended) = (None, Some(Instant::now()));
        // A file that cannot be removed is overwritten at the next start.
        let _ = fs::remove_file(self.dir.with_extension("pid"));
        false
    }

    fn log_tail(&self) -> io::Result<String> {
        let (mut log, mut tail) = (File::open(self.dir.with_extension("log"))?, Vec::new());
        log.seek(SeekFrom::Start(log.metadata()?.len().saturating_sub(LOG_TAIL_BYTES)))?;
        log.read_to_end(&mut tail)?;
        Ok(String::from_utf8_lossy(&tail).into_owned())
    }

    /// Starts the process unless it runs, or ended a moment ago.
    pub fn keep_running(&mut self, program: &Path) -> Result<(), Error> {
        if self.poll() || self.ended.is_some_and(|at| at.elapsed() < BACKOFF) {
            return Ok(());
        }
        let failed = |error: io::Error| Error::file(&self.dir, error);
        fs::create_dir_all(&self.dir).map_err(failed)?;
        let log = File::options().create(true).append(true).open(self.dir.with_extension("log")).map_err(failed)?;
        let mut command = Command::new(program);
        command.args(["--bind", "127.0.0.1", "--port", &self.launch.port.to_string()]).arg("--dir").arg(&self.dir);
        command.args(&self.launch.arguments);
        command.stdin(Stdio::null()).stderr(log.try_clone().map_err(failed)?).stdout(log);
        // Out of the terminal's reach, so that on Ctrl-C the nodes stop in the order that we choose.
        command.process_group(0);
        // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
        #[allow(unsafe_code, reason = "nodes must not outlive an operator that was killed")]
        unsafe {
            command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::TERM))?));
        }
        let child = command.spawn().map_err(|why| Error::Start { program: program.to_owned(), why })?;
        let id = child.id();
        (self.child, self.started) = (Some(child), Some(Instant::now()));
        fs::write(self.dir.with_extension("pid"), format!("{id}\n")).map_err(|error| Error::file(&self.dir, error))
    }

    pub fn stop(&mut self) {
        if let (Some(child), None) = (&self.child, self.told_to_stop)
            && let Err(error) = kill_process(Pid::from_child(child), Signal::TERM)
        {
            warn!("cannot stop {}: {error}", self.dir.display());
        }
        self.told_to_stop.get_or_insert_with(Instant::now);
    }
}

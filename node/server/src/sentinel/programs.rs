//! The notification and reconfiguration scripts that are running. No shell is involved.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use keyfleet_sentinel::{ScriptEnd, ScriptId};
use rustix::process::{Pid, Signal, kill_process_group};

/// The exit code that is reported for a script that could not be started. It is not retried.
const NOT_STARTED: i32 = 2;

#[derive(Default)]
pub struct Programs(BTreeMap<ScriptId, Child>);

pub fn is_program(path: &[u8]) -> bool {
    let file = std::fs::metadata(OsStr::from_bytes(path));
    file.is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
}

impl Programs {
    /// `words` are the program's path and its arguments.
    pub fn start(&mut self, id: ScriptId, words: &[Vec<u8>]) -> Result<(), ScriptEnd> {
        // A bare name is a file in `dir`, and is never looked for on PATH.
        let path = Path::new(".").join(OsStr::from_bytes(&words[0]));
        let arguments = words[1..].iter().map(|word| OsStr::from_bytes(word));
        let child =
            Command::new(&path).args(arguments).stdin(Stdio::null()).process_group(0).spawn().map_err(|error| {
                tracing::warn!("Cannot run {}: {error}", path.display());
                ScriptEnd::Code(NOT_STARTED)
            })?;
        self.0.insert(id, child);
        Ok(())
    }

    /// Kills a script and whatever it has started.
    pub fn kill(&self, id: ScriptId) {
        if let Some(child) = self.0.get(&id) {
            _ = kill_process_group(Pid::from_child(child), Signal::KILL);
        }
    }

    pub fn pid(&self, id: ScriptId) -> u32 {
        self.0.get(&id).map_or(0, Child::id)
    }

    pub fn take_ended(&mut self) -> Vec<(ScriptId, ScriptEnd)> {
        let mut ended = Vec::new();
        self.0.retain(|&id, child| {
            let Ok(Some(status)) = child.try_wait() else { return true };
            ended.push((id, status.signal().map_or(ScriptEnd::Code(status.code().unwrap_or(0)), ScriptEnd::Signal)));
            false
        });
        ended
    }
}

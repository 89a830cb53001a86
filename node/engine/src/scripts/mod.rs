//! Lua scripts and function libraries: what is kept of them, and how they run.

mod busy;
mod cache;
mod calls;
pub(crate) mod debugging;
mod libraries;
mod run;
mod shebang;

pub(crate) use busy::Busy;
pub use cache::Cache;
pub(crate) use cache::Script;
use keyfleet_lua::ScriptFlags;
pub use libraries::Libraries;
pub(crate) use libraries::Limits;
pub(crate) use run::{Program, run};

use crate::args::Args;
use crate::table::Command;
use crate::table::flags::*;
use crate::{Error, Outcome};

#[derive(Default)]
pub struct Scripts {
    pub cache: Cache,
    pub libraries: Libraries,
    /// DEBUG can let scripts run the commands that are marked `noscript`.
    pub allows_any_command: bool,
    /// Set while other clients are served from inside a script that is running too long.
    pub(crate) busy: Option<Busy>,
    pub(crate) debugging: debugging::Debugging,
    /// Whether memory was over `maxmemory` when the running request was admitted.
    pub(crate) was_out_of_memory: bool,
}

/// What a request runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Script,
    Function,
}

impl Scripts {
    /// Whether the running command has been let in by a script that is running too long.
    #[inline]
    pub fn is_busy(&self) -> bool {
        self.busy.is_some()
    }

    /// The reply to most commands, while [`Self::is_busy`].
    #[inline]
    pub fn refuse_if_busy(&self) -> Outcome {
        match self.busy.as_ref().map(|busy| busy.kind) {
            None => Ok(()),
            Some(Kind::Script) => Err(Error::new(
                "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.",
            )),
            Some(Kind::Function) => Err(Error::new(
                "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE.",
            )),
        }
    }

    /// A request's flags: its command's, unless it runs a script that declares its own.
    #[inline]
    pub(crate) fn flags_of(&self, command: &Command, args: Args<'_>) -> Flags {
        if command.flags.contains(RUNS_SCRIPT) { self.declared_flags(command, args[1]) } else { command.flags }
    }

    fn declared_flags(&self, command: &Command, script: &[u8]) -> Flags {
        let declared = match command.name {
            "eval" | "eval_ro" => shebang::of_script(script).ok().and_then(|(flags, _)| flags),
            "evalsha" | "evalsha_ro" => self.cache.find(script).and_then(|script| script.flags),
            _ => self.libraries.function(script).map(|function| function.flags),
        };
        let Some(declared) = declared else { return command.flags };
        let mut flags = command.flags - MAY_REPLICATE;
        flags.set(WRITE, !declared.contains(ScriptFlags::NO_WRITES));
        flags.set(DENYOOM, !declared.intersects(ScriptFlags::NO_WRITES | ScriptFlags::ALLOW_OOM));
        flags.set(STALE, declared.contains(ScriptFlags::ALLOW_STALE));
        flags
    }
}

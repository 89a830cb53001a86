//! The queue of notification and reconfiguration scripts.

use std::collections::VecDeque;

use crate::Millis;
use crate::output::{Action, Outbox, Severity};
use crate::settings::Periods;

/// Beyond this many, the oldest that is not running is dropped.
const MAX_QUEUED: usize = 256;
const MAX_RUNNING: usize = 16;
const MAX_RUNS: u32 = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ScriptId(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScriptEnd {
    /// 1 asks for another run later.
    Code(i32),
    Signal(i32),
}

#[derive(Debug)]
pub struct Script {
    pub id: ScriptId,
    /// The program, then its arguments.
    pub words: Vec<Vec<u8>>,
    pub running_since: Option<Millis>,
    pub due_at: Millis,
    pub runs: u32,
    is_killed: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Scripts {
    pub all: VecDeque<Script>,
    queued_ever: u64,
}

impl Scripts {
    /// Does nothing when no program is configured.
    pub fn queue(&mut self, program: &[u8], arguments: &[&str]) {
        if program.is_empty() {
            return;
        }
        self.queued_ever += 1;
        let words = [program].into_iter().chain(arguments.iter().map(|word| word.as_bytes())).map(Vec::from).collect();
        let id = ScriptId(self.queued_ever);
        self.all.push_back(Script { id, words, running_since: None, due_at: 0, runs: 0, is_killed: false });
        if self.all.len() > MAX_QUEUED
            && let Some(oldest) = self.all.iter().position(|script| script.running_since.is_none())
        {
            self.all.remove(oldest);
        }
    }

    pub fn running_count(&self) -> usize {
        self.all.iter().filter(|script| script.running_since.is_some()).count()
    }
}

pub(crate) fn run_due(now: Millis, periods: &Periods, out: &mut Outbox) {
    let (mut running, mut overdue) = (out.scripts.running_count(), Vec::new());
    for script in &mut out.scripts.all {
        match script.running_since {
            None if now >= script.due_at && running < MAX_RUNNING => {
                (script.running_since, script.is_killed) = (Some(now), false);
                (script.runs, running) = (script.runs + 1, running + 1);
                out.actions.push_back(Action::RunScript(script.id, script.words.clone()));
            }
            Some(since) if now > since + periods.script_runtime_ms && !script.is_killed => {
                script.is_killed = true;
                out.actions.push_back(Action::KillScript(script.id));
                overdue.push(crate::text(&script.words[0]));
            }
            _ => {}
        }
    }
    overdue.into_iter().for_each(|program| out.announce(Severity::Warning, "-script-timeout", program));
}

pub(crate) fn end(now: Millis, id: ScriptId, end: ScriptEnd, periods: &Periods, out: &mut Outbox) {
    let Some(index) = out.scripts.all.iter().position(|script| script.id == id) else { return };
    let script = &mut out.scripts.all[index];
    let (signal, code) = match end {
        ScriptEnd::Code(code) => (0, code),
        ScriptEnd::Signal(signal) => (signal, 0),
    };
    let outcome = format!("{} {signal} {code}", crate::text(&script.words[0]));
    if (signal != 0 || code == 1) && script.runs < MAX_RUNS {
        (script.running_since, script.due_at) =
            (None, now + (periods.script_retry_ms << script.runs.saturating_sub(1)));
        return out.announce(Severity::Debug, "-script-child", outcome);
    }
    out.scripts.all.remove(index);
    if end != ScriptEnd::Code(0) {
        out.announce(Severity::Warning, "-script-error", outcome);
    }
}

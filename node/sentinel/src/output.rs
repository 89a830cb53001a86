//! What the protocol asks its host to do.

use std::collections::VecDeque;
use std::net::SocketAddr;

use crate::link::LinkId;
use crate::scripts::{ScriptId, Scripts};

/// Counts the changes to the state that must outlive the process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Revision(u64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Answered by `handle_connected` or `handle_hangup`.
    Connect(LinkId, SocketAddr),
    Send(LinkId, Vec<Vec<u8>>),
    Close(LinkId),
    /// Answered by `handle_resolved`.
    Resolve(String),
    Announce(Event),
    /// A program and its arguments. Answered by `handle_script_end`.
    RunScript(ScriptId, Vec<Vec<u8>>),
    KillScript(ScriptId),
    /// SENTINEL SIMULATE-FAILURE asks the process to end here.
    Crash,
}

/// It is logged, and published on the channel of its name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Event {
    pub severity: Severity,
    pub name: &'static str,
    pub text: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    /// Only logged.
    Debug,
    Verbose,
    Notice,
    /// Also given to the notification script.
    Warning,
}

#[derive(Debug, Default)]
pub(crate) struct Outbox {
    pub actions: VecDeque<Action>,
    pub scripts: Scripts,
    pub revision: Revision,
    pub saved: Revision,
    links_opened: u64,
}

impl Outbox {
    pub fn push(&mut self, action: Action) {
        self.actions.push_back(action);
    }

    pub fn announce(&mut self, severity: Severity, name: &'static str, text: String) {
        self.push(Action::Announce(Event { severity, name, text }));
    }

    pub fn mark_changed(&mut self) {
        self.revision.0 += 1;
    }

    pub fn next_link_number(&mut self) -> u64 {
        self.links_opened += 1;
        self.links_opened
    }
}

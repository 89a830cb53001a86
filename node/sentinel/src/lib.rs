//! Redis Sentinel as a state machine: replies and the time go in; requests, events and state to
//! save come out. It opens no socket and reads no clock, so a seed replays any run.
//!
//! | Modules | Job |
//! |---|---|
//! | `sentinel` | [`Sentinel`], the face that a server drives |
//! | `group`, `instance`, `address` | A monitored primary, its replicas and its other sentinels |
//! | `settings`, `options`, `file` | What is configured, and the `sentinel` lines of the config file |
//! | `hello`, `report`, `describe` | Redis's formats: hello messages, INFO, and what SENTINEL shows |
//! | `link`, `dialer`, `probe`, `output` | Connections, and the questions asked on them |
//! | `discovery` | Finding replicas and sentinels, and adopting a newer configuration |
//! | `detector`, `election`, `selection`, `failover` | From a silent primary to its successor |
//! | `repair` | Servers that have the wrong role or the wrong primary |
//! | `scripts` | The queue of notification and reconfiguration scripts |

mod address;
mod describe;
mod detector;
mod dialer;
mod discovery;
mod election;
mod failover;
mod file;
mod group;
mod hello;
mod instance;
mod link;
mod options;
mod output;
mod probe;
mod repair;
mod report;
mod scripts;
mod selection;
mod sentinel;
mod settings;

pub use address::Address;
pub use describe::Fields;
pub use dialer::Hangup;
pub use election::Vote;
pub use file::{Line, LineError, Scope, line_key};
pub use hello::{HELLO_CHANNEL, Hello, hello_channel};
pub use link::{LinkId, Reply};
pub use output::{Action, Event, Revision, Severity};
pub use scripts::{Script, ScriptEnd, ScriptId};
pub use sentinel::Sentinel;
pub use settings::{CrashPoints, Host, Periods, Settings};

/// Milliseconds on a clock that never goes back. No peer sees them.
pub type Millis = u64;

/// Why a command or a line of config is refused: the text of an error reply, with its code.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Refused(pub String);

impl From<&str> for Refused {
    fn from(text: &str) -> Self {
        Self(text.to_owned())
    }
}

fn number<T: std::str::FromStr>(word: impl AsRef<[u8]>) -> Option<T> {
    str::from_utf8(word.as_ref()).ok()?.parse().ok()
}

/// Epochs travel as RESP integers.
const MAX_EPOCH: u64 = i64::MAX as u64;

fn epoch(word: impl AsRef<[u8]>) -> Option<u64> {
    number(word).filter(|&epoch| epoch <= MAX_EPOCH)
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

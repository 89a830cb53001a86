//! Error replies.

use std::borrow::Cow;
use std::fmt;

/// The text of an error reply, starting with its code. A handler that returns one must not have
/// written any reply.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(Cow<'static, str>);

pub type Outcome<T = ()> = Result<T, Error>;

/// An [`Error`] from a format string.
#[macro_export]
macro_rules! error {
    ($($format:tt)*) => { $crate::Error::owned(format!($($format)*)) };
}

impl Error {
    pub const SYNTAX: Self = Self::new("ERR syntax error");
    pub const WRONG_TYPE: Self = Self::new("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub const NOT_INTEGER: Self = Self::new("ERR value is not an integer or out of range");
    pub const NOT_FLOAT: Self = Self::new("ERR value is not a valid float");
    pub const NO_SUCH_KEY: Self = Self::new("ERR no such key");
    pub const OVERFLOW: Self = Self::new("ERR increment or decrement would overflow");
    pub const UNBLOCKED: Self = Self::new("UNBLOCKED client unblocked via CLIENT UNBLOCK");
    pub const DB_OUT_OF_RANGE: Self = Self::new("ERR DB index is out of range");

    pub const fn new(text: &'static str) -> Self {
        Self(Cow::Borrowed(text))
    }

    pub fn owned(text: String) -> Self {
        Self(Cow::Owned(text))
    }

    /// `command` is in lower case, as `get` or `config|get`.
    pub fn arity(command: &str) -> Self {
        error!("ERR wrong number of arguments for '{command}' command")
    }

    pub fn subcommand_syntax(args: crate::args::Args<'_>) -> Self {
        let (command, subcommand) = (crate::args::shown(args[0]).to_uppercase(), crate::args::shown(args[1]));
        error!("ERR unknown subcommand or wrong number of arguments for '{subcommand}'. Try {command} HELP.")
    }

    pub fn text(&self) -> &str {
        &self.0
    }

    /// The first word, such as `ERR`.
    pub fn code(&self) -> &str {
        self.0.split(' ').next().unwrap_or_default()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Error {}

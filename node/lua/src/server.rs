//! What a running script needs from the server.

use keyfleet_resp::Replies;

/// Why a command's permissions cannot be checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unchecked {
    UnknownCommand,
    WrongArity,
}

pub trait Server {
    /// Runs a command, and writes its reply or its error. There is at least one argument.
    fn call(&mut self, args: &[&[u8]], reply: &mut Replies);

    /// Whether the script's user may run a command. There is at least one argument.
    fn permits(&mut self, args: &[&[u8]]) -> Result<bool, Unchecked>;

    /// Where the effects of the next commands go.
    fn set_replication(&mut self, to_aof: bool, to_replicas: bool);

    /// Called now and then. An error stops the script, which cannot catch it.
    fn check_in(&mut self) -> Result<(), &'static str>;

    /// The script's reply has an error. If it is a command's, [`Self::call`] has seen it already.
    fn note_error(&mut self, text: &[u8], is_from_command: bool);
}

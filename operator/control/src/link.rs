//! One connection to one node.

use std::time::{Duration, Instant};

use keyfleet_client::{Command, Frame, FromFrame, Reply};
use keyfleet_planner::model::Unreadable;

/// The most that one silent node can delay a pass, and likewise each command.
pub const DEADLINE: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("it cannot be reached")]
    Unreachable,
    #[error("its certificate is refused: {0}")]
    Certificate(&'static str),
    #[error("it is loading its data")]
    Loading,
    #[error("it accepts none of this cluster's passwords")]
    WrongPassword,
    #[error("another server has its address")]
    Stranger,
    #[error("it is still a replica")]
    NotPromoted,
    #[error("it has no command for this step")]
    NoSuchStep,
    #[error("it replied: {0}")]
    Refused(String),
    #[error(transparent)]
    Unreadable(#[from] Unreadable),
}

impl From<keyfleet_client::Error> for Error {
    fn from(_: keyfleet_client::Error) -> Self {
        Self::Unreachable
    }
}

#[expect(async_fn_in_trait, reason = "a future is `Send` if its link is, which is all that callers need")]
pub trait Link {
    /// Sends the commands together, and waits up to [`DEADLINE`] for a reply to each.
    async fn exchange(&mut self, commands: &[Command]) -> Result<Vec<Reply>, Error>;

    async fn sleep(&mut self, duration: Duration);

    fn now(&self) -> Instant;

    /// The first error is the answer to all.
    async fn ask_all<T: FromFrame>(&mut self, commands: &[Command]) -> Result<T, Error> {
        let replies = self.exchange(commands).await?;
        replies.iter().try_for_each(check_refusal)?;
        let all = Frame::Array(replies.iter().map(Reply::frame).collect());
        Ok(T::from_frame(&all).ok_or(Unreadable("a probe"))?)
    }

    async fn ask<T: FromFrame>(&mut self, command: Command) -> Result<T, Error> {
        let reply = self.exchange(&[command]).await?.pop().ok_or(Error::Unreachable)?;
        check_refusal(&reply)?;
        Ok(reply.to().ok_or(Unreadable("a command"))?)
    }
}

fn check_refusal(reply: &Reply) -> Result<(), Error> {
    let Some(text) = reply.error() else { return Ok(()) };
    match text.split(' ').next() {
        Some("LOADING") => Err(Error::Loading),
        Some("NOAUTH" | "WRONGPASS") => Err(Error::WrongPassword),
        _ => Err(Error::Refused(text)),
    }
}

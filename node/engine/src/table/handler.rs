//! What runs a command.

use keyfleet_resp::Replies;
use keyfleet_table::RowHandler;

use super::Spec;
use super::flags::Flags;
use crate::args::Args;
use crate::client::ClientId;
use crate::data::Db;
use crate::{Engine, Host, HostCommand, Outcome};

/// One run of a command that needs more than a database.
pub struct Call<'a> {
    pub client: ClientId,
    pub args: Args<'a>,
    pub reply: &'a mut Replies,
}

pub type DataHandler = fn(&mut Db<'_>, Args<'_>, &mut Replies) -> Outcome;
pub type EngineHandler = fn(&mut Engine, Call<'_>) -> Outcome;
pub type HostHandler = fn(&mut Engine, &mut dyn Host, Call<'_>) -> Outcome;

/// A handler gets no more of the state than its kind needs.
#[derive(Clone, Copy)]
pub enum Handler {
    Data(DataHandler),
    Engine(EngineHandler),
    Host(HostHandler),
    /// The host's own command, which [`Host::run`] carries out.
    OfHost(HostCommand),
    Help,
    Container,
}

impl RowHandler for Handler {
    const HELP: Self = Self::Help;
    const CONTAINER: Self = Self::Container;

    fn reaches_host(&self) -> bool {
        matches!(self, Self::Host(_) | Self::OfHost(_))
    }
}

/// Starts a row of the table with each kind of handler.
pub trait WithHandler {
    fn data(name: &'static str, arity: i32, flags: Flags, handler: DataHandler) -> Self;
    fn engine(name: &'static str, arity: i32, flags: Flags, handler: EngineHandler) -> Self;
    fn host(name: &'static str, arity: i32, flags: Flags, handler: HostHandler) -> Self;
}

impl WithHandler for Spec {
    fn data(name: &'static str, arity: i32, flags: Flags, handler: DataHandler) -> Self {
        Self::new(name, arity, flags, Handler::Data(handler))
    }

    fn engine(name: &'static str, arity: i32, flags: Flags, handler: EngineHandler) -> Self {
        Self::new(name, arity, flags, Handler::Engine(handler))
    }

    fn host(name: &'static str, arity: i32, flags: Flags, handler: HostHandler) -> Self {
        Self::new(name, arity, flags, Handler::Host(handler))
    }
}

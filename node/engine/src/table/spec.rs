//! One row of the command table.

use keyfleet_resp::Replies;

use super::categories::{Categories, Group};
use super::flags::*;
use super::keys::{Begin, Find, KeyPositions, KeySpec};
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
pub type KeyFinder = fn(Args<'_>) -> Option<KeyPositions>;

/// A handler gets no more of the state than its kind needs.
#[derive(Clone, Copy)]
pub enum Handler {
    Data(DataHandler),
    Engine(EngineHandler),
    Host(HostHandler),
    /// The host's own command, which [`Host::run`] carries out.
    OfHost(HostCommand),
    /// Lists the subcommands of the parent.
    Help,
    /// Its arity ensures that a subcommand runs instead.
    Container,
}

pub struct Spec {
    /// In lower case. A subcommand's is its own word alone.
    pub name: &'static str,
    /// The number of words, the name included; if negative, the least number.
    pub arity: i32,
    pub flags: Flags,
    pub handler: Handler,
    pub keys: Vec<KeySpec>,
    /// Finds the keys where the specs are not enough.
    pub key_finder: Option<KeyFinder>,
    pub group: Group,
    pub extra_categories: Categories,
    /// Hints for proxies and cluster clients.
    pub tips: &'static [&'static str],
    /// The arguments after the name, as in `key value [NX|XX] [EX seconds]`.
    pub syntax: &'static str,
    pub summary: &'static str,
    pub subcommands: Vec<Spec>,
}

impl Spec {
    pub(crate) fn new(name: &'static str, arity: i32, flags: Flags, handler: Handler) -> Self {
        Self {
            name,
            arity,
            flags,
            handler,
            keys: Vec::new(),
            key_finder: None,
            group: Group::SERVER,
            extra_categories: Categories::empty(),
            tips: &[],
            syntax: "",
            summary: "",
            subcommands: Vec::new(),
        }
    }

    pub fn data(name: &'static str, arity: i32, flags: Flags, handler: DataHandler) -> Self {
        Self::new(name, arity, flags, Handler::Data(handler))
    }

    pub fn engine(name: &'static str, arity: i32, flags: Flags, handler: EngineHandler) -> Self {
        Self::new(name, arity, flags, Handler::Engine(handler))
    }

    pub fn host(name: &'static str, arity: i32, flags: Flags, handler: HostHandler) -> Self {
        Self::new(name, arity, flags, Handler::Host(handler))
    }

    /// A command that only holds subcommands.
    pub fn container(name: &'static str, summary: &'static str, subcommands: impl IntoIterator<Item = Self>) -> Self {
        Self::new(name, -2, Flags::empty(), Handler::Container).doc("", summary).with(subcommands)
    }

    /// Adds subcommands, and a HELP made from their docs.
    pub fn with(mut self, subcommands: impl IntoIterator<Item = Self>) -> Self {
        let help = Self::new("help", 2, LOADING | STALE, Handler::Help)
            .acl(self.extra_categories)
            .doc("", "Lists the subcommands.");
        self.subcommands = subcommands.into_iter().chain([help]).collect();
        self
    }

    /// One key at a fixed index.
    pub fn key(self, index: usize, flags: KeyFlags) -> Self {
        self.keys(KeySpec::at(index, flags))
    }

    pub fn keys(mut self, spec: KeySpec) -> Self {
        self.keys.push(spec);
        self
    }

    pub fn key_finder(self, finder: KeyFinder) -> Self {
        Self { key_finder: Some(finder), ..self }
    }

    /// Categories beside those that the group and the flags imply.
    pub fn acl(self, extra_categories: Categories) -> Self {
        Self { extra_categories, ..self }
    }

    pub fn tips(self, tips: &'static [&'static str]) -> Self {
        Self { tips, ..self }
    }

    pub fn doc(self, syntax: &'static str, summary: &'static str) -> Self {
        Self { syntax, summary, ..self }
    }

    #[inline]
    pub fn takes(&self, arg_count: usize) -> bool {
        let wanted = self.arity.unsigned_abs() as usize;
        arg_count == wanted || self.arity < 0 && arg_count > wanted
    }

    /// The keys of a request of the right arity. `None` when its arguments are malformed.
    pub fn key_positions(&self, args: Args<'_>) -> Option<KeyPositions> {
        if let Some(finder) = self.key_finder {
            return finder(args);
        }
        let mut found = KeyPositions::new();
        self.keys.iter().try_for_each(|spec| spec.locate(args, &mut found))?;
        Some(found)
    }

    /// The first key, last key and step that old clients read, and whether they cover all keys.
    pub fn legacy_key_range(&self) -> ((isize, isize, isize), bool) {
        let (mut range, mut is_whole) = (None, true);
        for spec in &self.keys {
            let (Begin::Index(first), Find::Range { last, step, .. }) = (spec.begin, spec.find) else {
                is_whole = false;
                continue;
            };
            let (first, step) = (first as isize, step as isize);
            let last = if last < 0 { last } else { first + last };
            match range {
                None => range = Some((first, last, step)),
                Some((start, end, 1)) if step == 1 && first == end + 1 => range = Some((start, last, 1)),
                Some(_) => is_whole = false,
            }
            is_whole &= !spec.flags.contains(INCOMPLETE);
        }
        (range.unwrap_or_default(), is_whole)
    }

    pub(super) fn categories(&self) -> Categories {
        let implied = [
            (WRITE, Categories::WRITE),
            (READONLY, Categories::READ),
            (ADMIN, Categories::ADMIN | Categories::DANGEROUS),
            (PUBSUB, Categories::PUBSUB),
            (BLOCKING, Categories::BLOCKING),
        ];
        let mut all =
            self.extra_categories | if self.flags.contains(FAST) { Categories::FAST } else { Categories::SLOW };
        all.extend(implied.iter().filter(|(flag, _)| self.flags.contains(*flag)).map(|&(_, categories)| categories));
        if self.subcommands.is_empty() {
            all |= self.group.categories;
        }
        if self.group == Group::SCRIPTING {
            all -= Categories::READ;
        }
        all
    }
}

//! One row of the command table.

use crate::Args;
use crate::categories::{Categories, Group};
use crate::flags::*;
use crate::keys::{Begin, Find, KeyPositions, KeySpec};

type KeyFinder = fn(Args<'_>) -> Option<KeyPositions>;

/// The little that the table must know of handlers.
pub trait RowHandler {
    /// Lists the subcommands of the parent.
    const HELP: Self;
    /// For a command whose arity ensures that a subcommand runs instead.
    const CONTAINER: Self;

    /// Whether it can reach beyond the node's data and clients, as a script or MIGRATE can.
    fn reaches_host(&self) -> bool;
}

pub struct Spec<H> {
    /// In lower case. A subcommand's is its own word alone.
    pub name: &'static str,
    /// The number of words, the name included; if negative, the least number.
    pub arity: i32,
    pub flags: Flags,
    pub handler: H,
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
    pub subcommands: Vec<Self>,
}

impl<H: RowHandler> Spec<H> {
    pub fn new(name: &'static str, arity: i32, flags: Flags, handler: H) -> Self {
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

    /// A command that only holds subcommands.
    pub fn container(name: &'static str, summary: &'static str, subcommands: impl IntoIterator<Item = Self>) -> Self {
        Self::new(name, -2, Flags::empty(), H::CONTAINER).doc("", summary).with(subcommands)
    }

    /// Adds subcommands, and a HELP made from their docs.
    pub fn with(mut self, subcommands: impl IntoIterator<Item = Self>) -> Self {
        let help =
            Self::new("help", 2, LOADING | STALE, H::HELP).acl(self.extra_categories).doc("", "Lists the subcommands.");
        self.subcommands = subcommands.into_iter().chain([help]).collect();
        self
    }
}

impl<H> Spec<H> {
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
        let mut range = None;
        let mut is_whole = true;
        for spec in &self.keys {
            let (Begin::Index(first), Find::Range { last, step, .. }) = (spec.begin, spec.find) else {
                is_whole = false;
                continue;
            };
            let first = first as isize;
            let step = step as isize;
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

    pub(crate) fn categories(&self) -> Categories {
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

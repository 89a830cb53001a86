//! The command table. It feeds dispatch, COMMAND, ACL, slot routing, prefetch and the reference.

mod categories;
pub mod flags;
mod keys;
mod short_name;
mod spec;
pub mod tips;

use std::ops::Deref;

pub use categories::{Categories, CategoryNames, Group};
use foldhash::HashMap;
pub use keys::{Begin, Find, KeyPositions, KeySpec};
use short_name::ShortName;
pub use spec::{Call, DataHandler, EngineHandler, Handler, HostHandler, Spec};

use crate::args::{Args, shown};
use crate::{Error, Outcome, commands, error};

/// A row of the table, with what follows from its place there.
pub struct Command {
    spec: Spec,
    /// Dense, for arrays of statistics and sets of permissions.
    pub id: usize,
    /// As `get` or `config|get`.
    pub full_name: String,
    pub categories: Categories,
    /// Exactly one key, at a fixed index.
    pub has_one_key: bool,
    pub parent: Option<usize>,
    pub children: Vec<&'static Command>,
}

impl Deref for Command {
    type Target = Spec;

    #[inline]
    fn deref(&self) -> &Spec {
        &self.spec
    }
}

impl Command {
    pub fn child(&self, name: &[u8]) -> Option<&'static Self> {
        self.children.iter().copied().find(|child| name.eq_ignore_ascii_case(child.name.as_bytes()))
    }
}

/// A process makes one table and keeps it, so its rows are leaked and need no lifetime.
pub struct Table {
    by_id: Vec<&'static Command>,
    /// The names that clients use, after `rename-command`.
    by_name: HashMap<Box<[u8]>, &'static Command>,
    /// The same for all but the longest names.
    by_short_name: HashMap<ShortName, &'static Command>,
    category_names: CategoryNames,
}

impl Table {
    /// The engine's own rows, those of other crates' types, and the host's. A sentinel has few of the first two.
    pub fn new(module_rows: Vec<Spec>, host_rows: Vec<Spec>, is_sentinel: bool) -> Self {
        let mut specs = commands::all();
        specs.extend(module_rows);
        // A sentinel knows every category, so that it takes the same ACL rules as its servers.
        let category_names = CategoryNames::of(&specs);
        if is_sentinel {
            commands::keep_for_sentinel(&mut specs);
        }
        specs.extend(host_rows);
        let mut table =
            Self { by_id: Vec::new(), by_name: HashMap::default(), by_short_name: HashMap::default(), category_names };
        let mut merged: Vec<Spec> = Vec::new();
        for mut spec in specs {
            match merged.iter_mut().find(|first| first.name == spec.name && !first.subcommands.is_empty()) {
                // The host adds subcommands to the engine's. Only one HELP stays, at the end.
                Some(first) => {
                    first.subcommands.pop();
                    first.subcommands.append(&mut spec.subcommands);
                }
                None => merged.push(spec),
            }
        }
        for spec in merged {
            let command = table.add(spec, None);
            let twin = table.by_name.insert(command.name.as_bytes().into(), command);
            assert!(twin.is_none(), "{} is in the table twice", command.name);
        }
        table.index_short_names();
        table
    }

    fn index_short_names(&mut self) {
        self.by_short_name = self.named().filter_map(|(name, command)| Some((ShortName::of(name)?, command))).collect();
    }

    fn add(&mut self, mut spec: Spec, parent: Option<(usize, &str)>) -> &'static Command {
        let own_category = spec.group.own_category.and_then(|name| self.category_names.find(name.as_bytes()));
        spec.group.categories |= own_category.unwrap_or_default();
        let categories = spec.categories();
        spec.flags.set(flags::MOVABLEKEYS, !spec.legacy_key_range().1);
        let id = self.by_id.len() + spec.subcommands.len();
        let subcommands = std::mem::take(&mut spec.subcommands);
        let children = subcommands.into_iter().map(|child| self.add(child, Some((id, spec.name)))).collect();
        let full_name = parent.map_or_else(|| spec.name.to_owned(), |(_, parent)| format!("{parent}|{}", spec.name));
        let parent = parent.map(|(id, _)| id);
        let has_one_key =
            matches!(spec.keys[..], [KeySpec { begin: Begin::Index(_), find: Find::Range { last: 0, .. }, .. }]);
        let command = Box::leak(Box::new(Command { spec, id, full_name, categories, has_one_key, parent, children }));
        self.by_id.push(command);
        command
    }

    pub fn category_names(&self) -> &CategoryNames {
        &self.category_names
    }

    /// Every command and subcommand, in the order of their ids.
    pub fn all(&self) -> &[&'static Command] {
        &self.by_id
    }

    /// The commands that clients can reach, each under the name that they use.
    pub fn named(&self) -> impl ExactSizeIterator<Item = (&[u8], &'static Command)> {
        self.by_name.iter().map(|(name, command)| (&**name, *command))
    }

    #[inline(always)]
    pub fn get(&self, name: &[u8]) -> Option<&'static Command> {
        match ShortName::of(name) {
            Some(name) => self.by_short_name.get(&name).copied(),
            None => self.get_by_long_name(name),
        }
    }

    #[cold]
    fn get_by_long_name(&self, name: &[u8]) -> Option<&'static Command> {
        self.by_name.get(&name.to_ascii_lowercase()[..]).copied()
    }

    /// Takes `get` or `config|get`.
    pub fn get_by_full_name(&self, name: &[u8]) -> Option<&'static Command> {
        match name.iter().position(|&byte| byte == b'|') {
            Some(bar) => self.get(&name[..bar])?.child(&name[bar + 1..]),
            None => self.get(name),
        }
    }

    /// The command or subcommand that a request asks for. Its arity is not checked.
    #[inline(always)]
    pub fn resolve(&self, args: Args<'_>) -> Outcome<&'static Command> {
        let command = self.get(args[0]).ok_or_else(|| unknown_command(args))?;
        match args.get(1) {
            Some(name) if !command.children.is_empty() => command.child(name).ok_or_else(|| {
                error!("ERR unknown subcommand '{}'. Try {} HELP.", shown(name), shown(args[0]).to_uppercase())
            }),
            _ => Ok(command),
        }
    }

    /// Like [`Self::resolve`], for an effect. The engine writes those under the commands' own names, even
    /// if `rename-command` has taken such a name from clients.
    pub fn resolve_effect(&self, args: Args<'_>) -> Outcome<&'static Command> {
        self.resolve(args).or_else(|error| self.resolve_renamed(args).ok_or(error))
    }

    /// Only commands that change named keys are found, so that taking away a dangerous one holds for peers too.
    #[cold]
    pub(crate) fn resolve_renamed(&self, args: Args<'_>) -> Option<&'static Command> {
        let is_named =
            |command: &&Command| command.parent.is_none() && args[0].eq_ignore_ascii_case(command.name.as_bytes());
        let parent = self.by_id.iter().copied().find(is_named)?;
        let command = if parent.children.is_empty() { parent } else { parent.child(args.get(1)?)? };
        let changes_keys = command.flags.intersects(flags::WRITE | flags::MAY_REPLICATE) && !command.keys.is_empty();
        (changes_keys && !matches!(command.handler, Handler::Host(_) | Handler::OfHost(_))).then_some(command)
    }

    /// An empty new name takes the command away.
    pub fn rename(&mut self, old: &[u8], new: &[u8]) -> Result<(), &'static str> {
        let command = self.by_name.remove(&old.to_ascii_lowercase()[..]).ok_or("No such command in rename-command")?;
        if !new.is_empty() && self.by_name.insert(new.to_ascii_lowercase().into(), command).is_some() {
            return Err("Target command name already exists");
        }
        self.index_short_names();
        Ok(())
    }
}

#[cold]
fn unknown_command(args: Args<'_>) -> Error {
    const MAX_LISTED_BYTES: usize = 128;
    let mut listed = String::new();
    for arg in &args[1..] {
        let Some(room @ 1..) = MAX_LISTED_BYTES.checked_sub(listed.len()) else { break };
        listed += &format!("'{}' ", shown(&arg[..arg.len().min(room)]));
    }
    error!("ERR unknown command '{}', with args beginning with: {listed}", shown(args[0]))
}

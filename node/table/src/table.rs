//! Finding the row that a request names.

use std::ops::Deref;

use foldhash::HashMap;

use crate::short_name::ShortName;
use crate::{Args, Begin, Categories, CategoryNames, Find, KeySpec, RowHandler, Spec, flags};

/// A row of the table, with what follows from its place there.
pub struct Command<H: 'static> {
    spec: Spec<H>,
    /// Dense, for arrays of statistics and sets of permissions.
    pub id: usize,
    /// As `get` or `config|get`.
    pub full_name: String,
    pub categories: Categories,
    /// Exactly one key, at a fixed index.
    pub has_one_key: bool,
    /// It changes the keys that it names, and can do nothing beyond the data.
    only_changes_keys: bool,
    pub parent: Option<usize>,
    pub children: Vec<&'static Command<H>>,
}

impl<H> Deref for Command<H> {
    type Target = Spec<H>;

    #[inline]
    fn deref(&self) -> &Spec<H> {
        &self.spec
    }
}

impl<H> Command<H> {
    pub fn child(&self, name: &[u8]) -> Option<&'static Self> {
        self.children.iter().copied().find(|child| name.eq_ignore_ascii_case(child.name.as_bytes()))
    }
}

/// A process makes one table and keeps it, so its rows are leaked and need no lifetime.
#[derive(Clone)]
pub struct Table<H: 'static> {
    by_id: Vec<&'static Command<H>>,
    /// The names that clients use, after `rename-command`.
    by_name: HashMap<Box<[u8]>, &'static Command<H>>,
    /// The same for all but the longest names.
    by_short_name: HashMap<ShortName, &'static Command<H>>,
    category_names: CategoryNames,
}

impl<H: RowHandler> Table<H> {
    /// A command with subcommands may come more than once, and then has those of all its rows.
    pub fn new(specs: Vec<Spec<H>>, category_names: CategoryNames) -> Self {
        let mut table =
            Self { by_id: Vec::new(), by_name: HashMap::default(), by_short_name: HashMap::default(), category_names };
        let mut merged: Vec<Spec<H>> = Vec::new();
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

    fn add(&mut self, mut spec: Spec<H>, parent: Option<(usize, &str)>) -> &'static Command<H> {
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
        let changes_keys = spec.flags.intersects(flags::WRITE | flags::MAY_REPLICATE) && !spec.keys.is_empty();
        let only_changes_keys = changes_keys && !spec.handler.reaches_host();
        let command = Command { spec, id, full_name, categories, has_one_key, only_changes_keys, parent, children };
        let command = Box::leak(Box::new(command));
        self.by_id.push(command);
        command
    }
}

impl<H> Table<H> {
    fn index_short_names(&mut self) {
        self.by_short_name = self.named().filter_map(|(name, command)| Some((ShortName::of(name)?, command))).collect();
    }

    pub fn category_names(&self) -> &CategoryNames {
        &self.category_names
    }

    /// Every command and subcommand, in the order of their ids.
    pub fn all(&self) -> &[&'static Command<H>] {
        &self.by_id
    }

    /// The commands that clients can reach, each under the name that they use.
    pub fn named(&self) -> impl ExactSizeIterator<Item = (&[u8], &'static Command<H>)> {
        self.by_name.iter().map(|(name, command)| (&**name, *command))
    }

    #[inline(always)]
    pub fn get(&self, name: &[u8]) -> Option<&'static Command<H>> {
        match ShortName::of(name) {
            Some(name) => self.by_short_name.get(&name).copied(),
            None => self.get_by_long_name(name),
        }
    }

    #[cold]
    fn get_by_long_name(&self, name: &[u8]) -> Option<&'static Command<H>> {
        self.by_name.get(&name.to_ascii_lowercase()[..]).copied()
    }

    /// Takes `get` or `config|get`.
    pub fn get_by_full_name(&self, name: &[u8]) -> Option<&'static Command<H>> {
        match name.iter().position(|&byte| byte == b'|') {
            Some(bar) => self.get(&name[..bar])?.child(&name[bar + 1..]),
            None => self.get(name),
        }
    }

    /// The command or subcommand that a request asks for. Its arity is not checked.
    #[inline(always)]
    pub fn find(&self, args: Args<'_>) -> Option<&'static Command<H>> {
        let command = self.get(args[0])?;
        match args.get(1) {
            Some(name) if !command.children.is_empty() => command.child(name),
            _ => Some(command),
        }
    }

    /// Like [`Self::find`], for an effect. Those are written under the commands' own names, even
    /// if `rename-command` has taken such a name from clients.
    pub fn find_effect(&self, args: Args<'_>) -> Option<&'static Command<H>> {
        self.find(args).or_else(|| self.find_renamed(args))
    }

    /// Only commands that change named keys are found, so that taking away a dangerous one holds for peers too.
    #[cold]
    pub fn find_renamed(&self, args: Args<'_>) -> Option<&'static Command<H>> {
        let is_named =
            |command: &&Command<H>| command.parent.is_none() && args[0].eq_ignore_ascii_case(command.name.as_bytes());
        let parent = self.by_id.iter().copied().find(is_named)?;
        let command = if parent.children.is_empty() { parent } else { parent.child(args.get(1)?)? };
        command.only_changes_keys.then_some(command)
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

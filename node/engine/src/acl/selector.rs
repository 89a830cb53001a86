//! One set of permissions: commands, keys and channels that are allowed together.

use std::collections::BTreeMap;

use crate::args::Args;
use crate::glob;
use crate::table::flags::*;
use crate::table::{Command, Table};

const SYNTAX: &str = "Syntax error";
const UNKNOWN: &str = "Unknown command or category name in ACL";

/// What a request lacks. The later the kind, and the later the argument, the closer it came.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial {
    Command,
    Key(usize),
    Channel(usize),
}

#[derive(Clone, PartialEq)]
struct KeyRule {
    pattern: Vec<u8>,
    reads: bool,
    writes: bool,
}

#[derive(Clone)]
pub struct Selector {
    /// By command id.
    allowed: Vec<bool>,
    /// For commands that are not allowed as a whole: the first arguments with which they are.
    first_args: BTreeMap<usize, Vec<Vec<u8>>>,
    /// The rules that gave `allowed`, from the last `+@all` or `-@all` on.
    command_rules: Vec<String>,
    /// `None` allows all.
    keys: Option<Vec<KeyRule>>,
    channels: Option<Vec<Vec<u8>>>,
}

fn checked_pattern(pattern: &[u8]) -> Result<Vec<u8>, &'static str> {
    if pattern.iter().any(|&byte| byte.is_ascii_whitespace() || byte == 0) { Err(SYNTAX) } else { Ok(pattern.to_vec()) }
}

impl Selector {
    pub fn new(table: &Table, has_all_channels: bool) -> Self {
        Self {
            allowed: vec![false; table.all().len()],
            first_args: BTreeMap::new(),
            command_rules: vec!["-@all".into()],
            keys: Some(Vec::new()),
            channels: (!has_all_channels).then(Vec::new),
        }
    }

    pub fn allows_everything(&self) -> bool {
        self.command_rules == ["+@all"] && self.keys.is_none() && self.channels.is_none()
    }

    pub fn apply(&mut self, rule: &[u8], table: &Table) -> Result<(), &'static str> {
        match (&rule.to_ascii_lowercase()[..], rule) {
            (b"allkeys" | b"~*", _) => self.keys = None,
            (b"resetkeys", _) => self.keys = Some(Vec::new()),
            (b"allchannels" | b"&*", _) => self.channels = None,
            (b"resetchannels", _) => self.channels = Some(Vec::new()),
            (b"allcommands" | b"+@all", _) => self.set_all_commands(true),
            (b"nocommands" | b"-@all", _) => self.set_all_commands(false),
            (_, [b'~' | b'%', ..]) => self.add_keys(rule)?,
            (_, [b'&', pattern @ ..]) => {
                let channels = self.channels.as_mut().ok_or(
                    "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does not have any \
                     effect. Try 'resetchannels' to start with an empty list of channels",
                )?;
                let pattern = checked_pattern(pattern)?;
                if !channels.contains(&pattern) {
                    channels.push(pattern);
                }
            }
            ([sign @ (b'+' | b'-'), name @ ..], _) => self.set_commands(*sign == b'+', name, table)?,
            _ => return Err(SYNTAX),
        }
        Ok(())
    }

    fn add_keys(&mut self, rule: &[u8]) -> Result<(), &'static str> {
        let keys = self.keys.as_mut().ok_or(
            "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have any effect. \
             Try 'resetkeys' to start with an empty list of patterns",
        )?;
        let (mode, pattern) =
            rule.iter().position(|&byte| byte == b'~').map_or((rule, &[][..]), |at| (&rule[..at], &rule[at + 1..]));
        let mode = mode.strip_prefix(b"%").unwrap_or(b"RW").to_ascii_uppercase();
        if mode.is_empty() || !mode.iter().all(|letter| b"RW".contains(letter)) {
            return Err(SYNTAX);
        }
        let new =
            KeyRule { pattern: checked_pattern(pattern)?, reads: mode.contains(&b'R'), writes: mode.contains(&b'W') };
        match keys.iter_mut().find(|old| old.pattern == new.pattern) {
            Some(old) => (old.reads, old.writes) = (old.reads || new.reads, old.writes || new.writes),
            None => keys.push(new),
        }
        Ok(())
    }

    fn set_all_commands(&mut self, is_allowed: bool) {
        self.allowed.fill(is_allowed);
        self.first_args.clear();
        self.command_rules = vec![if is_allowed { "+@all" } else { "-@all" }.into()];
    }

    fn set_command(&mut self, command: &Command, is_allowed: bool) {
        self.allowed[command.id] = is_allowed;
        self.first_args.remove(&command.id);
        command.children.iter().for_each(|child| self.set_command(child, is_allowed));
    }

    /// `name` is in lower case: `@category`, `command`, `command|subcommand` or `command|first-argument`.
    fn set_commands(&mut self, is_allowed: bool, name: &[u8], table: &Table) -> Result<(), &'static str> {
        let find = |name: &[u8]| table.all().iter().copied().find(|command| command.full_name.as_bytes() == name);
        if let Some(category) = name.strip_prefix(b"@") {
            let category = table.category_names().find(category).ok_or(UNKNOWN)?;
            let members = table.all().iter().filter(|command| command.categories.contains(category));
            members.for_each(|command| self.set_command(command, is_allowed));
        } else if let Some(command) = find(name) {
            self.set_command(command, is_allowed);
        } else {
            let bar = name.iter().rposition(|&byte| byte == b'|').filter(|_| is_allowed).ok_or(UNKNOWN)?;
            let (command, first_arg) = (find(&name[..bar]).ok_or(UNKNOWN)?, checked_pattern(&name[bar + 1..])?);
            match (command.parent, &command.children[..], &first_arg[..]) {
                (Some(_), ..) => return Err("Allowing first-arg of a subcommand is not supported"),
                (.., []) => return Err(SYNTAX),
                (_, [_, ..], _) => return Err(UNKNOWN),
                _ => self.first_args.entry(command.id).or_default().push(first_arg),
            }
        }
        // A rule overrides earlier ones for the same name, and for that name's subcommands.
        let name = String::from_utf8_lossy(name);
        self.command_rules
            .retain(|old| !old[1..].strip_prefix(&*name).is_some_and(|rest| rest.is_empty() || rest.starts_with('|')));
        self.command_rules.push(format!("{}{name}", if is_allowed { '+' } else { '-' }));
        Ok(())
    }

    pub fn describe_commands(&self) -> Vec<u8> {
        self.command_rules.join(" ").into()
    }

    pub fn describe_keys(&self) -> Vec<u8> {
        let describe = |rule: &KeyRule| {
            let mode = if rule.reads && rule.writes {
                "~"
            } else if rule.reads {
                "%R~"
            } else {
                "%W~"
            };
            [mode.as_bytes(), &rule.pattern].concat()
        };
        self.keys.as_ref().map_or("~*".into(), |rules| rules.iter().map(describe).collect::<Vec<_>>().join(&b' '))
    }

    pub fn describe_channels(&self) -> Vec<u8> {
        let describe = |pattern: &Vec<u8>| [b"&", &pattern[..]].concat();
        self.channels
            .as_ref()
            .map_or("&*".into(), |patterns| patterns.iter().map(describe).collect::<Vec<_>>().join(&b' '))
    }

    /// Rules that give this selector.
    pub fn describe(&self) -> Vec<u8> {
        let reset = if self.channels.is_some() { "resetchannels" } else { "" };
        let mut parts = vec![self.describe_keys(), reset.into(), self.describe_channels(), self.describe_commands()];
        parts.retain(|part| !part.is_empty());
        parts.join(&b' ')
    }

    pub fn allows_key(&self, key: &[u8], flags: KeyFlags) -> bool {
        let (reads, writes) = (flags.contains(ACCESS), flags.intersects(INSERT | UPDATE | DELETE));
        let covers = |rule: &KeyRule| rule.reads >= reads && rule.writes >= writes && glob::matches(&rule.pattern, key);
        self.keys.as_ref().is_none_or(|rules| rules.iter().any(covers))
    }

    /// For commands that make up the names of the keys that they read.
    pub fn reads_every_key(&self) -> bool {
        self.keys.as_ref().is_none_or(|rules| rules.iter().any(|rule| rule.reads && rule.pattern == b"*"))
    }

    /// A pattern is allowed only by the very same pattern.
    pub fn allows_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        let covers = |pattern: &Vec<u8>| if is_pattern { pattern == name } else { glob::matches(pattern, name) };
        self.channels.as_ref().is_none_or(|patterns| patterns.iter().any(covers))
    }

    pub fn check(&self, command: &Command, args: Args<'_>) -> Result<(), Denial> {
        let has_first_arg =
            |allowed: &Vec<Vec<u8>>| args.get(1).is_some_and(|first| allowed.contains(&first.to_ascii_lowercase()));
        if !(self.allowed[command.id]
            || command.flags.contains(NO_AUTH)
            || self.first_args.get(&command.id).is_some_and(has_first_arg))
        {
            return Err(Denial::Command);
        }
        if self.keys.is_some() {
            let mut keys =
                command.key_positions(args).into_iter().flatten().filter(|(_, flags)| !flags.contains(NOT_KEY));
            keys.try_for_each(
                |(index, flags)| if self.allows_key(args[index], flags) { Ok(()) } else { Err(Denial::Key(index)) },
            )?;
        }
        let mut channels = match command.full_name.as_str() {
            "publish" | "spublish" => 1..2,
            "subscribe" | "ssubscribe" | "psubscribe" => 1..args.len(),
            _ => return Ok(()),
        };
        let denied = channels.find(|&index| !self.allows_channel(args[index], command.name == "psubscribe"));
        denied.map_or(Ok(()), |index| Err(Denial::Channel(index)))
    }
}

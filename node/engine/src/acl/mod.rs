//! Users, and what each may do.

mod log;
mod selector;
mod user;

use std::collections::BTreeMap;

use keyfleet_config::ChannelDefault;
pub use log::Reason;
use log::{Log, Refusal};
pub use selector::{Denial, Selector};
pub use user::{BadRule, UNMATCHED_PARENTHESIS, User, Vocabulary, hexadecimal};

use crate::args::{self, Args, shown};
use crate::client::{Client, ClientFlags, ClientId};
use crate::table::{Command, Table};
use crate::{Channel, Engine, Error, Outcome, error};

pub const DEFAULT_USER: &[u8] = b"default";
/// The longest name or key that ACL LOG keeps.
const MAX_LOGGED_BYTES: usize = 1024;

/// Stays the same while a user's rules change. The default is the default user.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct UserId(usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Context {
    TopLevel,
    Transaction,
    Script,
}

pub struct Access {
    /// A removed user's place is empty. Its clients have been told to close.
    users: Vec<Option<User>>,
    by_name: BTreeMap<Vec<u8>, UserId>,
    pub log: Log,
}

fn default_user(table: &Table) -> User {
    let vocabulary = Vocabulary { table, has_all_channels: true };
    let user = User::new(DEFAULT_USER, vocabulary).with_rules(&[b"on", b"nopass", b"~*", b"+@all"], vocabulary);
    user.ok().expect("the rules are valid")
}

impl Access {
    pub(crate) fn new(table: &Table) -> Self {
        Self {
            users: vec![Some(default_user(table))],
            by_name: [(DEFAULT_USER.to_vec(), UserId(0))].into(),
            log: Log::default(),
        }
    }

    #[inline]
    pub fn user(&self, id: UserId) -> Option<&User> {
        self.users[id.0].as_ref()
    }

    pub fn find(&self, name: &[u8]) -> Option<UserId> {
        self.by_name.get(name).copied()
    }

    pub fn named(&self, name: &[u8]) -> Option<&User> {
        self.user(self.find(name)?)
    }

    /// In the order of their names.
    pub fn users(&self) -> impl Iterator<Item = &User> {
        self.by_name.values().filter_map(|&id| self.user(id))
    }

    /// An empty password lets everyone in.
    pub fn set_default_password(&mut self, password: &[u8]) {
        self.users[0].iter_mut().for_each(|user| user.set_only_password(password));
    }

    /// Whether the client must log in before anything else.
    #[inline]
    pub(crate) fn needs_login(&self, client: &Client) -> bool {
        !client.flags.contains(ClientFlags::AUTHENTICATED) && !self.is_open()
    }

    /// Whether a client needs no password.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.users[0].as_ref().is_some_and(|user| user.takes_any_password && user.is_enabled)
    }
}

pub fn vocabulary(engine: &Engine) -> Vocabulary<'_> {
    Vocabulary {
        table: &engine.table,
        has_all_channels: engine.config.acl_pubsub_default == ChannelDefault::AllChannels,
    }
}

/// The default user where none is declared. It keeps the protection of `requirepass`.
fn implied_default_user(engine: &Engine) -> User {
    let mut user = default_user(&engine.table);
    user.set_only_password(&engine.config.requirepass);
    user
}

pub fn check_name(name: &[u8]) -> Result<(), &'static str> {
    let is_bad = name.is_empty() || name.iter().any(|&byte| byte.is_ascii_whitespace() || byte == 0);
    if is_bad { Err("Usernames can't contain spaces or null characters") } else { Ok(()) }
}

/// Adds or replaces a user, and closes its clients that listen to channels which it may no longer use.
pub fn install(engine: &mut Engine, user: User) {
    let access = &mut engine.access;
    let id = *access.by_name.entry(user.name.clone()).or_insert_with(|| {
        access.users.push(None);
        UserId(access.users.len() - 1)
    });
    let may_listen = |kind, name: &[u8]| {
        user.selectors.iter().any(|selector| selector.allows_channel(name, kind == Channel::Pattern))
    };
    let trespassers = engine.clients.ids_where(|client| {
        client.user == id
            && !Channel::ALL.iter().all(|&kind| client.subscriptions.of(kind).iter().all(|name| may_listen(kind, name)))
    });
    access.users[id.0] = Some(user);
    trespassers.into_iter().for_each(|id| engine.kill(id));
}

/// Removes a user other than the default one, and closes its clients.
pub fn remove(engine: &mut Engine, name: &[u8]) -> bool {
    let Some(id) = engine.access.by_name.remove(name) else { return false };
    engine.access.users[id.0] = None;
    engine.clients.ids_where(|client| client.user == id).into_iter().for_each(|id| engine.kill(id));
    true
}

/// Makes these the only users, or changes nothing and lists every fault. Each declaration is its
/// place, and its words after `user`.
pub fn declare_users(engine: &mut Engine, declarations: &[(String, Vec<Vec<u8>>)]) -> Result<(), String> {
    let (mut users, mut faults) = (BTreeMap::new(), Vec::new());
    for (place, words) in declarations {
        let words = args::borrowed(words);
        let (name, rules) = words.split_first().map_or((&[][..], &[][..]), |(name, rules)| (*name, rules));
        let user = check_name(name).map_err(str::to_owned).and_then(|()| {
            let user = User::new(name, vocabulary(engine)).with_rules(rules, vocabulary(engine));
            user.map_err(|BadRule { rule, cause }| format!("Error in applying operation '{rule}': {cause}"))
        });
        match user {
            Ok(_) if users.contains_key(name) => {
                faults.push(format!("{place}: Duplicate user '{}' found", shown(name)))
            }
            Ok(user) => users.extend([(user.name.clone(), user)]),
            Err(cause) => faults.push(format!("{place}: {cause}")),
        }
    }
    if !faults.is_empty() {
        return Err(faults.join(". "));
    }
    users.entry(DEFAULT_USER.to_vec()).or_insert_with(|| implied_default_user(engine));
    for name in engine.access.by_name.keys().filter(|name| !users.contains_key(*name)).cloned().collect::<Vec<_>>() {
        remove(engine, &name);
    }
    users.into_values().for_each(|user| install(engine, user));
    Ok(())
}

pub fn log_in(engine: &mut Engine, id: ClientId, name: &[u8], password: &[u8]) -> Outcome {
    let Some(user) =
        engine.access.find(name).filter(|&user| engine.access.user(user).is_some_and(|user| user.accepts(password)))
    else {
        record(engine, id, Reason::Auth, Context::TopLevel, b"AUTH", name);
        return Err(Error::new("WRONGPASS invalid username-password pair or user is disabled."));
    };
    let client = &mut engine.clients[id];
    client.user = user;
    client.flags.insert(ClientFlags::AUTHENTICATED);
    Ok(())
}

fn record(engine: &mut Engine, id: ClientId, reason: Reason, context: Context, object: &[u8], user: &[u8]) {
    let [object, user] = [object, user].map(|text| text[..text.len().min(MAX_LOGGED_BYTES)].to_vec());
    let client = crate::commands::client::describe(engine, &engine.clients[id]);
    engine.access.log.add(
        Refusal { reason, context, object, user },
        client,
        engine.clock.now_ms(),
        engine.config.acllog_max_len,
    );
}

#[inline(always)]
fn verdict(engine: &Engine, id: ClientId, command: &Command, args: Args<'_>) -> Result<(), Denial> {
    let client = &engine.clients[id];
    if client.is_replaying() {
        Ok(())
    } else {
        engine.access.user(client.user).ok_or(Denial::Command)?.check(command, args)
    }
}

pub fn permits(engine: &Engine, id: ClientId, command: &Command, args: Args<'_>) -> bool {
    verdict(engine, id, command, args).is_ok()
}

/// Why a request is refused. Only ACL DRYRUN and scripts are told which key or channel it was.
pub fn explain(denial: Denial, user: &[u8], command: &Command, args: Args<'_>, names_it: bool) -> String {
    let user = shown(user);
    match denial {
        Denial::Command => format!("User {user} has no permissions to run the '{}' command", command.full_name),
        Denial::Key(index) if names_it => {
            format!("User {user} has no permissions to access the '{}' key", shown(args[index]))
        }
        Denial::Channel(index) if names_it => {
            format!("User {user} has no permissions to access the '{}' channel", shown(args[index]))
        }
        Denial::Key(_) => "No permissions to access a key".into(),
        Denial::Channel(_) => "No permissions to access a channel".into(),
    }
}

/// Whether a client may make a request of the right arity. A refusal is logged.
#[inline]
pub fn check(engine: &mut Engine, id: ClientId, command: &Command, args: Args<'_>, context: Context) -> Outcome {
    verdict(engine, id, command, args).map_err(|denial| refuse(engine, id, denial, command, args, context))
}

#[cold]
fn refuse(
    engine: &mut Engine,
    id: ClientId,
    denial: Denial,
    command: &Command,
    args: Args<'_>,
    context: Context,
) -> Error {
    let user = engine.access.user(engine.clients[id].user).map(|user| user.name.clone()).unwrap_or_default();
    let (reason, object, lack) = match denial {
        Denial::Command => (Reason::Command, command.full_name.as_bytes(), "execute the command or subcommand"),
        Denial::Key(index) => (Reason::Key, args[index], "touch the specified keys"),
        Denial::Channel(index) => (Reason::Channel, args[index], "access one of the channels used as arguments"),
    };
    record(engine, id, reason, context, object, &user);
    match context {
        Context::Script => error!("ERR ACL failure in script: {}", explain(denial, &user, command, args, false)),
        Context::Transaction if engine.nesting > 0 => error!(
            "NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. \
             This command is no longer allowed for the following reason: no permission to {lack}"
        ),
        _ => error!("NOPERM {}", explain(denial, &user, command, args, false)),
    }
}

/// Whether a client may read any key at all, as SORT's BY and GET need.
pub fn reads_every_key(engine: &Engine, id: ClientId, args: Args<'_>) -> bool {
    let Ok(command) = engine.table.resolve(args) else { return false };
    let client = &engine.clients[id];
    let selectors = engine.access.user(client.user).map_or(&[][..], |user| &user.selectors);
    client.is_replaying()
        || selectors.iter().any(|selector| selector.reads_every_key() && selector.check(command, args).is_ok())
}

/// The `user` lines that CONFIG REWRITE writes. A default user that `requirepass` describes has none.
pub fn config_lines(engine: &Engine) -> Vec<Vec<u8>> {
    let implied = implied_default_user(engine).describe();
    let lines = engine
        .access
        .users()
        .map(User::describe)
        .filter(|line| engine.config.aclfile.as_os_str().is_empty() && *line != implied);
    let word = |word: &[u8]| match word.iter().all(|byte| byte.is_ascii_graphic() && !b"\"'".contains(byte)) {
        true => word.to_vec(),
        false => keyfleet_resp::words::quote(word).into_bytes(),
    };
    lines.map(|line| line.split(|&byte| byte == b' ').map(word).collect::<Vec<_>>().join(&b' ')).collect()
}

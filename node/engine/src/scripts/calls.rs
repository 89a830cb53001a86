//! The commands that a script runs, and the reasons to refuse one.

use keyfleet_lua::{Server, Unchecked};
use keyfleet_resp::Replies;

use super::busy::Watchdog;
use crate::acl::{self, Context};
use crate::args::{Args, shown};
use crate::client::ClientId;
use crate::data::Audience;
use crate::table::flags::*;
use crate::table::{Call, Command, Group};
use crate::{Engine, Error, Host, Outcome, admission, dispatch, error};

/// What follows from a script's flags, and from the node's state when it started.
pub(super) struct Rights {
    /// It comes from the primary or the AOF, and was accepted there.
    pub is_replayed: bool,
    pub is_read_only: bool,
    pub lacks_memory: bool,
    pub keeps_to_one_slot: bool,
    /// That slot, once a key has shown which it is.
    pub slot: Option<u16>,
    pub has_written: bool,
}

pub(super) struct Calls<'a, 'request> {
    pub engine: &'a mut Engine,
    pub host: &'a mut dyn Host,
    pub client: ClientId,
    pub rights: Rights,
    pub watchdog: Watchdog<'request>,
    /// The client's database when the script began.
    db: usize,
    has_failed: bool,
}

impl Server for Calls<'_, '_> {
    fn call(&mut self, args: Args<'_>, reply: &mut Replies) {
        let command = match resolve(self.engine, args) {
            Ok(command) => command,
            Err(error) => return dispatch::report(self.engine, self.client, None, &error, reply),
        };
        if let Err(error) = self.rights.admit(self.engine, self.host, self.client, command, args) {
            self.engine.stats.commands[command.id].rejected += 1;
            return dispatch::report(self.engine, self.client, Some(command), &error, reply);
        }
        dispatch::run(self.engine, self.host, command, Call { client: self.client, args, reply }, true);
    }

    fn permits(&mut self, args: Args<'_>) -> Result<bool, Unchecked> {
        permits(self.engine, self.client, args)
    }

    fn set_replication(&mut self, to_aof: bool, to_replicas: bool) {
        let targets = &mut self.engine.data.effects.targets;
        targets.set(Audience::AOF, to_aof);
        targets.set(Audience::REPLICAS, to_replicas);
    }

    fn check_in(&mut self) -> Result<(), &'static str> {
        self.watchdog.check_in(self.engine, self.host, self.rights.has_written)
    }

    fn note_error(&mut self, text: &[u8], is_from_command: bool) {
        self.has_failed = true;
        if !is_from_command {
            // A script can put anything where the code belongs, and INFO shows codes as field names.
            let code = text.split(|&byte| byte == b' ').next().unwrap_or_default();
            let code = if keyfleet_lua::is_valid_name(code) && code.len() <= 32 { code } else { b"ERR" };
            self.engine.stats.record_error(&Error::owned(shown(code).into_owned()));
        }
    }
}

impl<'a, 'request> Calls<'a, 'request> {
    pub fn begin(
        engine: &'a mut Engine,
        host: &'a mut dyn Host,
        client: ClientId,
        rights: Rights,
        watchdog: Watchdog<'request>,
    ) -> Self {
        engine.nesting += 1;
        engine.stats.is_in_script = true;
        Self { db: engine.clients[client].db, engine, host, client, rights, watchdog, has_failed: false }
    }

    /// Puts back what the script may have changed for itself. Returns whether its reply has an error.
    pub fn end(self) -> bool {
        let engine = self.engine;
        engine.stats.is_in_script = false;
        engine.nesting -= 1;
        engine.clients[self.client].db = self.db;
        engine.data.effects.targets = Audience::all();
        self.watchdog.finish(engine);
        self.has_failed
    }
}

pub(super) fn resolve(engine: &Engine, args: Args<'_>) -> Outcome<&'static Command> {
    engine.table.resolve(args).map_err(|_| Error::new("ERR Unknown Redis command called from script"))
}

pub(super) fn permits(engine: &Engine, client: ClientId, args: Args<'_>) -> Result<bool, Unchecked> {
    let command = engine.table.resolve(args).map_err(|_| Unchecked::UnknownCommand)?;
    if !command.takes(args.len()) {
        return Err(Unchecked::WrongArity);
    }
    Ok(acl::permits(engine, client, command, args))
}

impl Rights {
    pub fn admit(
        &mut self,
        engine: &mut Engine,
        host: &mut dyn Host,
        client: ClientId,
        command: &'static Command,
        args: Args<'_>,
    ) -> Outcome {
        let flags = command.flags;
        if !command.takes(args.len()) {
            return Err(Error::new("ERR Wrong number of args calling Redis command from script"));
        }
        if flags.contains(NOSCRIPT) && !(engine.scripts.allows_any_command && can_nest(command)) {
            return Err(Error::new("ERR This Redis command is not allowed from script"));
        }
        if self.is_replayed {
            self.has_written |= flags.contains(WRITE);
            return Ok(());
        }
        if admission::is_stale(engine) && !flags.contains(STALE) {
            return Err(Error::new("ERR Can not execute the command on a stale replica"));
        }
        acl::check(engine, client, command, args, Context::Script)?;
        if self.is_read_only && flags.intersects(WRITE | MAY_REPLICATE) {
            return Err(Error::new("ERR Write commands are not allowed from read-only scripts."));
        }
        // After its first write a script must go on, or it would leave half of its work.
        if !self.has_written {
            if flags.contains(WRITE) {
                admission::check_write(engine)?;
            }
            if self.lacks_memory && flags.contains(DENYOOM) && !engine.conditions.is_replica() {
                return Err(admission::OUT_OF_MEMORY);
            }
        }
        if engine.config.cluster_enabled {
            self.check_slot(engine, host, client, command, args)?;
        }
        self.has_written |= flags.contains(WRITE);
        Ok(())
    }

    fn check_slot(
        &mut self,
        engine: &mut Engine,
        host: &mut dyn Host,
        client: ClientId,
        command: &'static Command,
        args: Args<'_>,
    ) -> Outcome {
        admission::route(engine, host, client, command, args, command.flags)
            .map_err(|redirection| explain_redirection(&redirection, command))?;
        if self.keeps_to_one_slot
            && let Some(&(index, _)) = command.key_positions(args).unwrap_or_default().first()
        {
            let slot = engine.data.keyspace.key(args[index]).slot();
            if *self.slot.get_or_insert(slot) != slot {
                return Err(Error::new("ERR Script attempted to access keys that do not hash to the same slot"));
            }
        }
        Ok(())
    }
}

/// Whether a command would be sound inside a script, if DEBUG let it in.
fn can_nest(command: &Command) -> bool {
    ![Group::SCRIPTING, Group::TRANSACTIONS].contains(&command.group) && !command.flags.contains(NO_MULTI)
}

/// A client would follow a redirection and run the whole script again, so a script never gets one.
fn explain_redirection(redirection: &Error, command: &Command) -> Error {
    let name = &command.full_name;
    match redirection.code() {
        "CROSSSLOT" => {
            error!("ERR Command '{name}' in script attempted to access keys that don't hash to the same slot")
        }
        "TRYAGAIN" => error!(
            "ERR Unable to execute command '{name}' in script because undeclared keys were accessed during rehashing of \
             the slot"
        ),
        "CLUSTERDOWN" if redirection.text().ends_with("not served") => {
            Error::new("ERR Script attempted to access a slot not served")
        }
        "CLUSTERDOWN" if redirection.text().ends_with("read commands") => {
            Error::new("ERR Script attempted to execute a write command while the cluster is down and readonly")
        }
        "CLUSTERDOWN" => Error::new("ERR Script attempted to execute a command while the cluster is down"),
        _ => Error::new("ERR Script attempted to access a non local key in a cluster node"),
    }
}

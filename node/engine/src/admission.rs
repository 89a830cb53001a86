//! The reasons to refuse a command before it runs, in the order in which Redis tries them.

use keyfleet_config::Permission;
use smallvec::SmallVec;

use crate::acl::{self, Context};
use crate::args::Args;
use crate::client::{Client, ClientFlags, ClientId};
use crate::data::eviction;
use crate::table::flags::*;
use crate::table::{Begin, Command};
use crate::{Engine, Error, Host, Outcome, PauseScope, Role, Routing, error};

pub(crate) const OUT_OF_MEMORY: Error = Error::new("OOM command not allowed when used memory > 'maxmemory'.");
pub(crate) const STALE_ERROR: Error =
    Error::new("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.");
const LOADING_ERROR: Error = Error::new("LOADING Redis is loading the dataset in memory");

/// The flags that the request has, and those that it lacks. EXEC stands for its whole transaction.
#[inline]
fn request_flags(engine: &Engine, client: &Client, command: &Command, args: Args<'_>) -> (Flags, Flags) {
    let flags = engine.scripts.flags_of(command, args);
    match &client.transaction {
        Some(queued) if command.name == "exec" => (flags | queued.flags.0, !flags | queued.flags.1),
        _ => (flags, !flags),
    }
}

#[inline(always)]
pub(crate) fn admit(
    engine: &mut Engine,
    host: &mut dyn Host,
    id: ClientId,
    command: &'static Command,
    args: Args<'_>,
) -> Outcome {
    if !command.takes(args.len()) {
        return Err(Error::arity(&command.full_name));
    }
    let client = &engine.clients[id];
    if client.is_replaying() {
        return Ok(());
    }
    let (flags, lacking) = request_flags(engine, client, command, args);
    if command.flags.contains(PROTECTED) && !client.has(engine.config.enable_debug_command) {
        return Err(Error::new(
            "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can run it from a \
             local connection, otherwise you need to set this option in the configuration file, and then restart the server.",
        ));
    }
    if engine.needs_login(id) && !command.flags.contains(NO_AUTH) {
        return Err(Error::new("NOAUTH Authentication required."));
    }
    if client.transaction.is_some() && command.flags.contains(NO_MULTI) {
        return Err(Error::new("ERR Command not allowed inside a transaction"));
    }
    let context = if client.transaction.is_some() { Context::Transaction } else { Context::TopLevel };
    acl::check(engine, id, command, args, context)?;
    if engine.config.cluster_enabled {
        route(engine, host, id, command, args, flags)?;
    }
    if !command.flags.contains(ALLOW_BUSY) {
        engine.scripts.refuse_if_busy()?;
    }
    if engine.config.maxmemory != 0 && !engine.scripts.is_busy() {
        check_memory(engine, id, command, flags)?;
    }
    if flags.contains(WRITE) {
        check_write(engine)?;
    } else if let Some(error) = engine.conditions.disk_error.as_ref().filter(|_| command.name == "ping") {
        return Err(error.clone());
    }
    check_state(engine, &engine.clients[id], command, flags, lacking)
}

impl Client {
    pub fn has(&self, permission: Permission) -> bool {
        permission == Permission::Yes || permission == Permission::Local && self.peer.is_local
    }
}

pub(crate) fn route(
    engine: &mut Engine,
    host: &mut dyn Host,
    id: ClientId,
    command: &'static Command,
    args: Args<'_>,
    flags: Flags,
) -> Outcome {
    if let (true, Some(Begin::Index(index))) = (command.has_one_key, command.keys.first().map(|spec| spec.begin))
        && let Some(keys) = args.get(index..=index)
    {
        return host.route(engine, Routing { client: id, command, keys, flags });
    }
    if !command.keys.is_empty() {
        let positions = command.key_positions(args).unwrap_or_default();
        let keys: SmallVec<[&[u8]; 8]> = positions.iter().map(|&(index, _)| args[index]).collect();
        return if keys.is_empty() {
            Ok(())
        } else {
            host.route(engine, Routing { client: id, command, keys: &keys, flags })
        };
    }
    if command.name != "exec" {
        return Ok(());
    }
    let Some(transaction) = engine.clients[id].transaction.take() else {
        return Ok(());
    };
    let mut keys = Vec::new();
    for (queued, args) in &transaction.commands {
        let positions = queued.key_positions(&crate::args::borrowed(args)).unwrap_or_default();
        keys.extend(positions.iter().map(|&(index, _)| &args[index][..]));
    }
    // A redirected EXEC gets the redirection itself as its reply, and its transaction is gone.
    if !keys.is_empty() {
        let routed = host.route(engine, Routing { client: id, command, keys: &keys, flags });
        routed.inspect_err(|_| engine.watches.clear(&mut engine.clients[id]))?;
    }
    engine.clients[id].transaction = Some(transaction);
    Ok(())
}

fn check_memory(engine: &mut Engine, id: ClientId, command: &Command, flags: Flags) -> Outcome {
    let has_room = eviction::make_room(engine);
    engine.scripts.was_out_of_memory = !has_room;
    let would_be_queued = engine.clients[id].transaction.is_some() && !command.flags.contains(UNQUEUED);
    if has_room || !(flags.contains(DENYOOM) || would_be_queued) { Ok(()) } else { Err(OUT_OF_MEMORY) }
}

/// Whether the node takes writes from clients at all.
#[inline]
pub(crate) fn check_write(engine: &Engine) -> Outcome {
    let conditions = &engine.conditions;
    if let Some(error) = &conditions.disk_error {
        Err(error.clone())
    } else if conditions.lacks_replicas {
        Err(Error::new("NOREPLICAS Not enough good replicas to write."))
    } else if conditions.is_replica() && engine.config.replica_read_only {
        Err(Error::new("READONLY You can't write against a read only replica."))
    } else {
        Ok(())
    }
}

#[inline]
pub(crate) fn is_stale(engine: &Engine) -> bool {
    engine.conditions.role == Role::Replica { is_link_up: false } && !engine.config.replica_serve_stale_data
}

#[inline]
fn check_state(engine: &Engine, client: &Client, command: &Command, flags: Flags, lacking: Flags) -> Outcome {
    if client.is_subscribed() && !client.replies.is_resp3() && !command.flags.contains(SUBSCRIBED) {
        return Err(error!(
            "ERR Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context",
            command.full_name
        ));
    }
    if is_stale(engine) && lacking.contains(STALE) {
        return Err(STALE_ERROR);
    }
    let conditions = &engine.conditions;
    if conditions.is_loading && lacking.contains(LOADING)
        || conditions.is_loading_beside && flags.contains(NO_ASYNC_LOADING)
    {
        return Err(LOADING_ERROR);
    }
    if client.flags.intersects(ClientFlags::REPLICA | ClientFlags::MONITOR)
        && flags.intersects(WRITE | READONLY | MAY_REPLICATE)
    {
        return Err(Error::new("ERR Replica can't interact with the keyspace"));
    }
    Ok(())
}

/// Whether an admitted command must wait for a pause to end.
#[inline]
pub(crate) fn is_paused(engine: &mut Engine, id: ClientId, command: &Command, args: Args<'_>) -> bool {
    if engine.scripts.is_busy() {
        return engine.clients[id].is_replaying();
    }
    if (engine.conditions.holds_client_writes || engine.is_throttling()) && awaits_buffers(engine, id, command, args) {
        return true;
    }
    let Some(scope) = engine.pauses.scope() else {
        return false;
    };
    let client = &engine.clients[id];
    !client.flags.intersects(ClientFlags::REPLICA | ClientFlags::LOADER | ClientFlags::IMPORTER)
        && (scope == PauseScope::All
            || request_flags(engine, client, command, args).0.intersects(WRITE | MAY_REPLICATE))
}

/// Whether a request must wait because the host holds clients' writes, or for room in a buffer.
#[cold]
fn awaits_buffers(engine: &mut Engine, id: ClientId, command: &Command, args: Args<'_>) -> bool {
    let client = &engine.clients[id];
    let flags = request_flags(engine, client, command, args).0;
    let is_read_only = engine.conditions.is_replica() && engine.config.replica_read_only && !client.is_replaying();
    // A script that declares no flags may write.
    let may_write = flags.contains(WRITE) || flags.contains(MAY_REPLICATE) && !command.flags.contains(PUBSUB);
    if !may_write || is_read_only || client.flags.contains(ClientFlags::LOADER) {
        return false;
    }
    engine.conditions.holds_client_writes && !client.is_replaying() || engine.throttles_write()
}

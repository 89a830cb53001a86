//! CLIENT.

mod caching;
mod listing;

pub(crate) use listing::describe;

use super::connection::{client_name, printable};
use crate::client::{Interruption, Suspension};
use crate::prelude::*;
use crate::table::EngineHandler;
use crate::{PauseReason, PauseScope, blocking};

pub(super) fn commands() -> Vec<Spec> {
    let own = |name, arity, handler: EngineHandler| Spec::engine(name, arity, NOSCRIPT | LOADING | STALE, handler);
    let admin =
        |name, arity, handler: EngineHandler| Spec::engine(name, arity, ADMIN | NOSCRIPT | LOADING | STALE, handler);
    let varying = &["nondeterministic_output"];
    Group::CONNECTION.of([Spec::container(
        "client",
        "Inspects and controls connections.",
        [
            own("id", 2, id).doc("", "Returns the connection's id."),
            own("info", 2, listing::info).tips(varying).doc("", "Describes the connection."),
            own("getname", 2, getname).doc("", "Returns the connection's name."),
            own("setname", 3, setname).tips(tips::ALL_NODES_SUCCEED).doc("connection-name", "Names the connection."),
            own("setinfo", 4, setinfo).tips(tips::ALL_NODES_SUCCEED).doc("<LIB-NAME libname|LIB-VER libver>", "Records the client's library."),
            own("reply", 3, reply).doc("<ON|OFF|SKIP>", "Turns replies on or off."),
            own("no-touch", 3, |engine, call| switch(engine, call, ClientFlags::NO_TOUCH))
                .doc("<ON|OFF>", "Keeps the connection's reads from counting as uses of keys."),
            admin("import-source", 3, import_source)
                .doc("<ON|OFF>", "Stops expiry and eviction while this connection copies another server's writes."),
            own("tracking", -3, caching::tracking).doc(
                "<ON|OFF> [REDIRECT client-id] [PREFIX prefix [PREFIX prefix ...]] [BCAST] [OPTIN] [OPTOUT] [NOLOOP]",
                "Asks to be told when cached keys change.",
            ),
            own("caching", 3, caching::caching).doc("<YES|NO>", "Says whether the next command's keys will be cached."),
            own("getredir", 2, caching::getredir).doc("", "Returns the client that gets this one's invalidations."),
            own("trackinginfo", 2, caching::trackinginfo).doc("", "Describes the connection's tracking."),
            admin("list", -2, listing::list)
                .tips(varying)
                .doc("[TYPE type] [ID client-id [client-id ...]] [USER username] [ADDR ip:port] [LADDR ip:port] [MAXAGE seconds]", "Describes connections."),
            admin("kill", -3, listing::kill).doc(
                "[ip:port] [ID client-id] [TYPE type] [USER username] [ADDR ip:port] [LADDR ip:port] [SKIPME <YES|NO>] [MAXAGE seconds]",
                "Closes connections.",
            ),
            admin("no-evict", 3, |engine, call| switch(engine, call, ClientFlags::NO_EVICT))
                .doc("<ON|OFF>", "Exempts the connection from maxmemory-clients."),
            admin("pause", -3, pause).doc("timeout [WRITE|ALL]", "Holds commands back for some milliseconds."),
            admin("unpause", 2, unpause).doc("", "Ends CLIENT PAUSE."),
            admin("unblock", -3, unblock).doc("client-id [TIMEOUT|ERROR]", "Ends a client's blocking command."),
        ],
    )])
}

fn id(_: &mut Engine, Call { client, reply, .. }: Call) -> Outcome {
    reply.integer(client.number() as i64);
    Ok(())
}

fn getname(engine: &mut Engine, Call { client, reply, .. }: Call) -> Outcome {
    reply.bulk_or_null(Some(&engine.clients[client].name).filter(|name| !name.is_empty()));
    Ok(())
}

fn setname(engine: &mut Engine, Call { client, args, reply }: Call) -> Outcome {
    engine.clients[client].name = client_name(args[2])?;
    reply.ok();
    Ok(())
}

fn setinfo(engine: &mut Engine, Call { client, args, reply }: Call) -> Outcome {
    let ((name, version), attribute) = (&mut engine.clients[client].library, args::shown(args[2]));
    let field = match &*keyword(args[2]) {
        b"LIB-NAME" => name,
        b"LIB-VER" => version,
        _ => return Err(error!("ERR Unrecognized option '{attribute}'")),
    };
    *field = printable(args[3])
        .ok_or_else(|| error!("ERR {attribute} cannot contain spaces, newlines or special characters."))?;
    reply.ok();
    Ok(())
}

fn reply(engine: &mut Engine, Call { client, args, reply }: Call) -> Outcome {
    let is_nested = !engine.can_suspend(client);
    let client = &mut engine.clients[client];
    match &*keyword(args[2]) {
        b"ON" | b"OFF" | b"SKIP" if is_nested => {
            return Err(Error::new("ERR CLIENT REPLY is not allowed inside a transaction"));
        }
        b"ON" => {
            client.flags.remove(ClientFlags::REPLIES_OFF);
            // This command may have begun unheard, and its reply must arrive all the same.
            if client.flags.contains(ClientFlags::REPLICA) { reply } else { &mut client.replies }.ok();
        }
        b"OFF" => client.flags.insert(ClientFlags::REPLIES_OFF),
        b"SKIP" => client.flags.insert(ClientFlags::SKIP_NEXT_REPLY),
        _ => return Err(Error::SYNTAX),
    }
    Ok(())
}

fn on_or_off(word: &[u8]) -> Outcome<bool> {
    match &*keyword(word) {
        b"ON" => Ok(true),
        b"OFF" => Ok(false),
        _ => Err(Error::SYNTAX),
    }
}

fn switch(engine: &mut Engine, Call { client, args, reply }: Call, flag: ClientFlags) -> Outcome {
    engine.clients[client].flags.set(flag, on_or_off(args[2])?);
    reply.ok();
    Ok(())
}

fn import_source(engine: &mut Engine, Call { client, args, reply }: Call) -> Outcome {
    match (on_or_off(args[2])?, &mut engine.clients.import_source) {
        (true, source) => *source = Some(client),
        (false, source) => _ = source.take_if(|source| *source == client),
    }
    reply.ok();
    Ok(())
}

fn pause(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    let scope = match args[3..] {
        [] => PauseScope::All,
        [mode] if mode.eq_ignore_ascii_case(b"ALL") => PauseScope::All,
        [mode] if mode.eq_ignore_ascii_case(b"WRITE") => PauseScope::Writes,
        [_] => return Err(Error::new("ERR CLIENT PAUSE mode must be WRITE or ALL")),
        _ => return Err(Error::subcommand_syntax(args)),
    };
    if let Some(until_ms) = args::deadline_in_ms(args[2], engine.clock.now_ms())? {
        engine.pauses.start(PauseReason::ClientPause, scope, until_ms);
    }
    reply.ok();
    Ok(())
}

fn unpause(engine: &mut Engine, Call { reply, .. }: Call) -> Outcome {
    engine.end_pause(PauseReason::ClientPause);
    reply.ok();
    Ok(())
}

fn unblock(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    let how = match args[3..] {
        [] => Interruption::Timeout,
        [how] if how.eq_ignore_ascii_case(b"TIMEOUT") => Interruption::Timeout,
        [how] if how.eq_ignore_ascii_case(b"ERROR") => Interruption::Error,
        [_] => return Err(Error::new("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let target = engine.clients.find(args::integer(args[2])? as u64);
    let was_blocked = target.is_some_and(|id| {
        let client = &mut engine.clients[id];
        let is_waiting = client.last_command.is_some_and(|command| command.flags.contains(BLOCKING));
        match &mut client.suspension {
            Some(Suspension::Host { interruption }) => is_waiting && interruption.replace(how).is_none(),
            _ => blocking::interrupt(engine, id, (how == Interruption::Error).then_some(&Error::UNBLOCKED)),
        }
    });
    reply.integer(was_blocked.into());
    Ok(())
}

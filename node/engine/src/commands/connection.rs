//! Logging in, and the state of a connection.

use keyfleet_resp::Protocol;

use super::databases::database_index;
use crate::acl::{DEFAULT_USER, log_in};
use crate::prelude::*;

pub(super) fn commands() -> Vec<Spec> {
    let anytime = NOSCRIPT | LOADING | STALE | FAST | NO_AUTH | ALLOW_BUSY;
    Group::CONNECTION.of([
        Spec::engine("ping", -1, FAST | SUBSCRIBED, ping)
            .tips(tips::ALL_SHARDS_SUCCEED)
            .doc("[message]", "Checks that the node answers."),
        Spec::engine("echo", 2, LOADING | STALE | FAST, echo).doc("message", "Returns its argument."),
        Spec::engine("select", 2, LOADING | STALE | FAST, select).doc("index", "Changes the connection's database."),
        Spec::engine("auth", -2, anytime, auth).doc("[username] password", "Logs in."),
        Spec::engine("hello", -1, anytime, hello).doc(
            "[protover [AUTH username password] [SETNAME clientname]]",
            "Chooses the protocol, and describes the node.",
        ),
        Spec::engine("reset", 1, anytime | UNQUEUED | SUBSCRIBED, reset).doc("", "Makes the connection as new."),
        Spec::engine("quit", -1, anytime | UNQUEUED | SUBSCRIBED, quit).doc("", "Closes the connection."),
    ])
}

fn ping(engine: &mut Engine, Call { client, args, reply }: Call) -> Outcome {
    match args[1..] {
        [_, _, ..] => return Err(Error::arity("ping")),
        _ if engine.clients[client].is_subscribed() && !reply.is_resp3() => {
            reply.bulks([&b"pong"[..], args.get(1).copied().unwrap_or_default()]);
        }
        [message] => reply.bulk(message),
        [] => reply.raw(b"+PONG\r\n"),
    }
    Ok(())
}

fn echo(_: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    reply.bulk(args[1]);
    Ok(())
}

fn select(engine: &mut Engine, Call { client, args, reply }: Call) -> Outcome {
    if engine.config.cluster_enabled && args::integer(args[1])? != 0 {
        return Err(Error::new("ERR SELECT is not allowed in cluster mode"));
    }
    engine.clients[client].db = database_index(&engine.data, args[1])?;
    reply.ok();
    Ok(())
}

fn auth(engine: &mut Engine, Call { client, args, reply }: Call) -> Outcome {
    match args[1..] {
        [_] if engine.access.named(DEFAULT_USER).is_some_and(|user| user.takes_any_password) => Err(Error::new(
            "ERR AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        )),
        [password] => log_in(engine, client, DEFAULT_USER, password),
        [user, password] => log_in(engine, client, user, password),
        _ => Err(Error::SYNTAX),
    }?;
    reply.ok();
    Ok(())
}

/// A name that CLIENT LIST can show without breaking its format.
pub(super) fn printable(name: &[u8]) -> Option<String> {
    name.iter().all(u8::is_ascii_graphic).then(|| String::from_utf8_lossy(name).into_owned())
}

pub(super) fn client_name(name: &[u8]) -> Outcome<String> {
    printable(name).ok_or(Error::new("ERR Client names cannot contain spaces, newlines or special characters."))
}

fn hello(engine: &mut Engine, Call { client, args, reply }: Call) -> Outcome {
    let mut rest = &args[1..];
    let protocol = match rest.split_off_first().map(|version| args::integer(version)) {
        None => reply.protocol(),
        Some(Ok(2)) => Protocol::Resp2,
        Some(Ok(3)) => Protocol::Resp3,
        Some(Ok(_)) => return Err(Error::new("NOPROTO unsupported protocol version")),
        Some(Err(_)) => return Err(Error::new("ERR Protocol version is not an integer or out of range")),
    };
    let (mut login, mut name) = (None, None);
    while let [word, values @ ..] = rest {
        match (&*keyword(word), values) {
            (b"AUTH", [user, password, after @ ..]) => (login, rest) = (Some((user, password)), after),
            (b"SETNAME", [wanted, after @ ..]) => (name, rest) = (Some(client_name(wanted)?), after),
            _ => return Err(error!("ERR Syntax error in HELLO option '{}'", args::shown(word))),
        }
    }
    if let Some((user, password)) = login {
        log_in(engine, client, user, password)?;
    }
    if engine.needs_login(client) {
        return Err(Error::new(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH <user> \
             <pass> option can be used to authenticate the client and select the RESP protocol version at the same time",
        ));
    }
    if let Some(name) = name {
        engine.clients[client].name = name;
    }
    reply.set_protocol(protocol);
    engine.clients[client].replies.set_protocol(protocol);
    reply.map(7);
    ["server", "redis", "version", crate::REDIS_VERSION, "proto"].into_iter().for_each(|word| reply.bulk(word));
    reply.integer(protocol as i64);
    reply.bulk("id");
    reply.integer(client.number() as i64);
    let role = if engine.conditions.is_replica() { "replica" } else { "master" };
    ["mode", engine.mode(), "role", role, "modules"].into_iter().for_each(|word| reply.bulk(word));
    reply.array(0);
    Ok(())
}

fn reset(engine: &mut Engine, Call { client: id, reply, .. }: Call) -> Outcome {
    if engine.clients[id].flags.intersects(ClientFlags::REPLICA | ClientFlags::REPLAYING) {
        return Err(Error::new("ERR can only reset normal client connections"));
    }
    engine.reset_client(id);
    let client = &mut engine.clients[id];
    client.flags &= ClientFlags::UNIX_SOCKET | ClientFlags::TOUCHED;
    client.flags.set(ClientFlags::AUTHENTICATED, engine.access.is_open());
    (client.db, client.name, client.user) = Default::default();
    reply.set_protocol(Protocol::Resp2);
    reply.status("RESET");
    Ok(())
}

fn quit(engine: &mut Engine, Call { client, reply, .. }: Call) -> Outcome {
    engine.clients[client].flags.insert(ClientFlags::CLOSE_AFTER_REPLY);
    reply.ok();
    Ok(())
}

//! Describing and closing connections.

use keyfleet_config::ClientClass;

use crate::Channel;
use crate::prelude::*;
use crate::tracking::Mode;

fn flag_letters(client: &Client) -> String {
    let has = |flag| client.flags.contains(flag);
    let tracker = client.tracker.as_deref();
    let letters = [
        ('O', has(ClientFlags::MONITOR)),
        ('S', has(ClientFlags::REPLICA)),
        ('M', has(ClientFlags::PRIMARY)),
        ('P', client.is_subscribed()),
        ('x', client.transaction.is_some()),
        ('b', client.suspension.is_some()),
        ('t', tracker.is_some()),
        ('R', tracker.is_some_and(|tracker| tracker.has_broken_redirect)),
        ('B', tracker.is_some_and(|tracker| tracker.mode == Mode::Broadcast)),
        ('d', has(ClientFlags::WATCH_BROKEN)),
        ('c', has(ClientFlags::CLOSE_AFTER_REPLY)),
        ('A', has(ClientFlags::CLOSE_NOW)),
        ('U', has(ClientFlags::UNIX_SOCKET)),
        ('r', has(ClientFlags::REPLICA_READS)),
        ('e', has(ClientFlags::NO_EVICT)),
        ('T', has(ClientFlags::NO_TOUCH)),
    ];
    let set: String = letters.into_iter().filter_map(|(letter, is_set)| is_set.then_some(letter)).collect();
    if set.is_empty() { "N".into() } else { set }
}

/// A line of CLIENT LIST, without its line break.
pub(crate) fn describe(engine: &Engine, client: &Client) -> String {
    let (now_ms, traffic, replies) = (engine.clock.now_ms(), client.traffic, &client.replies);
    let user = engine.access.user(client.user).filter(|_| !client.is_replaying());
    let [channels, patterns, shard_channels] = Channel::ALL.map(|kind| client.subscriptions.of(kind).len());
    let queued_bytes = if replies.closed_chunk_count() > 0 { replies.len() } else { 0 };
    let buffer_bytes = replies.allocated_bytes().saturating_sub(queued_bytes);
    let fields: [(&str, &dyn std::fmt::Display); 33] = [
        ("id", &client.id.number()),
        ("addr", &client.peer.address),
        ("laddr", &client.peer.local_address),
        ("fd", &client.peer.fd),
        ("name", &client.name),
        ("age", &((now_ms - client.created_ms) / 1000)),
        ("idle", &((now_ms - client.last_active_ms) / 1000)),
        ("flags", &flag_letters(client)),
        ("db", &client.db),
        ("sub", &channels),
        ("psub", &patterns),
        ("ssub", &shard_channels),
        ("multi", &client.transaction.as_ref().map_or(-1, |queued| queued.commands.len() as i64)),
        ("watch", &client.watched.len()),
        ("qbuf", &traffic.unread_bytes),
        ("qbuf-free", &traffic.input_buffer_bytes.saturating_sub(traffic.unread_bytes)),
        ("argv-mem", &0),
        ("multi-mem", &client.transaction.as_ref().map_or(0, |queued| queued.bytes)),
        ("rbs", &buffer_bytes),
        ("rbp", &buffer_bytes),
        ("obl", &(replies.len() - queued_bytes)),
        ("oll", &replies.closed_chunk_count()),
        ("omem", &queued_bytes),
        ("tot-mem", &client.memory_bytes()),
        ("events", if replies.is_empty() { &"r" } else { &"rw" }),
        ("cmd", &client.last_command.map_or("NULL", |command| &command.full_name)),
        ("user", &user.map_or("(superuser)".into(), |user| args::shown(&user.name))),
        ("redir", &super::caching::redirect_number(client)),
        ("resp", &(replies.protocol() as u8)),
        ("lib-name", &client.library.0),
        ("lib-ver", &client.library.1),
        ("tot-net-in", &traffic.bytes_in),
        ("tot-net-out", &traffic.bytes_out),
    ];
    fields.iter().map(|(name, value)| format!("{name}={value} ")).collect::<String>()
        + &format!("tot-cmds={}", client.command_count)
}

pub(super) fn info(engine: &mut Engine, Call { client, reply, .. }: Call) -> Outcome {
    reply.verbatim(b"txt", describe(engine, &engine.clients[client]) + "\n");
    Ok(())
}

type Filter<'a> = Box<dyn Fn(&Client) -> bool + 'a>;

fn type_filter(name: &[u8]) -> Outcome<Filter<'static>> {
    let class = match &*keyword(name) {
        b"NORMAL" => ClientClass::Normal,
        b"SLAVE" | b"REPLICA" => ClientClass::Replica,
        b"PUBSUB" => ClientClass::PubSub,
        b"MASTER" | b"PRIMARY" => return Ok(Box::new(|client| client.flags.contains(ClientFlags::PRIMARY))),
        _ => return Err(error!("ERR Unknown client type '{}'", args::shown(name))),
    };
    Ok(Box::new(move |client| client.class() == class && !client.is_replaying()))
}

pub(super) fn list(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    let chosen = match args[2..] {
        [] => engine.clients.ids_where(|_| true),
        [option, name] if option.eq_ignore_ascii_case(b"TYPE") => engine.clients.ids_where(type_filter(name)?),
        [option, _, ..] if option.eq_ignore_ascii_case(b"ID") => {
            let numbers = args[3..].iter().map(|id| args::integer_or(id, i64::MIN..=i64::MAX, "ERR Invalid client ID"));
            numbers
                .collect::<Outcome<Vec<_>>>()?
                .into_iter()
                .filter_map(|number| engine.clients.find(number as u64))
                .collect()
        }
        _ => return Err(Error::SYNTAX),
    };
    reply.verbatim(
        b"txt",
        chosen.into_iter().map(|id| describe(engine, &engine.clients[id]) + "\n").collect::<String>(),
    );
    Ok(())
}

fn kill_filter<'a>(engine: &Engine, option: &[u8], value: &'a [u8]) -> Outcome<Filter<'a>> {
    Ok(match &*keyword(option) {
        b"ID" => {
            let number = args::integer_or(value, 1..=i64::MAX, "ERR client-id should be greater than 0")?;
            Box::new(move |client| client.id.number() == number as u64)
        }
        b"MAXAGE" => {
            let seconds = args::integer_or(value, i64::MIN..=i64::MAX, "ERR maxage is not an integer or out of range")?;
            if seconds <= 0 {
                return Err(Error::new("ERR maxage should be greater than 0"));
            }
            let now_ms = engine.clock.now_ms();
            Box::new(move |client| (now_ms - client.created_ms) / 1000 >= seconds)
        }
        b"USER" => {
            let user = engine.access.find(value).ok_or_else(|| error!("ERR No such user '{}'", args::shown(value)))?;
            Box::new(move |client| client.user == user && !client.is_replaying())
        }
        b"TYPE" => type_filter(value)?,
        b"ADDR" => Box::new(move |client| client.peer.address.as_bytes() == value),
        b"LADDR" => Box::new(move |client| client.peer.local_address.as_bytes() == value),
        _ => return Err(Error::SYNTAX),
    })
}

pub(super) fn kill(engine: &mut Engine, Call { client: own, args, reply }: Call) -> Outcome {
    let (mut filters, mut skips_self) = (Vec::new(), args.len() > 3);
    if let [address] = args[2..] {
        filters.push(kill_filter(engine, b"ADDR", address)?);
    } else {
        for pair in args[2..].chunks(2) {
            let &[option, value] = pair else { return Err(Error::SYNTAX) };
            match (&*keyword(option), &*keyword(value)) {
                (b"SKIPME", answer @ (b"YES" | b"NO")) => skips_self = answer == b"YES",
                _ => filters.push(kill_filter(engine, option, value)?),
            }
        }
    }
    let is_spared = |client: &Client| {
        skips_self && client.id == own || client.flags.intersects(ClientFlags::CLOSE_NOW | ClientFlags::LOADER)
    };
    let doomed = engine.clients.ids_where(|client| !is_spared(client) && filters.iter().all(|filter| filter(client)));
    match (args.len(), doomed.len()) {
        (3, 0) => return Err(Error::new("ERR No such client")),
        (3, _) => reply.ok(),
        (_, count) => reply.count(count),
    }
    doomed.into_iter().for_each(|id| engine.kill(id));
    Ok(())
}

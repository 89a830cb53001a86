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
        ("omem", &(queued_bytes as u64 + traffic.pinned_bytes)),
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

pub(super) fn list(engine: &mut Engine, Call { client, args, reply }: Call) -> Outcome {
    let chosen = choose(engine, client, &args[2..], false)?;
    reply.verbatim(
        b"txt",
        chosen.into_iter().map(|id| describe(engine, &engine.clients[id]) + "\n").collect::<String>(),
    );
    Ok(())
}

fn filter<'a>(engine: &Engine, option: &[u8], value: &'a [u8]) -> Outcome<Filter<'a>> {
    Ok(match &*keyword(option) {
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

/// The clients that pass all the filters.
fn choose(engine: &Engine, own: ClientId, mut rest: Args, mut skips_self: bool) -> Outcome<Vec<ClientId>> {
    let mut filters: Vec<Filter> = Vec::new();
    while let [option, value, ..] = *rest {
        let mut used = 2;
        match (&*keyword(option), &*keyword(value)) {
            (b"SKIPME", answer @ (b"YES" | b"NO")) => skips_self = answer == b"YES",
            (b"ID", _) => {
                let numbers: Vec<i64> = rest[1..].iter().map_while(|id| args::integer(id).ok()).collect();
                if numbers.is_empty() {
                    return Err(Error::SYNTAX);
                }
                if numbers.iter().any(|&number| number < 1) {
                    return Err(Error::new("ERR client-id should be greater than 0"));
                }
                used = 1 + numbers.len();
                filters.push(Box::new(move |client| numbers.contains(&(client.id.number() as i64))));
            }
            _ => filters.push(filter(engine, option, value)?),
        }
        rest = &rest[used..];
    }
    let is_hidden = |client: &Client| {
        skips_self && client.id == own || client.flags.intersects(ClientFlags::CLOSE_NOW | ClientFlags::LOADER)
    };
    let chosen = engine.clients.ids_where(|client| !is_hidden(client) && filters.iter().all(|filter| filter(client)));
    if rest.is_empty() { Ok(chosen) } else { Err(Error::SYNTAX) }
}

pub(super) fn kill(engine: &mut Engine, Call { client, args, reply }: Call) -> Outcome {
    let doomed = match args[2..] {
        [address] => choose(engine, client, &[b"ADDR", address], false)?,
        _ => choose(engine, client, &args[2..], true)?,
    };
    match (args.len(), doomed.len()) {
        (3, 0) => return Err(Error::new("ERR No such client")),
        (3, _) => reply.ok(),
        (_, count) => reply.count(count),
    }
    doomed.into_iter().for_each(|id| engine.kill(id));
    Ok(())
}

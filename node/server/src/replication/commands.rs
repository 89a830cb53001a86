//! The commands of replication.

use keyfleet_config::Directive;
use keyfleet_engine::prelude::*;
use keyfleet_position::Term;

use super::replicas::Stage;
use super::upstream::Link;
use super::{failover, standing, waits};
use crate::node::Node;

const MAX_ADDRESS_BYTES: usize = 255;

pub fn commands(handlers: &mut HostHandlers<Node>) -> Vec<Spec> {
    let follow = ADMIN | NOSCRIPT | STALE | NO_ASYNC_LOADING;
    let serve = ADMIN | NOSCRIPT | NO_ASYNC_LOADING | NO_MULTI;
    let mut all = Group::SERVER.of([
        handlers
            .spec("replicaof", 3, follow, replicaof)
            .doc("host port", "Follows a primary, or with NO ONE becomes one."),
        handlers.spec("slaveof", 3, follow, replicaof).doc("host port", "The old name of REPLICAOF."),
        handlers.spec("psync", -3, serve, sync).doc("replicationid offset", "Starts or resumes a replica's stream."),
        handlers.spec("sync", 1, serve, sync).doc("", "Starts a replica's stream, without offsets."),
        handlers
            .spec("replconf", -1, ADMIN | NOSCRIPT | LOADING | STALE | ALLOW_BUSY, replconf)
            .doc("[option value [option value ...]]", "Carries options and acknowledgements on a replication link."),
        handlers.spec("failover", -1, ADMIN | NOSCRIPT | STALE, failover::failover).doc(
            "[TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]",
            "Swaps roles with a replica, losing no write.",
        ),
        handlers
            .spec("role", 1, NOSCRIPT | LOADING | STALE | FAST, role)
            .acl(Categories::ADMIN | Categories::DANGEROUS)
            .doc("", "Returns the node's role in replication."),
    ]);
    let mut waiter = |name, arity, handler| {
        handlers.spec(name, arity, BLOCKING, handler).tips(&["request_policy:all_shards", "response_policy:agg_min"])
    };
    all.extend(
        Group::new("generic", Categories::CONNECTION).of([
            waiter("wait", 3, waits::wait)
                .doc("numreplicas timeout", "Waits until replicas have this client's writes."),
            waiter("waitaof", 4, waits::waitaof)
                .doc("numlocal numreplicas timeout", "Waits until this client's writes are durable in AOFs."),
        ]),
    );
    all
}

fn replicaof(engine: &mut Engine, node: &mut Node, Call { client, args, reply }: Call) -> Outcome {
    let replication = &mut node.replication;
    if engine.config.cluster_enabled {
        return Err(Error::new("ERR REPLICAOF not allowed in cluster mode."));
    }
    if replication.failover.is_some() {
        return Err(Error::new("ERR REPLICAOF not allowed while failing over."));
    }
    if engine.clients[client].flags.contains(ClientFlags::REPLICA) {
        return Err(Error::new("ERR Command is not valid when client is a replica."));
    }
    let (mut parsed, directive) =
        (keyfleet_config::Config::default(), Directive::find(b"replicaof").expect("it is a directive"));
    directive.set(&mut parsed, &args[1..].join(&b' ')).map_err(|cause| error!("ERR {cause}"))?;
    match parsed.replicaof {
        None => replication.promote(engine),
        primary if primary == engine.config.replicaof => {
            reply.status("OK Already connected to specified master");
            return Ok(());
        }
        Some(primary) => replication.follow(engine, primary),
    }
    reply.ok();
    Ok(())
}

/// PSYNC, and SYNC, which has no arguments.
fn sync(engine: &mut Engine, node: &mut Node, Call { client, args, reply }: Call) -> Outcome {
    let replication = &mut node.replication;
    if engine.clients[client].flags.intersects(ClientFlags::REPLICA | ClientFlags::REPLAYING) {
        return Ok(());
    }
    if args.get(3).is_some_and(|word| word.eq_ignore_ascii_case(b"FAILOVER")) {
        if replication.upstream.is_none() || engine.config.cluster_enabled {
            return Err(Error::new("ERR PSYNC FAILOVER can't be sent to a master."));
        }
        if !args[1].eq_ignore_ascii_case(replication.history.id.as_bytes()) {
            return Err(Error::new("ERR PSYNC FAILOVER replid must match my replid."));
        }
        replication.promote(engine);
    }
    if replication.failover.is_some() {
        return Err(Error::new("NOMASTERLINK Can't SYNC while failing over"));
    }
    if let Some(refusal) = &replication.sync_refusal {
        return Err(refusal.clone());
    }
    if replication.awaits_role() {
        replication.note_caller(engine, client);
        return Err(Error::new("NOMASTERLINK This node awaits its role, and another may have newer data"));
    }
    if replication.upstream.is_some() && !replication.is_link_up() {
        return Err(Error::new("NOMASTERLINK Can't SYNC while not connected with my master"));
    }
    if !reply.is_empty() {
        return Err(Error::new("ERR SYNC and PSYNC are invalid with pending output"));
    }
    let address = engine.clients[client].peer.address.clone();
    replication.take_effects(engine);
    if let [_, id, next_byte, ..] = args {
        let offset = u64::try_from(args::integer(next_byte)?.saturating_sub(1)).unwrap_or(u64::MAX);
        match replication.history.since(id, offset) {
            Ok(missing) => {
                let replica = replication.replicas.add(engine, client, Stage::Online, false);
                replica.acked_offset = offset;
                reply.status(if replica.introduction.knows_psync2 {
                    format!("CONTINUE {}", replication.history.id)
                } else {
                    "CONTINUE".into()
                });
                missing.iter().for_each(|bytes| reply.raw(bytes));
                replication.counters.partial += 1;
                tracing::info!("Partial resynchronization request from {address} accepted, from offset {offset}");
                return Ok(());
            }
            Err(_) if *id == b"?" => {}
            Err(cause) => {
                replication.counters.partial_refused += 1;
                tracing::info!("Partial resynchronization not accepted from {address}: {cause}");
            }
        }
    }
    tracing::info!("Full resync requested by replica {address}");
    replication.counters.full += 1;
    replication.start_recording(engine);
    replication.replicas.add(engine, client, Stage::AwaitingSnapshot, args.len() == 1);
    Ok(())
}

fn replconf(engine: &mut Engine, node: &mut Node, Call { client, args, reply }: Call) -> Outcome {
    let replication = &mut node.replication;
    let (pairs, []) = args[1..].as_chunks::<2>() else { return Err(Error::SYNTAX) };
    match pairs.first().map(|[option, _]| keyword(option)).as_deref() {
        Some(b"ACK") => {
            let offset = |index: usize| u64::try_from(args::integer(pairs.get(index)?[1]).ok()?).ok();
            if let Some(replica) = replication.replicas.get_mut(client) {
                replica.is_aof_incomplete = pairs.last().is_some_and(|[option, _]| option.eq_ignore_ascii_case(b"AOF"));
                replica.acknowledge(engine, offset(0).unwrap_or(0), offset(1));
            }
        }
        Some(b"GETACK") => {
            if let Some(upstream) = &mut replication.upstream {
                upstream.acknowledge(engine, replication.history.offset);
            }
        }
        Some(b"TERM") if !engine.config.cluster_enabled && !engine.scripts.is_busy() => {
            let term = u64::try_from(args::integer(pairs[0][1])?).ok().and_then(Term::new);
            let term = term.ok_or(Error::new("ERR The term is out of range"))?;
            replication.hear_of_term(engine, term);
            reply.ok();
        }
        _ => {
            let introduction = replication.replicas.introductions.entry(client).or_default();
            pairs.iter().try_for_each(|[option, value]| match &*keyword(option) {
                b"DEPLOYMENT" => {
                    standing::check_deployment(&engine.config, value).map(|()| introduction.is_ours = true)
                }
                b"ADDRESSEE" => standing::check_addressee(&engine.config, value),
                _ => introduce(introduction, option, value),
            })?;
            reply.ok();
        }
    }
    Ok(())
}

fn introduce(introduction: &mut super::replicas::Introduction, option: &[u8], value: &[u8]) -> Outcome {
    match (&*keyword(option), &*keyword(value)) {
        (b"LISTENING-PORT", _) => introduction.port = args::integer_in(value, 0..=65535)? as u16,
        (b"IP-ADDRESS", _) => {
            // It goes into INFO, between commas.
            if value.len() > MAX_ADDRESS_BYTES
                || !value.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-._:%".contains(byte))
            {
                return Err(Error::new(
                    "ERR REPLCONF ip-address provided by replica instance is too long or not an address",
                ));
            }
            introduction.address = Some(String::from_utf8_lossy(value).into_owned());
        }
        (b"CAPA", b"EOF") => introduction.reads_end_marks = true,
        (b"CAPA", b"PSYNC2") => introduction.knows_psync2 = true,
        (b"CAPA", _) => {}
        (b"RDB-ONLY", _) => introduction.wants_snapshot_only = args::integer_in(value, 0..=1)? == 1,
        _ => return Err(error!("ERR Unrecognized REPLCONF option: {}", args::shown(option))),
    }
    Ok(())
}

fn role(engine: &mut Engine, node: &mut Node, Call { reply, .. }: Call) -> Outcome {
    let replication = &node.replication;
    let offset = replication.offset(engine) as i64;
    if replication.awaits_role() {
        reply.array(5);
        reply.field("slave").field("?").integer(0);
        reply.field("none").integer(-1);
        return Ok(());
    }
    let Some(upstream) = &replication.upstream else {
        reply.array(3);
        reply.bulk("master");
        reply.integer(offset);
        let online: Vec<_> = replication.replicas.all.iter().filter(|replica| replica.is_online()).collect();
        reply.array(online.len());
        for replica in online {
            reply.bulks([
                replica.host(engine),
                replica.introduction.port.to_string(),
                replica.acked_offset.to_string(),
            ]);
        }
        return Ok(());
    };
    reply.array(5);
    reply.bulk("slave");
    reply.bulk(&upstream.primary.host);
    reply.integer(upstream.primary.port.into());
    reply.bulk(match &upstream.link {
        Link::Resting { .. } => "connect",
        Link::Trying(attempt) if attempt.is_receiving => "sync",
        Link::Trying(_) => "handshake",
        Link::Up { .. } => "connected",
    });
    reply.integer(if upstream.client().is_some() { offset } else { -1 });
    Ok(())
}

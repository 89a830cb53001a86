//! The commands of replication.

use std::time::Duration;

use keyfleet_config::{Config, Directive, Endpoint};
use keyfleet_engine::prelude::*;
use keyfleet_position::Term;
use keyfleet_replication::{Acknowledgement, FailoverRequest, Introduction, Replication, SyncRequest};

use super::links::link_of;
use super::{Replicator, waits};
use crate::net::Network;

const MAX_ADDRESS_BYTES: usize = 255;

pub fn commands<H: AsMut<Replicator> + AsMut<Network>>(handlers: &mut HostHandlers<H>) -> Vec<Spec> {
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
        handlers.spec("failover", -1, ADMIN | NOSCRIPT | STALE, failover).doc(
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
            waiter("wait", 3, |engine, host, call| waits::wait(engine, &mut replicator(host).protocol, call))
                .doc("numreplicas timeout", "Waits until replicas have this client's writes."),
            waiter("waitaof", 4, |engine, host, call| waits::waitaof(engine, &mut replicator(host).protocol, call))
                .doc("numlocal numreplicas timeout", "Waits until this client's writes are durable in AOFs."),
        ]),
    );
    all
}

fn replicator(host: &mut impl AsMut<Replicator>) -> &mut Replicator {
    host.as_mut()
}

fn replicaof(engine: &mut Engine, host: &mut impl AsMut<Replicator>, Call { client, args, reply }: Call) -> Outcome {
    let replicator = replicator(host);
    replicator.protocol.check_replicaof(engine.config()).map_err(Error::new)?;
    if engine.clients()[client].flags.contains(ClientFlags::REPLICA) {
        return Err(Error::new("ERR Command is not valid when client is a replica."));
    }
    let mut parsed = Config::default();
    let directive = Directive::find(b"replicaof").expect("it is a directive");
    directive.set(&mut parsed, &args[1..].join(&b' ')).map_err(|cause| error!("ERR {cause}"))?;
    if parsed.replicaof.is_some() && parsed.replicaof == engine.config().replicaof {
        reply.status("OK Already connected to specified master");
        return Ok(());
    }
    replicator.update(engine, |protocol, turn| protocol.handle_replicaof(turn, parsed.replicaof));
    reply.ok();
    Ok(())
}

/// PSYNC, and SYNC, which has no arguments.
fn sync<H: AsMut<Replicator> + AsMut<Network>>(
    engine: &mut Engine,
    host: &mut H,
    Call { client, args, reply }: Call,
) -> Outcome {
    if engine.clients()[client].flags.intersects(ClientFlags::REPLICA | ClientFlags::REPLAYING) {
        return Ok(());
    }
    let resume = match args {
        // An offset below the first byte can never be resumed from.
        [_, id, next_byte, ..] => {
            Some((*id, u64::try_from(args::integer(next_byte)?.saturating_sub(1)).unwrap_or(u64::MAX)))
        }
        _ => None,
    };
    let address = engine.clients()[client].peer.address.clone();
    let is_failover = args.get(3).is_some_and(|word| word.eq_ignore_ascii_case(b"FAILOVER"));
    let request = SyncRequest { link: link_of(client), address: &address, resume, is_failover };
    replicator(host).update(engine, |protocol, turn| protocol.handle_sync(turn, request, reply)).map_err(Error::new)?;
    engine.clients_mut()[client].flags.insert(ClientFlags::REPLICA);
    AsMut::<Network>::as_mut(host).set_nodelay(client, !engine.config().repl_disable_tcp_nodelay);
    Ok(())
}

fn replconf(engine: &mut Engine, host: &mut impl AsMut<Replicator>, Call { client, args, reply }: Call) -> Outcome {
    let replicator = replicator(host);
    let (pairs, []) = args[1..].as_chunks::<2>() else { return Err(Error::SYNTAX) };
    match pairs.first().map(|[option, _]| keyword(option)).as_deref() {
        Some(b"ACK") => {
            let offset = |index: usize| u64::try_from(args::integer(pairs.get(index)?[1]).ok()?).ok();
            let ack = Acknowledgement {
                offset: offset(0).unwrap_or(0),
                durable_offset: offset(1),
                is_aof_incomplete: pairs.last().is_some_and(|[option, _]| option.eq_ignore_ascii_case(b"AOF")),
            };
            replicator.protocol.handle_ack(engine.clock().now(), link_of(client), ack);
        }
        Some(b"GETACK") => replicator.protocol.handle_ack_request(engine.log()),
        Some(b"TERM") if !engine.config().cluster_enabled && !engine.is_busy() => {
            let term = u64::try_from(args::integer(pairs[0][1])?).ok().and_then(Term::new);
            let term = term.ok_or(Error::new("ERR The term is out of range"))?;
            replicator.update(engine, |protocol, turn| protocol.handle_term(turn, term));
            reply.ok();
        }
        _ => {
            let introduction = replicator.protocol.introduction(link_of(client));
            pairs.iter().try_for_each(|[option, value]| introduce(engine.config(), introduction, option, value))?;
            reply.ok();
        }
    }
    Ok(())
}

fn introduce(config: &Config, introduction: &mut Introduction, option: &[u8], value: &[u8]) -> Outcome {
    match (&*keyword(option), &*keyword(value)) {
        // The caller wants to know that it has not reached a stranger.
        (b"DEPLOYMENT", _) if value == config.deployment_id.as_bytes() => introduction.is_ours = true,
        (b"DEPLOYMENT", _) => return Err(Error::new("STRANGER This node belongs to another deployment")),
        (b"ADDRESSEE", _) => check_addressee(config, value)?,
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

/// The caller has dialled a name, whose address may have passed to another of our nodes.
fn check_addressee(config: &Config, host: &[u8]) -> Outcome {
    let is_name = |host: &&str| !host.is_empty() && host.parse::<std::net::IpAddr>().is_err();
    match [str::from_utf8(host).ok(), Some(&config.replica_announce_ip)].map(|host| host.filter(is_name)) {
        [Some(wanted), Some(own)] if !wanted.eq_ignore_ascii_case(own) => Err(error!("STRANGER This node is {own}")),
        _ => Ok(()),
    }
}

fn failover(engine: &mut Engine, host: &mut impl AsMut<Replicator>, Call { args, reply, .. }: Call) -> Outcome {
    if engine.config().cluster_enabled {
        return Err(Error::new("ERR FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER instead."));
    }
    let outcome = if matches!(args, [_, word] if word.eq_ignore_ascii_case(b"ABORT")) {
        replicator(host).update(engine, Replication::abort_failover)
    } else {
        let request = parse_failover(&args[1..])?;
        replicator(host).update(engine, |protocol, turn| protocol.start_failover(turn, request))
    };
    outcome.map_err(Error::new)?;
    reply.ok();
    Ok(())
}

fn parse_failover(mut rest: Args) -> Outcome<FailoverRequest> {
    let mut request = FailoverRequest::default();
    while let [word, values @ ..] = rest {
        rest = match (&*keyword(word), values) {
            (b"TIMEOUT", [ms, after @ ..]) if request.timeout.is_none() => {
                let ms = u64::try_from(args::integer(ms)?).ok().filter(|&ms| ms > 0);
                let ms = ms.ok_or(Error::new("ERR FAILOVER timeout must be greater than 0"))?;
                request.timeout = Some(Duration::from_millis(ms));
                after
            }
            (b"TO", [host, port, after @ ..]) if request.target.is_none() => {
                let host = String::from_utf8_lossy(host).into_owned();
                request.target = Some(Endpoint { host, port: args::integer(port)?.try_into().unwrap_or(0) });
                after
            }
            (b"FORCE", _) if !request.is_forced => {
                request.is_forced = true;
                values
            }
            _ => return Err(Error::SYNTAX),
        };
    }
    Ok(request)
}

fn role(engine: &mut Engine, host: &mut impl AsMut<Replicator>, Call { reply, .. }: Call) -> Outcome {
    replicator(host).protocol.write_role(engine.log().offsets().replicas, reply);
    Ok(())
}

//! Publishing and subscribing.

use crate::data::Audience;
use crate::prelude::*;
use crate::table::EngineHandler;
use crate::{Channel, glob};

pub(super) fn commands() -> Vec<Spec> {
    let listener = |name, arity, handler: EngineHandler| {
        Spec::engine(name, arity, PUBSUB | NOSCRIPT | LOADING | STALE | SUBSCRIBED, handler)
    };
    let question = |name, arity, handler: EngineHandler| Spec::engine(name, arity, PUBSUB | LOADING | STALE, handler);
    let publisher = PUBSUB | LOADING | STALE | FAST | MAY_REPLICATE;
    let shard_channels = KeySpec::range(1, -1, 1, NOT_KEY);
    Group::PUBSUB.of([
        listener("subscribe", -2, |engine, call| subscribe(engine, call, Channel::Plain))
            .doc("channel [channel ...]", "Listens to channels."),
        listener("psubscribe", -2, |engine, call| subscribe(engine, call, Channel::Pattern))
            .doc("pattern [pattern ...]", "Listens to the channels that match patterns."),
        listener("ssubscribe", -2, |engine, call| subscribe(engine, call, Channel::Shard))
            .keys(shard_channels)
            .doc("shardchannel [shardchannel ...]", "Listens to shard channels."),
        listener("unsubscribe", -1, |engine, call| unsubscribe(engine, call, Channel::Plain))
            .doc("[channel [channel ...]]", "Stops listening to channels."),
        listener("punsubscribe", -1, |engine, call| unsubscribe(engine, call, Channel::Pattern))
            .doc("[pattern [pattern ...]]", "Stops listening to patterns."),
        listener("sunsubscribe", -1, |engine, call| unsubscribe(engine, call, Channel::Shard))
            .keys(shard_channels)
            .doc("[shardchannel [shardchannel ...]]", "Stops listening to shard channels."),
        Spec::host("publish", 3, publisher, |engine, host, call| publish(engine, host, call, Channel::Plain))
            .doc("channel message", "Sends a message to a channel."),
        Spec::host("spublish", 3, publisher, |engine, host, call| publish(engine, host, call, Channel::Shard))
            .key(1, NOT_KEY)
            .doc("shardchannel message", "Sends a message to a shard channel."),
        Spec::container(
            "pubsub",
            "Inspects subscriptions.",
            [
                question("channels", -2, |engine, call| channels(engine, call, Channel::Plain))
                    .doc("[pattern]", "Lists the channels that have listeners."),
                question("shardchannels", -2, |engine, call| channels(engine, call, Channel::Shard))
                    .doc("[pattern]", "Lists the shard channels that have listeners."),
                question("numsub", -2, |engine, call| numsub(engine, call, Channel::Plain))
                    .doc("[channel [channel ...]]", "Counts channels' listeners."),
                question("shardnumsub", -2, |engine, call| numsub(engine, call, Channel::Shard))
                    .doc("[shardchannel [shardchannel ...]]", "Counts shard channels' listeners."),
                question("numpat", 2, numpat).doc("", "Counts the patterns that have listeners."),
            ],
        ),
    ])
}

/// A confirmation is a push, so it is sent even under CLIENT REPLY OFF.
fn confirm(client: &mut Client, reply: &mut Replies, kind: Channel, word: &str, name: Option<&[u8]>) {
    let count = client.subscriptions.counted_with(kind);
    let reply = if client.flags.contains(ClientFlags::UNHEARD) { &mut client.replies } else { reply };
    reply.push(3);
    reply.bulk(kind.word(word));
    reply.bulk_or_null(name);
    reply.count(count);
}

fn subscribe(engine: &mut Engine, Call { client, args, reply }: Call, kind: Channel) -> Outcome {
    if kind == Channel::Shard && !engine.can_suspend(client) {
        return Err(Error::new("ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    let client = &mut engine.clients[client];
    for name in &args[1..] {
        engine.pubsub.subscribe(client, kind, name);
        confirm(client, reply, kind, "subscribe", Some(name));
    }
    Ok(())
}

fn unsubscribe(engine: &mut Engine, Call { client, args, reply }: Call, kind: Channel) -> Outcome {
    let client = &mut engine.clients[client];
    let names = if args.len() > 1 {
        args::to_owned(&args[1..])
    } else {
        client.subscriptions.of(kind).iter().cloned().collect()
    };
    if names.is_empty() {
        confirm(client, reply, kind, "unsubscribe", None);
    }
    for name in names {
        engine.pubsub.unsubscribe(client, kind, &name);
        confirm(client, reply, kind, "unsubscribe", Some(&name));
    }
    Ok(())
}

fn publish(engine: &mut Engine, host: &mut dyn Host, Call { client, args, reply }: Call, kind: Channel) -> Outcome {
    let (channel, message) = (args[1], args[2]);
    reply.count(engine.pubsub.publish(&mut engine.clients, engine.clock.now_ms(), kind, channel, message));
    host.publish(client, kind, channel, message);
    if !engine.config.cluster_enabled {
        engine.data.effects.push(Audience::REPLICAS, engine.clients[client].db, args);
    }
    Ok(())
}

fn channels(engine: &mut Engine, Call { args, reply, .. }: Call, kind: Channel) -> Outcome {
    if args.len() > 3 {
        return Err(Error::subcommand_syntax(args));
    }
    let pattern = args.get(2).copied().unwrap_or(b"*");
    reply.bulks(engine.pubsub.names(kind).filter(|name| glob::matches(pattern, name)).collect::<Vec<_>>());
    Ok(())
}

fn numsub(engine: &mut Engine, Call { args, reply, .. }: Call, kind: Channel) -> Outcome {
    reply.array(2 * (args.len() - 2));
    for name in &args[2..] {
        reply.bulk(name);
        reply.count(engine.pubsub.listener_count(kind, name));
    }
    Ok(())
}

fn numpat(engine: &mut Engine, Call { reply, .. }: Call) -> Outcome {
    reply.count(engine.pubsub.names(Channel::Pattern).len());
    Ok(())
}

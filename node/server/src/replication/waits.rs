//! WAIT and WAITAOF: clients that wait for their writes to reach replicas or disks.

use keyfleet_engine::client::{Interruption, Suspension};
use keyfleet_engine::data::Offsets;
use keyfleet_engine::prelude::*;

use super::replicas::{Replica, Replicas};
use crate::aof::Aof;
use crate::node::Node;

struct Waiter {
    client: ClientId,
    offsets: Offsets,
    replica_count: i64,
    /// For WAITAOF: whether this node's own AOF must have the writes too.
    needs_own_disk: Option<bool>,
    deadline_ms: Option<i64>,
}

#[derive(Default)]
pub struct Waits {
    waiters: Vec<Waiter>,
    /// Replicas should be asked how far they are, once for all who began to wait in this turn.
    pub needs_acks: bool,
}

impl Waiter {
    /// Whether this node's disk has the writes, and how many replicas do.
    fn progress(&self, replicas: &Replicas, aof: &Aof) -> (bool, i64) {
        let reached = |replica: &Replica| {
            if self.needs_own_disk.is_some() { replica.fsynced_offset } else { Some(replica.acked_offset) }
        };
        let count = replicas
            .all
            .iter()
            .filter(|replica| replica.is_online() && reached(replica) >= Some(self.offsets.replicas))
            .count();
        (aof.is_durable(self.offsets.aof), count as i64)
    }

    fn is_met(&self, (is_on_disk, count): (bool, i64)) -> bool {
        count >= self.replica_count && (is_on_disk || self.needs_own_disk != Some(true))
    }

    fn reply(&self, (is_on_disk, count): (bool, i64), reply: &mut Replies) {
        if self.needs_own_disk.is_some() {
            reply.array(2);
            reply.integer(is_on_disk.into());
        }
        reply.integer(count);
    }
}

const NO_AOF: Error = Error::new("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");

pub fn wait(engine: &mut Engine, node: &mut Node, call: Call) -> Outcome {
    let replica_count = args::integer(call.args[1])?;
    begin(engine, node, call, replica_count, None)
}

pub fn waitaof(engine: &mut Engine, node: &mut Node, call: Call) -> Outcome {
    let (needs_own_disk, replica_count) =
        (args::integer_in(call.args[1], 0..=1)? == 1, args::count(call.args[2])? as i64);
    begin(engine, node, call, replica_count, Some(needs_own_disk))
}

fn begin(
    engine: &mut Engine,
    node: &mut Node,
    Call { client, args, reply }: Call,
    replica_count: i64,
    needs_own_disk: Option<bool>,
) -> Outcome {
    let deadline_ms = args::deadline_in_ms(args[args.len() - 1], engine.clock.now_ms())?;
    if engine.conditions.is_replica() {
        let name = if needs_own_disk.is_some() { "WAITAOF" } else { "WAIT" };
        return Err(error!(
            "ERR {name} cannot be used with replica instances. Writes to a writable replica are not propagated."
        ));
    }
    if needs_own_disk == Some(true) && !engine.config.appendonly {
        return Err(NO_AOF);
    }
    let mut offsets = engine.clients[client].write_offsets;
    offsets.replicas = offsets.replicas.min(node.replication.offset(engine));
    let waiter = Waiter { client, offsets, replica_count, needs_own_disk, deadline_ms };
    let progress = waiter.progress(&node.replication.replicas, &node.persistence.aof);
    if waiter.is_met(progress) || !engine.can_suspend(client) {
        waiter.reply(progress, reply);
    } else {
        engine.suspend(client);
        node.replication.waits.waiters.push(waiter);
        node.replication.waits.needs_acks = true;
    }
    Ok(())
}

impl Waits {
    pub fn next_deadline_ms(&self) -> Option<i64> {
        self.waiters.iter().filter_map(|waiter| waiter.deadline_ms).min()
    }

    pub fn poll(&mut self, engine: &mut Engine, replicas: &Replicas, aof: &Aof) {
        let now_ms = engine.clock.now_ms();
        self.waiters.retain(|waiter| {
            let suspension = engine.clients.get(waiter.client).and_then(|client| client.suspension.as_ref());
            let Some(&Suspension::Host { interruption }) = suspension else { return false };
            let progress = waiter.progress(replicas, aof);
            let is_late = waiter.deadline_ms.is_some_and(|at_ms| at_ms < now_ms);
            let error = match interruption {
                _ if engine.conditions.is_replica() => Some(super::DEMOTED),
                _ if waiter.needs_own_disk == Some(true) && !engine.config.appendonly => Some(NO_AOF),
                Some(Interruption::Error) => Some(Error::UNBLOCKED),
                None if !waiter.is_met(progress) && !is_late => return true,
                _ => None,
            };
            engine.clients.send(waiter.client, now_ms, |reply| match &error {
                Some(error) => reply.error(error.text()),
                None => waiter.reply(progress, reply),
            });
            engine.resume(waiter.client);
            false
        });
    }
}

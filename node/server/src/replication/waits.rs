//! Clients that wait for their writes to reach replicas.

use keyfleet_engine::Engine;
use keyfleet_engine::client::{ClientId, Interruption, Suspension};

use super::replicas::Replicas;

pub struct Waiter {
    pub client: ClientId,
    pub offset: u64,
    pub replica_count: i64,
    pub deadline_ms: Option<i64>,
}

#[derive(Default)]
pub struct Waits {
    waiters: Vec<Waiter>,
    /// Replicas should be asked how far they are, once for all who began to wait in this turn.
    pub needs_acks: bool,
}

pub fn count_reached(replicas: &Replicas, offset: u64) -> i64 {
    replicas.all.iter().filter(|replica| replica.is_online() && replica.acked_offset >= offset).count() as i64
}

impl Waits {
    pub fn add(&mut self, engine: &mut Engine, waiter: Waiter) {
        engine.suspend(waiter.client);
        self.waiters.push(waiter);
        self.needs_acks = true;
    }

    pub fn next_deadline_ms(&self) -> Option<i64> {
        self.waiters.iter().filter_map(|waiter| waiter.deadline_ms).min()
    }

    pub fn poll(&mut self, engine: &mut Engine, replicas: &Replicas) {
        let now_ms = engine.clock.now_ms();
        self.waiters.retain(|waiter| {
            let suspension = engine.clients.get(waiter.client).and_then(|client| client.suspension.as_ref());
            let Some(&Suspension::Host { interruption }) = suspension else { return false };
            let reached = count_reached(replicas, waiter.offset);
            let is_late = waiter.deadline_ms.is_some_and(|at_ms| at_ms < now_ms);
            let error = match interruption {
                _ if engine.conditions.is_replica() => Some(super::DEMOTED),
                Some(Interruption::Error) => Some(keyfleet_engine::Error::UNBLOCKED),
                None if reached < waiter.replica_count && !is_late => return true,
                _ => None,
            };
            engine.clients.send(waiter.client, now_ms, |reply| match &error {
                Some(error) => reply.error(error.text()),
                None => reply.integer(reached),
            });
            engine.resume(waiter.client);
            false
        });
    }
}

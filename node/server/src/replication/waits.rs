//! WAIT and WAITAOF.

use std::time::Duration;

use keyfleet_engine::client::{Interruption, Suspension};
use keyfleet_engine::prelude::*;
use keyfleet_replication::{LinkId, Replication, WaitEnd, WaitProgress, WaitRequest, WaiterState};

use super::links::link_of;

pub const DEMOTED: Error =
    Error::new("UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)");
const NO_AOF: Error = Error::new("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");

pub fn wait(engine: &mut Engine, protocol: &mut Replication, call: Call) -> Outcome {
    let replica_count = args::integer(call.args[1])?;
    begin(engine, protocol, call, replica_count, None)
}

pub fn waitaof(engine: &mut Engine, protocol: &mut Replication, call: Call) -> Outcome {
    let needs_own_disk = args::integer_in(call.args[1], 0..=1)? == 1;
    let replica_count = args::count(call.args[2])? as i64;
    begin(engine, protocol, call, replica_count, Some(needs_own_disk))
}

fn begin(
    engine: &mut Engine,
    protocol: &mut Replication,
    Call { client, args, reply }: Call,
    replica_count: i64,
    needs_own_disk: Option<bool>,
) -> Outcome {
    let now_ms = engine.clock().now_ms();
    let timeout =
        args::deadline_in_ms(args[args.len() - 1], now_ms)?.map(|at_ms| Duration::from_millis((at_ms - now_ms) as u64));
    if engine.conditions().is_replica() {
        let name = if needs_own_disk.is_some() { "WAITAOF" } else { "WAIT" };
        return Err(error!(
            "ERR {name} cannot be used with replica instances. Writes to a writable replica are not propagated."
        ));
    }
    if needs_own_disk == Some(true) && !engine.config().appendonly {
        return Err(NO_AOF);
    }
    let mut last_write = engine.clients()[client].write_offsets;
    // A full sync since the write may have set the offset back.
    last_write.replicas = last_write.replicas.min(engine.log().offsets().replicas);
    let deadline = timeout.and_then(|timeout| engine.clock().now().checked_add(timeout));
    let request = WaitRequest { client: link_of(client), last_write, replica_count, needs_own_disk, deadline };
    let progress = protocol.wait_progress(&request);
    if request.is_met_by(progress) || !engine.can_suspend(client) {
        write_progress(&request, progress, reply);
    } else {
        engine.suspend(client);
        protocol.start_wait(request);
    }
    Ok(())
}

/// Answers the clients whose wait has ended.
pub fn poll(protocol: &mut Replication, engine: &mut Engine) {
    let state_of = |link| match interruption_of(engine, link) {
        None => WaiterState::Gone,
        Some(None) => WaiterState::Waiting,
        Some(Some(_)) => WaiterState::Interrupted,
    };
    for (request, end) in protocol.poll_waits(engine.config(), engine.clock().now(), state_of) {
        let Some(client) = engine.clients().find(request.client.0) else { continue };
        let is_unblocked = interruption_of(engine, request.client) == Some(Some(Interruption::Error));
        engine.answer(client, |reply| match end {
            WaitEnd::Demoted => reply.error(DEMOTED.text()),
            WaitEnd::AofTurnedOff => reply.error(NO_AOF.text()),
            WaitEnd::Reached(_) if is_unblocked => reply.error(Error::UNBLOCKED.text()),
            WaitEnd::Reached(progress) => write_progress(&request, progress, reply),
        });
    }
}

/// `None` if the client no longer waits.
fn interruption_of(engine: &Engine, link: LinkId) -> Option<Option<Interruption>> {
    match engine.clients()[engine.clients().find(link.0)?].suspension {
        Some(Suspension::Host { interruption }) => Some(interruption),
        _ => None,
    }
}

fn write_progress(request: &WaitRequest, progress: WaitProgress, reply: &mut Replies) {
    if request.needs_own_disk.is_some() {
        reply.array(2);
        reply.integer(progress.is_on_own_disk.into());
    }
    reply.integer(progress.replica_count);
}

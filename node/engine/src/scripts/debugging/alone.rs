//! A SCRIPT DEBUG SYNC session. The executor stays inside the script until it ends, as it does for
//! a long script, so the script's writes are one unit that nobody sees half of.

use std::sync::mpsc::RecvTimeoutError;
use std::time::Duration;

use keyfleet_resp::Replies;

use super::WORKER_LOST;
use super::session::{self, Served, Session};
use crate::args::Args;
use crate::client::ClientFlags;
use crate::scripts::Kind;
use crate::scripts::busy::Watchdog;
use crate::scripts::calls::{Calls, Rights};
use crate::{Engine, Host};

/// How often the network is looked at while the script asks for nothing.
const POLL_INTERVAL: Duration = Duration::from_millis(5);

pub(super) fn run(engine: &mut Engine, host: &mut dyn Host, session: Session, rights: Rights, request: Args<'_>) {
    // The console can go at any time, so the script's commands run as a client of their own.
    let console = &engine.clients[session.client];
    let (id, user, db) = (console.id, console.user, console.db);
    let flags = console.flags & (ClientFlags::AUTHENTICATED | ClientFlags::REPLICA_READS | ClientFlags::NO_TOUCH);
    let client = engine.connect(console.peer.clone(), flags);
    (engine.clients[client].user, engine.clients[client].db) = (user, db);
    tracing::warn!("Client {} has begun SCRIPT DEBUG SYNC, and all others must wait", engine.clients[id].peer.address);

    let name = keyfleet_lua::sha1_hex(request[1]);
    let watchdog = Watchdog::new(engine, client, Kind::Script, &name, request);
    engine.scripts.debugging.alone = Some(session);
    let mut calls = Calls::begin(engine, host, client, rights, watchdog);
    let (lines, reply) = serve(&mut calls);
    calls.end();
    engine.scripts.debugging.alone = None;
    engine.data.effects.end_unit(true, engine.clock.now_ms());
    engine.disconnect(client);
    if let Some(console) = engine.clients.get_mut(id) {
        console.write_offsets = engine.data.effects.log.offsets();
    }
    session::end(engine, id, lines, reply);
}

/// Returns the last lines for the console, and the script's reply.
fn serve(calls: &mut Calls<'_, '_>) -> (Vec<String>, Replies) {
    loop {
        let verdict = calls.watchdog.let_others_in(calls.engine, calls.host, calls.rights.has_written);
        let mut session = calls.engine.scripts.debugging.alone.take().expect("only this ends the session");
        if let Err(reason) = verdict {
            return failure(reason);
        }
        session.is_attended(calls.engine);
        match session.worker.needs.recv_timeout(POLL_INTERVAL).map(|need| need.serve(calls)) {
            Ok(Served::Other) | Err(RecvTimeoutError::Timeout) => {}
            Ok(Served::Prompt(lines, answer)) => session.prompt(calls.engine, &lines, answer),
            Ok(Served::End(lines, reply)) => return (lines, reply),
            Err(RecvTimeoutError::Disconnected) => return failure(WORKER_LOST),
        }
        calls.engine.scripts.debugging.alone = Some(session);
    }
}

fn failure(error: &str) -> (Vec<String>, Replies) {
    let mut reply = Replies::default();
    reply.error(error);
    (Vec::new(), reply)
}

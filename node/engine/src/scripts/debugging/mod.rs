//! SCRIPT DEBUG. The script runs on a `worker` thread, and its client's requests become the
//! debugger's commands until the `session` ends.
//!
//! - With YES the node goes on as usual, and the script's commands run in a `sandbox`.
//! - With SYNC they run on the real data, and the script is `alone` as any other is.

mod alone;
mod sandbox;
mod session;
mod worker;

use std::collections::VecDeque;
use std::sync::mpsc::TryRecvError;
use std::thread::JoinHandle;
use std::time::Duration;

use keyfleet_lua::{Server, Unchecked};
use keyfleet_resp::Replies;
use sandbox::Sandbox;
use session::{Served, Session};
use worker::{Job, Worker};

use super::calls::{self, Rights};
use super::{run, shebang};
use crate::args::{self, Args};
use crate::client::{ClientFlags, ClientId};
use crate::table::Call;
use crate::{Engine, Error, Host, Outcome, error};

/// Each has a thread and an interpreter.
const MAX_SESSIONS: usize = 4;
const WORKER_LOST: &str = "ERR The debugger has failed";

#[derive(Default)]
pub(crate) struct Debugging {
    /// They start between requests, where their clients' connections are free to be read.
    waiting: VecDeque<(ClientId, Job)>,
    sandboxed: Vec<(Session, Rights, Sandbox)>,
    alone: Option<Session>,
    /// A thread can outlast its session, inside a call that cannot be interrupted.
    threads: Vec<JoinHandle<()>>,
}

impl Debugging {
    #[inline]
    pub fn is_active(&self) -> bool {
        !self.waiting.is_empty() || !self.sandboxed.is_empty()
    }

    /// Copies that will be thrown away must not get real keys evicted.
    pub fn held_bytes(&self) -> usize {
        self.sandboxed.iter().map(|(_, _, sandbox)| sandbox.held_bytes).sum()
    }

    /// Whether other clients must wait for a SYNC session.
    pub fn is_alone(&self) -> bool {
        self.alone.is_some()
    }
}

/// EVAL, from a client that has sent SCRIPT DEBUG.
pub(crate) fn begin(engine: &mut Engine, Call { client, args, reply }: Call<'_>, key_count: usize) -> Outcome {
    if !engine.can_suspend(client) {
        return Err(Error::new("ERR A script cannot be debugged inside a transaction"));
    }
    let job = Job {
        request: args::to_owned(args),
        code_start: args[1].len() - shebang::of_script(args[1])?.1.len(),
        key_count,
        protocol: reply.protocol(),
        memory_limit_bytes: engine.config.script_memory_limit,
        patience: Some(Duration::from_millis(engine.config.busy_reply_threshold)).filter(|time| !time.is_zero()),
    };
    engine.scripts.debugging.waiting.push_back((client, job));
    engine.clients[client].flags.insert(ClientFlags::DEBUGGING);
    engine.suspend(client);
    Ok(())
}

/// A request from a client whose script is stopped. Its next one waits for the next stop.
#[cold]
pub(crate) fn obey(engine: &mut Engine, client: ClientId, args: Args<'_>) {
    let Debugging { sandboxed, alone, .. } = &mut engine.scripts.debugging;
    let mut sessions = sandboxed.iter_mut().map(|(session, ..)| session).chain(alone);
    if let Some(session) = sessions.find(|session| session.client == client) {
        session.obey(args::to_owned(args));
    }
    engine.suspend(client);
}

/// Starts the sessions that wait, and gives each script what it needs next.
#[cold]
pub(crate) fn poll(engine: &mut Engine, host: &mut dyn Host) {
    while engine.pauses.scope().is_none()
        && !engine.conditions.is_loading
        && let Some((client, job)) = engine.scripts.debugging.waiting.pop_front()
    {
        if engine.clients.get(client).is_some()
            && let Err(error) = start(engine, host, client, job)
        {
            session::fail(engine, client, error.text());
        }
    }
    for (mut session, mut rights, mut sandbox) in std::mem::take(&mut engine.scripts.debugging.sandboxed) {
        let client = session.client;
        let goes_on = session.is_attended(engine)
            && advance(&mut session, Sandboxed { engine, host, client, rights: &mut rights, sandbox: &mut sandbox });
        match goes_on {
            true => engine.scripts.debugging.sandboxed.push((session, rights, sandbox)),
            false => sandbox.discard(engine),
        }
    }
}

fn start(engine: &mut Engine, host: &mut dyn Host, client: ClientId, job: Job) -> Outcome {
    let threads = &mut engine.scripts.debugging.threads;
    threads.retain(|thread| !thread.is_finished());
    if threads.len() >= MAX_SESSIONS {
        return Err(error!("ERR {MAX_SESSIONS} scripts are being debugged already"));
    }
    let request = job.request.clone();
    let request = args::borrowed(&request);
    let (command, flags) = (engine.table.resolve(&request)?, shebang::of_script(request[1])?.0);
    let rights = run::rights(engine, command, flags, &request[3..3 + job.key_count], false)?;
    let (worker, thread) =
        Worker::start(job, host.waker()).map_err(|cause| error!("ERR Cannot start the debugger: {cause}"))?;
    engine.scripts.debugging.threads.push(thread);
    let session = Session::new(client, worker);
    if engine.clients[client].flags.contains(ClientFlags::DEBUGS_IN_SYNC) {
        alone::run(engine, host, session, rights, &request);
    } else {
        let sandbox = Sandbox::new(engine);
        engine.scripts.debugging.sandboxed.push((session, rights, sandbox));
    }
    Ok(())
}

/// Returns whether the session goes on.
fn advance(session: &mut Session, mut server: Sandboxed<'_>) -> bool {
    match session.worker.needs.try_recv().map(|need| need.serve(&mut server)) {
        Ok(Served::Other) | Err(TryRecvError::Empty) => return true,
        Ok(Served::Prompt(lines, answer)) => {
            session.prompt(server.engine, &lines, answer);
            return true;
        }
        Ok(Served::End(lines, reply)) => session::end(server.engine, session.client, lines, reply),
        Err(TryRecvError::Disconnected) => session::fail(server.engine, session.client, WORKER_LOST),
    }
    false
}

struct Sandboxed<'a> {
    engine: &'a mut Engine,
    host: &'a mut dyn Host,
    client: ClientId,
    rights: &'a mut Rights,
    sandbox: &'a mut Sandbox,
}

impl Server for Sandboxed<'_> {
    fn call(&mut self, args: Args<'_>, reply: &mut Replies) {
        let Self { engine, host, client, rights, sandbox } = self;
        engine.nesting += 1;
        let outcome = calls::resolve(engine, args).and_then(|command| {
            rights.admit(engine, *host, *client, command, args)?;
            sandbox.run(engine, *host, *client, command, args, reply)
        });
        engine.nesting -= 1;
        if let Err(error) = outcome {
            reply.error(error.text());
        }
    }

    fn permits(&mut self, args: Args<'_>) -> Result<bool, Unchecked> {
        calls::permits(self.engine, self.client, args)
    }

    fn set_replication(&mut self, _: bool, _: bool) {}

    fn check_in(&mut self) -> Result<(), &'static str> {
        Ok(())
    }

    fn note_error(&mut self, _: &[u8], _: bool) {}
}

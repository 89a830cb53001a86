//! The thread on which a debugged script runs, in an interpreter of its own. It can wait for a
//! person as long as need be, and asks the executor for everything else.

use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Weak};
use std::thread::JoinHandle;
use std::time::Duration;

use keyfleet_lua::{Console, Debugger, Invocation, Purpose, Server, Unchecked, Vm};
use keyfleet_platform::Waker;
use keyfleet_resp::{Protocol, Replies};

use crate::REDIS_VERSION;
use crate::args::{self, Args};

/// What a main thread has, for which the limits on nesting were chosen.
const STACK_BYTES: usize = 8 << 20;
const ENDED: &str = "ERR The debugging session has ended";

pub(super) type Words = Vec<Vec<u8>>;

/// The script waits for the answer to each, so at most one is ever queued.
pub(super) enum Need {
    Call(Words, Protocol, Sender<Replies>),
    Permits(Words, Sender<Result<bool, Unchecked>>),
    Replication {
        to_aof: bool,
        to_replicas: bool,
        done: Sender<()>,
    },
    /// Lines for the console, and its next command. Without an answer the script runs on alone.
    Prompt(Vec<String>, Sender<Words>),
    /// The last lines, and the script's reply.
    End(Vec<String>, Replies),
}

pub(super) struct Job {
    /// The words of EVAL.
    pub request: Words,
    /// Where the code starts in the script, after any shebang.
    pub code_start: usize,
    pub key_count: usize,
    pub protocol: Protocol,
    pub memory_limit_bytes: usize,
    pub patience: Option<Duration>,
}

/// Dropping it stops the script.
pub(super) struct Worker {
    pub needs: Receiver<Need>,
    _life: Arc<()>,
}

impl Worker {
    pub fn start(job: Job, wake: Waker) -> std::io::Result<(Self, JoinHandle<()>)> {
        let ((sender, needs), life) = (mpsc::channel(), Arc::new(()));
        let executor = Executor { sender, wake, life: Arc::downgrade(&life) };
        let thread = std::thread::Builder::new().name("lua-debugger".into()).stack_size(STACK_BYTES);
        Ok((Self { needs, _life: life }, thread.spawn(move || run(&job, executor))?))
    }
}

fn run(job: &Job, mut executor: Executor) {
    let (source, words) = (&job.request[1], args::borrowed(&job.request));
    let (keys, args) = words[3..].split_at(job.key_count);
    let (vm, mut reply) = (Vm::new(Purpose::Scripts, REDIS_VERSION), Replies::new(job.protocol));
    let debugger = vm.attach(Debugger::new(source, job.patience, Box::new(executor.clone())));
    match vm.compile(&source[job.code_start..], job.memory_limit_bytes) {
        Ok(function) => {
            let name = &keyfleet_lua::sha1_hex(source);
            let invocation = Invocation { name, keys, args, memory_limit_bytes: job.memory_limit_bytes };
            function.run(&mut executor, invocation, &mut reply);
        }
        Err(cause) => reply.error(format!("ERR {cause}")),
    }
    executor.tell(Need::End(debugger.take_log(), reply));
}

#[derive(Clone)]
struct Executor {
    sender: Sender<Need>,
    wake: Waker,
    life: Weak<()>,
}

impl Executor {
    fn tell(&self, need: Need) {
        _ = self.sender.send(need);
        self.wake.wake();
    }

    fn ask_for<T>(&self, need: impl FnOnce(Sender<T>) -> Need) -> Option<T> {
        let (sender, answer) = mpsc::channel();
        self.tell(need(sender));
        answer.recv().ok()
    }
}

impl Console for Executor {
    fn ask(&self, lines: Vec<String>) -> Option<Words> {
        self.ask_for(|answer| Need::Prompt(lines, answer))
    }
}

impl Server for Executor {
    fn call(&mut self, args: Args<'_>, reply: &mut Replies) {
        match self.ask_for(|answer| Need::Call(args::to_owned(args), reply.protocol(), answer)) {
            Some(mut answer) => reply.append(&mut answer),
            None => reply.error(ENDED),
        }
    }

    fn permits(&mut self, args: Args<'_>) -> Result<bool, Unchecked> {
        self.ask_for(|answer| Need::Permits(args::to_owned(args), answer)).unwrap_or(Ok(false))
    }

    fn set_replication(&mut self, to_aof: bool, to_replicas: bool) {
        self.ask_for(|done| Need::Replication { to_aof, to_replicas, done });
    }

    fn check_in(&mut self) -> Result<(), &'static str> {
        self.life.upgrade().map(drop).ok_or(ENDED)
    }

    fn note_error(&mut self, _: &[u8], _: bool) {}
}

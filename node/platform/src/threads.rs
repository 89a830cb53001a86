//! Threads. A thread must never block on another except through [`Threads`], since a simulation runs
//! only one at a time. A lock that is held only while computing needs no such care.

use std::io;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender, TryRecvError, TrySendError};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

pub trait Scheduler: Send + Sync {
    fn spawn(&self, name: &str, work: Box<dyn FnOnce() + Send>) -> io::Result<()>;

    fn sleep(&self, duration: Duration);

    /// Calls `attempt` until it returns true or `timeout` has passed. `Duration::MAX` is no timeout.
    ///
    /// `attempt` is told how long it may block: either all of `timeout`, or not at all. It waits only
    /// for what another thread of this process does.
    fn wait(&self, timeout: Duration, attempt: &mut dyn FnMut(Duration) -> bool);
}

#[derive(Clone)]
pub struct Threads(Arc<dyn Scheduler>);

/// Dropping it lets the thread run on.
pub struct Thread {
    threads: Threads,
    /// Nothing is sent. The sender is dropped when the work has ended.
    ended: Receiver<()>,
}

impl Threads {
    pub fn new(scheduler: Arc<dyn Scheduler>) -> Self {
        Self(scheduler)
    }

    pub fn spawn(&self, name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<Thread> {
        let (running, ended) = mpsc::channel();
        let work_then_end = move || {
            work();
            drop(running);
        };
        self.0.spawn(name, Box::new(work_then_end))?;
        Ok(Thread { threads: self.clone(), ended })
    }

    pub fn sleep(&self, duration: Duration) {
        self.0.sleep(duration);
    }

    /// `None` once every sender has gone.
    pub fn receive<T>(&self, channel: &Receiver<T>) -> Option<T> {
        self.receive_within(channel, Duration::MAX).ok()
    }

    pub fn receive_within<T>(&self, channel: &Receiver<T>, timeout: Duration) -> Result<T, RecvTimeoutError> {
        let mut outcome = Err(RecvTimeoutError::Timeout);
        self.0.wait(timeout, &mut |patience| {
            outcome = if patience.is_zero() { receive_now(channel) } else { channel.recv_timeout(patience) };
            !matches!(outcome, Err(RecvTimeoutError::Timeout))
        });
        outcome
    }

    /// Waits for room in a bounded channel. Returns false if the receiver has gone.
    pub fn send<T>(&self, channel: &SyncSender<T>, message: T) -> bool {
        let mut unsent = Some(message);
        let mut is_sent = false;
        self.0.wait(Duration::MAX, &mut |patience| {
            let message = unsent.take().expect("it is tried again only if it came back");
            if !patience.is_zero() {
                is_sent = channel.send(message).is_ok();
                return true;
            }
            match channel.try_send(message) {
                Ok(()) => is_sent = true,
                Err(TrySendError::Full(message)) => unsent = Some(message),
                Err(TrySendError::Disconnected(_)) => {}
            }
            unsent.is_none()
        });
        is_sent
    }

    /// For a lock that its holder may keep while it waits for a disk or a socket.
    pub fn lock<'a, T>(&self, mutex: &'a Mutex<T>) -> MutexGuard<'a, T> {
        let mut guard = None;
        self.0.wait(Duration::MAX, &mut |patience| {
            guard = if patience.is_zero() { mutex.try_lock().ok() } else { mutex.lock().ok() };
            guard.is_some()
        });
        guard.expect("a panic ends the process")
    }
}

fn receive_now<T>(channel: &Receiver<T>) -> Result<T, RecvTimeoutError> {
    channel.try_recv().map_err(|error| match error {
        TryRecvError::Empty => RecvTimeoutError::Timeout,
        TryRecvError::Disconnected => RecvTimeoutError::Disconnected,
    })
}

impl Thread {
    /// Waits until its work has ended.
    pub fn join(self) {
        self.threads.receive(&self.ended);
    }
}

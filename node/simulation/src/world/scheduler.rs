//! Runs one simulated thread at a time, in the order of virtual time.
//!
//! A thread of a process that has ended is unwound, which frees its memory. It never waits again, and all that its
//! destructors ask of the platform fails.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::Duration;

use super::allocator::charge_to;
use super::coroutine::{self, Coroutine};
use super::kernel::{self, Kernel};
use super::network::Timer;
use super::process::Exit;
use super::{Process, Time};

/// How long a thread takes to notice what another thread of its process has done.
const WAKE_LATENCY: Duration = Duration::from_micros(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ThreadId(usize);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Event {
    /// It is stale unless it is the thread's `alarm`.
    Run(ThreadId),
    /// The threads that wait for others of this process look again.
    Recheck(Process),
    Network(Timer),
}

#[derive(Default)]
pub struct Scheduler {
    /// The number keeps events of one instant in the order in which they were made.
    events: BinaryHeap<Reverse<(Time, u64, Event)>>,
    event_count: u64,
    /// How many events were left when the stale ones were last dropped.
    live_count: usize,
    threads: Vec<Thread>,
    running: Option<ThreadId>,
}

struct Thread {
    process: Process,
    /// `None` while it runs, and once it has ended.
    coroutine: Option<Coroutine>,
    /// The time and number of the event that runs it next.
    alarm: Option<(Time, u64)>,
    /// It is in [`wait_for_sibling`].
    waits_for_sibling: bool,
    /// All that it has done since it was resumed is to find that it must go on waiting.
    is_idle: bool,
}

/// The payload that unwinds the threads of a process that has ended.
struct Ended;

impl Scheduler {
    /// Most timeouts are never reached. Left in the heap until their time, they would slow every step.
    fn drop_stale_events(&mut self) {
        if self.events.len() > 2 * self.live_count + 64 {
            self.events.retain(|Reverse((at, number, event))| match event {
                Event::Run(id) => self.threads[id.0].alarm == Some((*at, *number)),
                Event::Recheck(_) | Event::Network(_) => true,
            });
            self.live_count = self.events.len();
        }
    }
}

impl Kernel {
    pub fn schedule(&mut self, at: Time, event: Event) -> u64 {
        self.scheduler.drop_stale_events();
        self.scheduler.event_count += 1;
        self.scheduler.events.push(Reverse((at, self.scheduler.event_count, event)));
        self.scheduler.event_count
    }

    pub fn running_thread(&self) -> ThreadId {
        self.scheduler.running.expect("a simulated thread runs")
    }

    pub fn running_process(&self) -> Option<Process> {
        self.scheduler.running.map(|id| self.scheduler.threads[id.0].process)
    }

    pub fn spawn(&mut self, process: Process, work: Box<dyn FnOnce()>) {
        let id = ThreadId(self.scheduler.threads.len());
        let coroutine = Some(Coroutine::new(move || run_thread(process, work)));
        self.scheduler.threads.push(Thread {
            process,
            coroutine,
            alarm: None,
            waits_for_sibling: false,
            is_idle: false,
        });
        self.process(process).threads.push(id);
        let delay = self.latency(WAKE_LATENCY);
        self.wake_at(id, self.now + delay);
    }

    /// Has the thread run at `at`, unless it is to run sooner.
    pub fn wake_at(&mut self, id: ThreadId, at: Time) {
        if self.scheduler.threads[id.0].alarm.is_none_or(|(planned, _)| at < planned) {
            let number = self.schedule(at, Event::Run(id));
            self.scheduler.threads[id.0].alarm = Some((at, number));
        }
    }

    pub fn wake(&mut self, id: ThreadId) {
        self.wake_at(id, self.now);
    }

    /// Every wait checks what it waits for, so waking a thread for nothing does no harm.
    pub fn wake_threads_of(&mut self, process: Process) {
        for id in self.process(process).threads.clone().into_iter().rev() {
            self.wake(id);
        }
    }

    /// Handles events until one runs a thread. `None` if there are no more.
    fn next_thread(&mut self) -> Option<ThreadId> {
        loop {
            let Reverse((at, number, event)) = self.scheduler.events.pop()?;
            match event {
                Event::Run(id) if self.scheduler.threads[id.0].alarm != Some((at, number)) => {}
                Event::Run(id) => {
                    self.now = self.now.max(at);
                    let thread = &mut self.scheduler.threads[id.0];
                    thread.alarm = None;
                    if thread.coroutine.is_some() && !self.processes[thread.process.0].is_frozen {
                        return Some(id);
                    }
                }
                Event::Recheck(process) => {
                    self.now = self.now.max(at);
                    self.recheck(process);
                }
                Event::Network(timer) => {
                    self.now = self.now.max(at);
                    self.handle_timer(timer);
                }
            }
        }
    }

    fn recheck(&mut self, process: Process) {
        self.process(process).is_recheck_due = false;
        let count = self.process(process).threads.len();
        let first = self.rng.usize(..count.max(1));
        for index in 0..count {
            let id = self.process(process).threads[(first + index) % count];
            if self.scheduler.threads[id.0].waits_for_sibling {
                self.wake(id);
            }
        }
    }

    /// `coroutine` is `None` if the thread has ended.
    fn put_back(&mut self, id: ThreadId, coroutine: Option<Coroutine>) {
        self.scheduler.running = None;
        let thread = &mut self.scheduler.threads[id.0];
        let process = thread.process;
        let was_idle = std::mem::take(&mut thread.is_idle);
        let state = &mut self.processes[process.0];
        if coroutine.is_none() {
            state.threads.retain(|other| *other != id);
        }
        thread.coroutine = coroutine;
        let is_waiting = |other: &ThreadId| *other != id && self.scheduler.threads[other.0].waits_for_sibling;
        if !was_idle && !state.is_recheck_due && state.threads.iter().any(is_waiting) {
            state.is_recheck_due = true;
            let delay = self.latency(WAKE_LATENCY);
            self.schedule(self.now + delay, Event::Recheck(process));
        }
    }
}

fn run_thread(process: Process, work: Box<dyn FnOnce()>) {
    if !process.is_running() {
        return;
    }
    let Err(payload) = catch_unwind(AssertUnwindSafe(work)) else { return };
    if !payload.is::<Ended>() {
        let literal = payload.downcast_ref::<&str>().copied();
        let message = literal.or(payload.downcast_ref::<String>().map(String::as_str)).unwrap_or_default();
        kernel::with(|kernel| kernel.end_process(process, Exit::Panicked(message.to_owned())));
    }
}

/// Runs the next thread until it waits. Returns false if no thread will ever run again.
pub fn step() -> bool {
    let next = kernel::with(|kernel| {
        let id = kernel.next_thread()?;
        kernel.scheduler.running = Some(id);
        let thread = &mut kernel.scheduler.threads[id.0];
        Some((id, thread.coroutine.take()?, kernel.processes[thread.process.0].memory))
    });
    let Some((id, coroutine, account)) = next else { return false };
    charge_to(Some(account));
    let coroutine = coroutine.resume();
    charge_to(None);
    kernel::with(|kernel| kernel.put_back(id, coroutine));
    true
}

/// Suspends the running thread until `deadline`, or until it is woken. `Time::MAX` is no deadline.
///
/// Returns false at once if the thread is being unwound, and so must not wait.
#[must_use]
pub fn park(deadline: Time) -> bool {
    if std::thread::panicking() {
        return false;
    }
    let is_running = |kernel: &mut Kernel| {
        let process = kernel.running_process().expect("a simulated thread runs");
        kernel.process(process).exit.is_none()
    };
    let may_wait = kernel::with(|kernel| {
        if deadline != Time::MAX {
            kernel.wake_at(kernel.running_thread(), deadline);
        }
        is_running(kernel)
    });
    if may_wait {
        coroutine::suspend();
    }
    if !kernel::with(is_running) {
        resume_unwind(Box::new(Ended));
    }
    true
}

/// The time on the world's own clock. Reading it here takes no time.
pub fn now() -> Time {
    kernel::with(|kernel| kernel.now)
}

/// Other threads get their turn even if `duration` is zero.
pub fn sleep(duration: Duration) {
    let deadline = now().saturating_add(duration);
    while park(deadline) && now() < deadline {}
}

/// Waits until `is_done`, which only another thread of the same process can bring about, or until `timeout` has passed.
pub fn wait_for_sibling(timeout: Duration, is_done: &mut dyn FnMut() -> bool) {
    let deadline = now().saturating_add(timeout);
    let mark = |waits_for_sibling, is_idle| {
        kernel::with(|kernel| {
            let id = kernel.running_thread();
            let thread = &mut kernel.scheduler.threads[id.0];
            thread.waits_for_sibling = waits_for_sibling;
            thread.is_idle = is_idle;
        });
    };
    let mut has_waited = false;
    while !is_done() && now() < deadline {
        mark(true, has_waited);
        has_waited = true;
        if !park(deadline) {
            break;
        }
    }
    mark(false, false);
}

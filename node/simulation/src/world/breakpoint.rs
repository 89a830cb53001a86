//! Stops a process at a chosen call to its platform, so that a fault can strike in a window of microseconds.

use std::io;
use std::time::Duration;

use super::Process;
use super::kernel::{self, Kernel};
use super::scheduler::{self, ThreadId};

/// One call in so many finds its thread descheduled.
const PREEMPTION_ODDS: u32 = 40;
const PREEMPTION: Duration = Duration::from_micros(100);

/// What a process is about to do.
#[derive(Clone, Copy, Debug)]
pub enum Call<'a> {
    Receive,
    Send(&'a [u8]),
    Append,
    SyncFile,
    /// Anything else that reaches the disk.
    OtherDisk,
}

pub struct Breakpoint {
    process: Process,
    stops_at: Box<dyn FnMut(Call) -> bool>,
    watcher: ThreadId,
    is_hit: bool,
}

impl Process {
    /// Whether one of its threads stands just before a send.
    pub fn is_about_to_send(self) -> bool {
        kernel::with(|kernel| kernel.process(self).pending_sends > 0)
    }

    /// Waits until the process is about to make a call that `stops_at` accepts. It stands there until the caller next
    /// waits. Returns false if it made no such call within `timeout`.
    pub fn run_until(self, timeout: Duration, stops_at: impl FnMut(Call) -> bool + 'static) -> bool {
        let deadline = scheduler::now() + timeout;
        kernel::with(|kernel| {
            let watcher = kernel.running_thread();
            kernel.breakpoint =
                Some(Breakpoint { process: self, stops_at: Box::new(stops_at), watcher, is_hit: false });
        });
        let is_hit = || kernel::with(|kernel| kernel.breakpoint.as_ref().is_some_and(|it| it.is_hit));
        while !is_hit() && scheduler::now() < deadline && scheduler::park(deadline) {}
        kernel::with(|kernel| kernel.breakpoint.take().is_some_and(|it| it.is_hit))
    }
}

impl Kernel {
    /// How long the calling thread stands still before this call.
    fn pause_before(&mut self, process: Process, call: Call) -> Option<Duration> {
        if let Some(breakpoint) = self.breakpoint.as_mut().filter(|it| it.process == process && !it.is_hit)
            && (breakpoint.stops_at)(call)
        {
            breakpoint.is_hit = true;
            let watcher = breakpoint.watcher;
            self.wake(watcher);
            return Some(PREEMPTION);
        }
        (self.rng.u32(..PREEMPTION_ODDS) == 0).then(|| self.latency(PREEMPTION))
    }
}

/// Begins each call that others can see the effect of. It fails if the process has ended.
pub fn enter(process: Process, call: Call) -> io::Result<()> {
    ensure_running(process)?;
    if let Some(pause) = kernel::with(|kernel| kernel.pause_before(process, call)) {
        let sends = u32::from(matches!(call, Call::Send(_)));
        kernel::with(|kernel| kernel.process(process).pending_sends += sends);
        scheduler::sleep(pause);
        kernel::with(|kernel| kernel.process(process).pending_sends -= sends);
    }
    Ok(())
}

/// A real node aborts at a panic, so a thread that is being unwound counts as ended.
pub fn ensure_running(process: Process) -> io::Result<()> {
    if process.is_running() && !std::thread::panicking() { Ok(()) } else { Err(io::ErrorKind::BrokenPipe.into()) }
}

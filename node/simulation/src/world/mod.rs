//! A world of simulated machines, which implements [`keyfleet_platform`] in memory. It knows nothing of Keyfleet's nodes.
//!
//! Every thread is a coroutine, and one runs at a time. Time is virtual: it jumps to the next event, so waiting costs
//! nothing. Every choice comes from one seeded generator, so a seed replays exactly.
//!
//! | Modules | Job |
//! |---|---|
//! | `host`, `process` | Machines and their processes, and the faults that can strike them |
//! | `kernel`, `scheduler`, `coroutine` | The world's state, and whose turn it is |
//! | `breakpoint` | Stopping a process at a chosen call |
//! | `network`, `disk` | TCP with epoll's events, and a file system that can lose power |
//! | `allocator`, `log` | Each process's memory, and what it says |

mod allocator;
mod breakpoint;
mod coroutine;
mod disk;
mod host;
mod kernel;
mod log;
mod network;
mod process;
mod scheduler;

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Once;

pub use breakpoint::Call;
pub use disk::DiskFaults;
pub use host::Host;
use keyfleet_platform::Platform;
pub use log::Line;
pub use network::{Traffic, Wiretap, set_wiretap};
pub use process::{Exit, Process};
pub use scheduler::{now, sleep};

/// How long the world has existed.
pub type Time = std::time::Duration;

/// What is left of a world.
pub struct Run<T> {
    /// What `main` returned, or why it did not.
    pub outcome: Result<T, String>,
    pub log: Vec<Line>,
    /// A hash of every byte that was sent or written, and of its time.
    pub trace_hash: u64,
    pub duration: Time,
}

/// Makes a world, and runs `main` on its first host. Every other process is killed when that returns.
pub fn run<T: 'static>(seed: u64, main: impl FnOnce(Platform) -> T + 'static) -> Run<T> {
    static SUBSCRIBE: Once = Once::new();
    SUBSCRIBE.call_once(|| tracing::subscriber::set_global_default(log::Subscriber).expect("it is the only one"));
    kernel::create(seed);
    let returned = Rc::new(Cell::new(None));
    let slot = returned.clone();
    let first = Host::new("test").start(move |platform| {
        slot.set(Some(main(platform)));
        Ok(())
    });
    while first.is_running() && scheduler::step() {}
    let outcome = returned.take().ok_or_else(|| match first.exit() {
        Some(Exit::Panicked(message)) => format!("the test panicked: {message}"),
        _ => "every thread waits for ever".to_owned(),
    });
    let duration = now();
    for index in 0..kernel::with(|kernel| kernel.hosts.len()) {
        Host(index).cut_power();
    }
    while scheduler::step() {}
    let kernel = kernel::take();
    Run { outcome, log: kernel.log, trace_hash: kernel.trace.digest(), duration }
}

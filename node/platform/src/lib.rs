//! What a node takes from the operating system. The server implements these traits with system calls,
//! and the simulation with a clock, a network and disks of its own. All other code is the same in both.
//!
//! | Module | Job |
//! |---|---|
//! | `clock` | The time |
//! | `threads` | Starting threads, and every way of waiting for one |
//! | `files` | The file system |
//! | `network` | Sockets, DNS, and waiting for events |
//! | `process` | Randomness, signals, and the memory and CPU in use |

mod clock;
mod files;
mod network;
mod process;
mod threads;

use std::io;
use std::ops::Deref;
use std::sync::Arc;

pub use clock::Clock;
pub use files::{File, FileReader, FileSystem, Files, Metadata, Open};
pub use network::{Descriptor, Event, Listener, Network, Poller, Socket, Token, Waker};
pub use process::{CpuTime, Process, Signal};
pub use threads::{Scheduler, Thread, Threads};

/// One process's view of its machine. Any thread can use it.
#[derive(Clone)]
pub struct Platform {
    pub clock: Arc<dyn Clock>,
    pub threads: Threads,
    pub files: Files,
    pub network: Arc<dyn Network>,
    pub process: Arc<dyn Process>,
}

/// What work beside the executor needs: the platform, and a way to tell the executor that there is news.
#[derive(Clone)]
pub struct Background {
    pub platform: Platform,
    pub waker: Waker,
}

impl Deref for Background {
    type Target = Platform;

    fn deref(&self) -> &Platform {
        &self.platform
    }
}

impl Background {
    /// Runs `work` on a new thread, and wakes the executor when it has ended.
    pub fn spawn(&self, name: &str, work: impl FnOnce(&Self) + Send + 'static) -> io::Result<Thread> {
        let background = self.clone();
        self.threads.spawn(name, move || {
            work(&background);
            background.wake();
        })
    }

    pub fn wake(&self) {
        self.waker.wake();
    }
}

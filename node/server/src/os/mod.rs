//! The platform's traits, on Linux.

mod files;
mod network;
mod process;
mod time;

use std::sync::Arc;

use keyfleet_platform::{Files, Platform, Threads};
pub use network::{bind, listen_on_unix_socket};
pub use process::keep_early_signals;

pub fn platform() -> Platform {
    Platform {
        clock: Arc::new(time::SystemClock::new()),
        threads: Threads::new(Arc::new(time::SystemScheduler)),
        files: files(),
        network: Arc::new(network::SystemNetwork),
        process: Arc::new(process::SystemProcess),
    }
}

pub fn files() -> Files {
    Files::new(Arc::new(files::SystemFiles))
}

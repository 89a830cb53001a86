//! The signals that ask the operator to stop.

use std::io;

use tokio::signal::unix::{SignalKind, signal};

/// Starts listening at once, and resolves on the first SIGINT, SIGTERM or SIGHUP.
pub fn stop_requested() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = hangup.recv() => {}
        }
    })
}

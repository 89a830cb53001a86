//! Frees large values on a thread of its own, so that removing one holds up nobody.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};

use keyfleet_platform::Threads;
use keyfleet_store::{Object, ValueType};

/// With this many waiting, the executor frees values itself.
const MAX_WAITING: usize = 1024;

type Garbage = (u64, Box<dyn Send>);

#[derive(Default)]
struct Counts {
    pending: AtomicU64,
    freed: AtomicU64,
}

#[derive(Clone)]
pub struct Reaper {
    threads: Threads,
    sender: Option<mpsc::SyncSender<Garbage>>,
    counts: Arc<Counts>,
}

impl Reaper {
    pub(crate) fn new(threads: Threads) -> Self {
        Self { threads, sender: None, counts: Arc::default() }
    }

    #[inline]
    pub fn discard(&mut self, object: Option<Object>) {
        if let Some(object) = object.filter(Object::is_slow_to_free) {
            self.free(1, object);
        }
    }

    /// Drops in the background something that counts as so many objects.
    pub fn free(&mut self, objects: usize, garbage: impl Send + 'static) {
        let counts = &self.counts;
        let sender = self.sender.get_or_insert_with(|| spawn(&self.threads, counts.clone()));
        counts.pending.fetch_add(objects as u64, Ordering::Relaxed);
        if sender.try_send((objects as u64, Box::new(garbage))).is_err() {
            counts.pending.fetch_sub(objects as u64, Ordering::Relaxed);
        }
    }

    pub fn pending(&self) -> u64 {
        self.counts.pending.load(Ordering::Relaxed)
    }

    pub fn freed(&self) -> u64 {
        self.counts.freed.load(Ordering::Relaxed)
    }

    pub fn reset_freed(&self) {
        self.counts.freed.store(0, Ordering::Relaxed);
    }
}

/// If the thread cannot start, the channel is closed and the executor frees values itself.
fn spawn(threads: &Threads, counts: Arc<Counts>) -> mpsc::SyncSender<Garbage> {
    let (sender, receiver) = mpsc::sync_channel::<Garbage>(MAX_WAITING);
    let own_threads = threads.clone();
    let started = threads.spawn("reaper", move || {
        while let Some((objects, garbage)) = own_threads.receive(&receiver) {
            drop(garbage);
            counts.freed.fetch_add(objects, Ordering::Relaxed);
            counts.pending.fetch_sub(objects, Ordering::Relaxed);
        }
    });
    if let Err(error) = started {
        tracing::warn!("Large values will be freed by the executor, since no thread could be started: {error}");
    }
    sender
}

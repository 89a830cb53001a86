//! The memory that only snapshots hold, so that it is not taken for data.
//!
//! A snapshot holds memory in two ways. A small entry is *copied* for it. A large value is shared at
//! no cost, until a write or a removal makes the live value *diverge* from it.
//!
//! Both are charged to a batch of records, and the charge ends when the reader drops that batch.
//! Divergence goes to the newest batch that has a shared value. Readers take batches in order, so
//! that charge lasts at least as long as the memory does.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use crate::sharing::block_size;
use crate::{Entry, ValueType};

/// A record's place in a list that may be half empty.
const RECORD_BYTES: usize = 32;
/// A batch's counters, and its place in a queue.
const BATCH_BYTES: usize = 192;

#[derive(Default)]
struct Bytes {
    copied: AtomicUsize,
    diverged: AtomicUsize,
}

/// What one snapshot holds.
#[derive(Default)]
pub(crate) struct Account {
    bytes: Bytes,
    newest_sharing: Mutex<Weak<Charge>>,
}

impl Account {
    pub fn copied_bytes(&self) -> usize {
        self.bytes.copied.load(Relaxed)
    }

    pub fn diverged_bytes(&self) -> usize {
        self.bytes.diverged.load(Relaxed)
    }

    fn newest_sharing(&self) -> MutexGuard<'_, Weak<Charge>> {
        self.newest_sharing.lock().expect("a panic ends the process")
    }
}

/// One batch's part of an account.
pub(crate) struct Charge {
    account: Arc<Account>,
    bytes: Bytes,
}

impl Charge {
    pub fn new(account: &Arc<Account>) -> Arc<Self> {
        let charge = Self { account: account.clone(), bytes: Bytes::default() };
        charge.add_copied(BATCH_BYTES);
        Arc::new(charge)
    }

    /// Adds the clone of an entry, and returns what it cost.
    pub fn add_entry(self: &Arc<Self>, entry: &Entry) -> usize {
        let mut bytes = RECORD_BYTES + block_size(entry.allocated_bytes());
        if let Some(object) = entry.object() {
            bytes += object.copied_bytes();
            *self.account.newest_sharing() = Arc::downgrade(self);
        }
        self.add_copied(bytes);
        bytes
    }

    fn add_copied(&self, bytes: usize) {
        self.bytes.copied.fetch_add(bytes, Relaxed);
        self.account.bytes.copied.fetch_add(bytes, Relaxed);
    }

    fn add_diverged(&self, bytes: usize) {
        self.bytes.diverged.fetch_add(bytes, Relaxed);
        self.account.bytes.diverged.fetch_add(bytes, Relaxed);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.account.bytes.copied.fetch_sub(*self.bytes.copied.get_mut(), Relaxed);
        self.account.bytes.diverged.fetch_sub(*self.bytes.diverged.get_mut(), Relaxed);
    }
}

/// The accounts of all snapshots, including those that have ended while a reader still has batches.
#[derive(Default)]
pub(crate) struct Accounts(Vec<Arc<Account>>);

impl Accounts {
    pub fn open(&mut self) -> Arc<Account> {
        // What has diverged so far is not the new snapshot's.
        self.charge_divergence(crate::take_diverged_bytes());
        self.0.push_mut(Arc::default()).clone()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether any snapshot may hold a large value.
    pub fn share_values(&self) -> bool {
        self.0.iter().any(|account| account.newest_sharing().strong_count() > 0)
    }

    pub fn charge_divergence(&self, bytes: usize) {
        for account in self.0.iter().filter(|_| bytes > 0) {
            let newest = account.newest_sharing().upgrade();
            if let Some(charge) = newest {
                charge.add_diverged(bytes);
            }
        }
    }

    /// Charges what writes have copied since the last call, and closes the accounts that nothing uses.
    pub fn update(&mut self) {
        self.charge_divergence(crate::take_diverged_bytes());
        self.0.retain(|account| Arc::strong_count(account) > 1);
    }

    /// An old part that several snapshots hold is in memory once, though each is charged for it.
    #[inline]
    pub fn total_bytes(&self) -> usize {
        let copied: usize = self.0.iter().map(|account| account.copied_bytes()).sum();
        copied + self.0.iter().map(|account| account.diverged_bytes()).max().unwrap_or(0)
    }
}

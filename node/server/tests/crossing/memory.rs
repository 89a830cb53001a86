//! Whether the writes explain the evictions and the OOM errors of a scene.
//!
//! A scene sets each shard's `maxmemory` a known distance above what it uses. Most writes then replace a value with one
//! of the same size, so they fill every buffer that waits for a reader, and explain no eviction. Only growth and
//! imports do.

use std::collections::BTreeMap;

use crate::model::State;
use crate::plan::Limit;

/// For what counts towards `maxmemory` and is not data: clients' buffers, scripts, and tables that grow in steps.
const SLACK_BYTES: usize = 768 << 10;
const FULL_HEADROOM_BYTES: usize = 16 << 10;
/// More than a scene's writes usually add.
const ROOMY_HEADROOM_BYTES: usize = SLACK_BYTES + (768 << 10);

/// The most that a node needs for values of this size in the model.
pub fn at_most(model_bytes: usize) -> usize {
    model_bytes * 3 / 2
}

#[derive(Clone, Default)]
struct TagAccount {
    grown_bytes: usize,
    evicted_bytes: usize,
    largest_evicted_bytes: usize,
    refusals: usize,
    /// The shard that it was being moved to.
    target: Option<usize>,
}

#[derive(Clone, Default)]
pub struct Ledger {
    limit: Option<Limit>,
    /// By tag, at the start of the scene.
    owners: Vec<usize>,
    accounts: BTreeMap<usize, TagAccount>,
    /// By shard.
    headroom_bytes: Vec<usize>,
    imported_bytes: usize,
    pub evicted_keys: u64,
}

impl Ledger {
    pub fn open(limit: Option<Limit>, owners: &[usize], shards: usize) -> Self {
        let headroom =
            if limit.is_some_and(|limit| limit.is_full) { FULL_HEADROOM_BYTES } else { ROOMY_HEADROOM_BYTES };
        Self { limit, owners: owners.into(), headroom_bytes: vec![headroom; shards], ..Self::default() }
    }

    pub fn is_limited(&self) -> bool {
        self.limit.is_some()
    }

    pub fn headroom_bytes(&self, shard: usize) -> usize {
        self.headroom_bytes[shard]
    }

    /// Gives a move's target enough for the slots and for the scene's writes.
    pub fn make_room(&mut self, shard: usize, model_bytes: usize) {
        self.headroom_bytes[shard] = ROOMY_HEADROOM_BYTES + at_most(model_bytes);
    }

    pub fn may_evict(&self, state: &State) -> bool {
        self.limit.is_some_and(|Limit { policy, .. }| {
            policy.starts_with("allkeys") || policy.starts_with("volatile") && state.expires_at_ms.is_some()
        })
    }

    pub fn note_growth(&mut self, tag: usize, bytes: usize) {
        self.accounts.entry(tag).or_default().grown_bytes += bytes;
    }

    pub fn note_eviction(&mut self, tag: usize, bytes: usize) {
        let account = self.accounts.entry(tag).or_default();
        account.evicted_bytes += bytes;
        account.largest_evicted_bytes = account.largest_evicted_bytes.max(bytes);
        self.evicted_keys += 1;
    }

    pub fn note_refusal(&mut self, tag: usize) {
        self.accounts.entry(tag).or_default().refusals += 1;
    }

    pub fn note_move(&mut self, tags: &[usize], target: usize, model_bytes: usize) {
        self.imported_bytes = model_bytes;
        for tag in tags {
            self.accounts.entry(*tag).or_default().target = Some(target);
        }
    }

    /// The tags that the shard held at some time, or was being sent.
    fn accounts_of(&self, shard: usize) -> impl Iterator<Item = &TagAccount> {
        let accounts = self.accounts.iter();
        accounts.filter(move |(tag, it)| self.owners[**tag] == shard || it.target == Some(shard)).map(|(_, it)| it)
    }

    /// How far the shard may have been above `maxmemory`.
    pub fn excess_bytes(&self, shard: usize) -> usize {
        if self.limit.is_none() {
            return 0;
        }
        let mut added: usize = self.accounts_of(shard).map(|account| account.grown_bytes).sum();
        if self.accounts.values().any(|account| account.target == Some(shard)) {
            added += self.imported_bytes;
        }
        (at_most(added) + SLACK_BYTES).saturating_sub(self.headroom_bytes[shard])
    }

    /// The last key that is evicted may be far larger than the excess.
    fn explained_bytes(&self, shard: usize) -> usize {
        let largest = self.accounts_of(shard).map(|account| account.largest_evicted_bytes).max().unwrap_or(0);
        match self.excess_bytes(shard) {
            0 => 0,
            excess => excess + largest,
        }
    }

    pub fn check(&self) -> Result<String, String> {
        let shards = 0..self.headroom_bytes.len();
        // A key that was moved may have been evicted at either end, so it counts only in the total.
        for shard in shards.clone() {
            let stayed = self.accounts_of(shard).filter(|account| account.target.is_none());
            let evicted: usize = stayed.map(|account| account.evicted_bytes).sum();
            let explained = self.explained_bytes(shard);
            if evicted > explained {
                return Err(format!(
                    "shard {shard} lost {evicted} bytes, and the writes explain {explained} of evictions"
                ));
            }
        }
        let evicted: usize = self.accounts.values().map(|account| account.evicted_bytes).sum();
        let explained: usize = shards.map(|shard| self.explained_bytes(shard)).sum();
        if evicted > explained {
            return Err(format!("the shards lost {evicted} bytes, and the writes explain {explained} of evictions"));
        }
        let can_always_evict = self.limit.is_some_and(|limit| limit.policy.starts_with("allkeys"));
        for (tag, account) in self.accounts.iter().filter(|(_, account)| account.refusals > 0) {
            let was_full = account.target.into_iter().chain([self.owners[*tag]]).any(|it| self.excess_bytes(it) > 0);
            // A target may hold nothing but keys that it must not evict yet.
            if !was_full || can_always_evict && self.imported_bytes == 0 {
                return Err(format!(
                    "{} writes to tag {tag} got OOM errors that the data does not explain",
                    account.refusals
                ));
            }
        }
        let refusals: usize = self.accounts.values().map(|account| account.refusals).sum();
        Ok(format!("{evicted} bytes evicted, of {explained} that would be explained; {refusals} OOM errors"))
    }
}

//! The sessions that clients may resume. rustls's own cache knows no timeout.

use std::collections::{HashMap, VecDeque};
use std::sync::{Mutex, MutexGuard};
use std::time::{Duration, Instant};

use keyfleet_config::Config;
use rustls::server::StoresServerSessions;

/// What `tls-session-cache-size 0` stands for.
const MAX_SESSIONS: usize = 1 << 20;

#[derive(Default)]
struct Stored {
    by_key: HashMap<Vec<u8>, Vec<u8>>,
    by_age: VecDeque<(Instant, Vec<u8>)>,
}

pub struct Sessions {
    capacity: usize,
    life: Duration,
    stored: Mutex<Stored>,
}

impl Sessions {
    pub fn new(config: &Config) -> Self {
        let capacity = if config.tls_session_cache_size == 0 { MAX_SESSIONS } else { config.tls_session_cache_size };
        Self { capacity, life: Duration::from_secs(config.tls_session_cache_timeout), stored: Mutex::default() }
    }

    fn pruned(&self) -> MutexGuard<'_, Stored> {
        let mut stored = self.stored.lock().expect("a panic ends the process");
        loop {
            let is_overfull = stored.by_age.len() > self.capacity;
            let Some((_, key)) = stored.by_age.pop_front_if(|(made, _)| is_overfull || made.elapsed() >= self.life)
            else {
                return stored;
            };
            stored.by_key.remove(&key);
        }
    }
}

impl StoresServerSessions for Sessions {
    fn put(&self, key: Vec<u8>, value: Vec<u8>) -> bool {
        let mut stored = self.pruned();
        stored.by_age.push_back((Instant::now(), key.clone()));
        stored.by_key.insert(key, value);
        true
    }

    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.pruned().by_key.get(key).cloned()
    }

    fn take(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.pruned().by_key.remove(key)
    }

    fn can_cache(&self) -> bool {
        true
    }
}

/// Shows none of the secrets.
impl std::fmt::Debug for Sessions {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Sessions").finish_non_exhaustive()
    }
}

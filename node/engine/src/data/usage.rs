//! What an entry's access field means.
//!
//! ```text
//! under an LFU policy:  | minute of last use (24 bits) | logarithmic counter (8 bits) |
//! otherwise:            | time of last use, in tenths of a second (32 bits)           |
//! ```

use keyfleet_config::Config;
use keyfleet_rdb::Usage;

/// A new key starts above zero, so that it is not the first to be evicted.
const FIRST_COUNT: u8 = 5;
const TICK_MS: i64 = 100;
const MINUTE_MASK: u32 = (1 << 24) - 1;

/// The settings that give the field its meaning.
#[derive(Clone, Copy)]
pub struct UsageRules {
    counts_frequency: bool,
    log_factor: u32,
    decay_minutes: u32,
}

impl From<&Config> for UsageRules {
    #[inline]
    fn from(config: &Config) -> Self {
        let counts_frequency = config.maxmemory_policy.counts_frequency();
        Self { counts_frequency, log_factor: config.lfu_log_factor, decay_minutes: config.lfu_decay_time }
    }
}

fn counter_field(count: u8, now_ms: i64) -> u32 {
    ((now_ms / 60_000) as u32) << 8 | u32::from(count)
}

/// How long ago the key was used.
pub fn idle_ms(access: u32, now_ms: i64) -> u64 {
    // A clock that was set back gives a negative difference, which counts as none.
    (((now_ms / TICK_MS) as u32).wrapping_sub(access) as i32).max(0) as u64 * TICK_MS as u64
}

impl UsageRules {
    #[inline]
    pub fn counts_frequency(self) -> bool {
        self.counts_frequency
    }

    #[inline]
    pub fn fresh(self, now_ms: i64) -> u32 {
        if self.counts_frequency { counter_field(FIRST_COUNT, now_ms) } else { (now_ms / TICK_MS) as u32 }
    }

    #[inline]
    pub fn touched(self, access: u32, now_ms: i64, rng: &mut fastrand::Rng) -> u32 {
        if !self.counts_frequency {
            return self.fresh(now_ms);
        }
        let count = self.frequency(access, now_ms);
        let odds = u64::from(count.saturating_sub(FIRST_COUNT)) * u64::from(self.log_factor);
        counter_field(count.saturating_add((rng.u64(..=odds) == 0).into()), now_ms)
    }

    pub fn frequency(self, access: u32, now_ms: i64) -> u8 {
        let idle_minutes = (counter_field(0, now_ms) >> 8).wrapping_sub(access >> 8) & MINUTE_MASK;
        let decay = idle_minutes.checked_div(self.decay_minutes).unwrap_or(0);
        (access as u8).saturating_sub(decay.try_into().unwrap_or(u8::MAX))
    }

    /// The field as an RDB file holds it.
    pub fn export(self, access: u32, now_ms: i64) -> Usage {
        match self.counts_frequency {
            true => Usage::Frequency(self.frequency(access, now_ms)),
            false => Usage::IdleSeconds(idle_ms(access, now_ms) / 1000),
        }
    }

    pub fn import(self, usage: Option<Usage>, now_ms: i64) -> u32 {
        const MAX_IDLE_SECONDS: u64 = i32::MAX as u64 / 20;
        match (usage, self.counts_frequency) {
            (Some(Usage::Frequency(count)), true) => counter_field(count, now_ms),
            (Some(Usage::IdleSeconds(seconds)), false) => {
                self.fresh(now_ms - seconds.min(MAX_IDLE_SECONDS) as i64 * 1000)
            }
            _ => self.fresh(now_ms),
        }
    }
}

//! `activedefrag`: empties the allocator's sparse pages, so that they go back to the system.
//!
//! A pass walks the data once to learn how full each page is, and picks pages to give up. It takes
//! their free blocks out of use, walks again to copy their contents into the other pages' gaps, and
//! then lets them go. So it needs no memory beyond what the process has.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use keyfleet_config::Config;
use keyfleet_engine::data::Memory;
use keyfleet_store::{Keyspace, Relocation};

use crate::allocator::{self, Evacuation, MAX_SMALL_BYTES, PAGE_BYTES};
use crate::process;

/// A page that is this full is not worth emptying.
const FULL_BYTES: usize = PAGE_BYTES / 8 * 7;
const STEPS_PER_CLOCK_READ: usize = 16;
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// After a pass that gained little, since what is left may be waste that no pass can reach.
const LONG_REST: Duration = Duration::from_secs(60);

/// By the size of their blocks and then by number: how many bytes of data each page holds.
type Census = BTreeMap<(usize, usize), usize>;

enum Phase {
    Counting(Relocation, Census),
    Plugging(Evacuation),
    Moving(Relocation, Evacuation),
    Releasing(Evacuation),
}

#[derive(Default)]
pub struct Counters {
    pub moved: u64,
    pub passed: u64,
    pub time: Duration,
}

pub struct Defrag {
    phase: Option<Phase>,
    next_work: Instant,
    /// The share of the executor's time that the running pass takes; 0 without one.
    pub percent: u32,
    waste_at_start: usize,
    /// The waste that the last pass found, and until when no other starts without a gain on it.
    last_pass: Option<(usize, Instant)>,
    pub counters: Counters,
}

impl Defrag {
    pub fn new(now: Instant) -> Self {
        let counters = Counters::default();
        Self { phase: None, next_work: now, percent: 0, waste_at_start: 0, last_pass: None, counters }
    }

    pub fn time_to_next_timer(&self, now: Instant) -> Option<Duration> {
        self.phase.as_ref().map(|_| self.next_work.saturating_duration_since(now))
    }

    /// Call it every turn in which no data is being loaded. It may start a pass.
    pub fn consider(&mut self, config: &Config, memory: &Memory, keyspace: &Keyspace, now: Instant) {
        if self.phase.is_some() || !config.activedefrag || now < self.next_work {
            return;
        }
        self.next_work = now + CHECK_INTERVAL;
        let used = memory.used_bytes();
        let waste = memory.resident_bytes().saturating_sub(used);
        let is_resting = self.last_pass.is_some_and(|(found, until)| now < until && waste.abs_diff(found) < found / 4);
        if let Some(percent) = effort_percent(config, waste, used).filter(|_| !is_resting && !keyspace.has_snapshots())
        {
            tracing::debug!("Starting active defrag: {waste} bytes are wasted");
            self.percent = percent;
            self.waste_at_start = waste;
            self.next_work = now;
            self.phase = Some(Phase::Counting(Relocation::default(), Census::new()));
        }
    }

    /// Call it every turn. Without `is_on`, a running pass winds down.
    pub fn advance(&mut self, is_on: bool, slice: Duration, keyspace: &mut Keyspace, now: Instant) {
        if self.phase.is_none() || now < self.next_work {
            return;
        }
        let started = Instant::now();
        // A snapshot shares large values, and moving their parts would copy them.
        let must_stop = !is_on || keyspace.has_snapshots();
        loop {
            for _ in 0..STEPS_PER_CLOCK_READ {
                self.phase = self.phase.take().and_then(|phase| self.step(phase, keyspace, must_stop));
            }
            if self.phase.is_none() || started.elapsed() >= slice {
                break;
            }
        }
        let spent = started.elapsed();
        self.counters.time += spent;
        self.next_work = started + spent * 100 / self.percent;
        if self.phase.is_none() {
            self.percent = 0;
            self.next_work = started + CHECK_INTERVAL;
            self.last_pass = (!must_stop).then_some((self.waste_at_start, started + LONG_REST));
            _ = process::spawn("purge", allocator::purge);
        }
    }

    fn step(&mut self, phase: Phase, keyspace: &mut Keyspace, must_stop: bool) -> Option<Phase> {
        match phase {
            Phase::Counting(..) if must_stop => None,
            Phase::Plugging(evacuation) | Phase::Moving(_, evacuation) if must_stop => {
                Some(Phase::Releasing(evacuation))
            }
            Phase::Counting(mut walk, mut census) => {
                let goes_on = walk.step(keyspace, &mut |address, bytes| {
                    if bytes <= MAX_SMALL_BYTES {
                        let block_bytes = allocator::block_size(bytes);
                        *census.entry((block_bytes, address / PAGE_BYTES)).or_default() += block_bytes;
                    }
                    false
                });
                Some(if goes_on { Phase::Counting(walk, census) } else { Phase::Plugging(plan(&census)) })
            }
            Phase::Plugging(mut evacuation) => match evacuation.plug() {
                true => Some(Phase::Plugging(evacuation)),
                false => evacuation.is_needed().then(|| Phase::Moving(Relocation::default(), evacuation)),
            },
            Phase::Moving(mut walk, evacuation) => {
                let goes_on = walk.step(keyspace, &mut |address, _| {
                    let moves = evacuation.covers(address);
                    *if moves { &mut self.counters.moved } else { &mut self.counters.passed } += 1;
                    moves
                });
                Some(if goes_on { Phase::Moving(walk, evacuation) } else { Phase::Releasing(evacuation) })
            }
            Phase::Releasing(mut evacuation) => evacuation.release().then_some(Phase::Releasing(evacuation)),
        }
    }
}

/// `None` if there is too little waste to start.
fn effort_percent(config: &Config, waste: usize, used: usize) -> Option<u32> {
    let (lower, upper) = (config.active_defrag_threshold_lower, config.active_defrag_threshold_upper);
    let above = ((waste * 100 / used.max(1)) as u64).checked_sub(lower.into())?;
    let (least, most) = (config.active_defrag_cycle_min, config.active_defrag_cycle_max);
    let span = u64::from(upper.saturating_sub(lower).max(1));
    let extra = u64::from(most.saturating_sub(least)) * above.min(span) / span;
    (waste as u64 >= config.active_defrag_ignore_bytes).then_some(least + extra as u32)
}

fn plan(census: &Census) -> Evacuation {
    let sparse: Vec<_> = census.iter().filter(|(_, bytes)| **bytes < FULL_BYTES).collect();
    let classes = sparse.chunk_by(|((left, _), _), ((right, _), _)| left == right);
    let plans = classes.map(|pages| {
        // The lowest pages stay, so that the rest of the address space empties in whole huge pages.
        let kept = pages.iter().map(|(_, bytes)| **bytes).sum::<usize>().div_ceil(FULL_BYTES);
        (pages[0].0.0, pages[kept..].iter().map(|((_, page), _)| *page).collect())
    });
    Evacuation::new(plans, census.keys().map(|(_, page)| *page))
}

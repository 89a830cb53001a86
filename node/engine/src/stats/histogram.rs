//! A histogram of durations with 16 buckets for each doubling, so it is within about 6%.

const STEP_BITS: u32 = 4;
const MIN_NANOS: u64 = 1000;
const MAX_NANOS: u64 = 1_000_000_000;

#[derive(Clone, Default)]
pub struct Histogram {
    /// As long as the slowest call so far needs.
    counts: Vec<u64>,
}

#[inline]
fn bucket_of(nanos: u64) -> usize {
    let position = |nanos: u64| {
        let shift = nanos.ilog2() - STEP_BITS;
        ((shift as usize) << STEP_BITS) + (nanos >> shift) as usize
    };
    position(nanos.clamp(MIN_NANOS, MAX_NANOS)) - position(MIN_NANOS)
}

impl Histogram {
    #[inline]
    pub fn record(&mut self, nanos: u64) {
        let bucket = bucket_of(nanos);
        if bucket >= self.counts.len() {
            self.counts.resize(bucket + 1, 0);
        }
        self.counts[bucket] += 1;
    }

    pub fn total(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// For each bucket in use: its longest duration in nanoseconds, and the calls up to that.
    pub fn cumulative(&self) -> impl Iterator<Item = (u64, u64)> {
        let ends = std::iter::successors(Some(MIN_NANOS), |&start| {
            Some((start | ((1 << (start.ilog2() - STEP_BITS)) - 1)) + 1)
        });
        let mut calls = 0;
        ends.skip(1).zip(&self.counts).filter(|(_, count)| **count > 0).map(move |(end, count)| {
            calls += count;
            (end - 1, calls)
        })
    }

    pub fn percentile_nanos(&self, percent: f64) -> u64 {
        let wanted = (self.total() as f64 * percent / 100.0).round() as u64;
        self.cumulative().find(|&(_, calls)| calls >= wanted).map_or(0, |(nanos, _)| nanos)
    }
}

#[cfg(test)]
mod tests {
    use super::Histogram;

    #[test]
    fn percentiles_are_a_little_above_the_true_value() {
        let mut histogram = Histogram::default();
        (1..=1000).for_each(|micros| histogram.record(micros * 1000));
        for percent in [1, 50, 99, 100] {
            let (found, exact) = (histogram.percentile_nanos(percent as f64), percent * 10_000);
            assert!((exact..exact + exact / 15).contains(&found), "{percent}: {found}");
        }
    }
}

//! Picking a slot at random in proportion to a weight, so that keys can be sampled evenly however they
//! are spread over slots. A sum for each block of slots keeps a pick short and a change cheap.

const BLOCK_SLOTS: usize = 128;

#[derive(Default)]
pub(crate) struct SlotWeights {
    /// It reaches only as far as the last slot that ever had a weight.
    weights: Vec<u32>,
    block_sums: Vec<u64>,
    total: u64,
}

impl SlotWeights {
    pub fn set(&mut self, slot: usize, weight: usize) {
        let weight = u32::try_from(weight).unwrap_or(u32::MAX);
        if slot >= self.weights.len() {
            if weight == 0 {
                return;
            }
            self.weights.resize(slot + 1, 0);
            self.block_sums.resize(slot / BLOCK_SLOTS + 1, 0);
        }
        let old = std::mem::replace(&mut self.weights[slot], weight);
        for sum in [&mut self.block_sums[slot / BLOCK_SLOTS], &mut self.total] {
            *sum = *sum - u64::from(old) + u64::from(weight);
        }
    }

    /// `None` when every weight is zero.
    pub fn pick(&self, rng: &mut fastrand::Rng) -> Option<usize> {
        if self.total == 0 {
            return None;
        }
        let mut ticket = rng.u64(..self.total);
        let mut is_drawn = |weight: u64| ticket.checked_sub(weight).map(|left| ticket = left).is_none();
        let first = self.block_sums.iter().position(|&sum| is_drawn(sum))? * BLOCK_SLOTS;
        Some(first + self.weights[first..].iter().position(|&weight| is_drawn(weight.into()))?)
    }
}

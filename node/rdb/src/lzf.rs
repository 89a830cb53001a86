//! LZF, the compression of long strings.
//!
//! ```text
//! | 000 | run - 1: 5 bits | bytes |                                      up to 32 literal bytes
//! | length - 2: 3 bits | distance - 1: 13 bits |                         a copy of earlier output
//! | 111 | distance, high 5 bits | length - 9: 8 bits | distance, low 8 bits |      a longer copy
//! ```
//!
//! There is no header or end mark, so the compressed forms of two strings, one after the other, are
//! a compressed form of the two together.

const MAX_RUN: usize = 32;
pub const MAX_DISTANCE: usize = 1 << 13;
const MAX_COPY: usize = 264;
/// Three bytes of input give at most one longest copy.
const MAX_RATIO: usize = MAX_COPY / 3;
const TABLE_BITS: u32 = 13;

/// Appends exactly `len` bytes to the empty `out`, or finds that `input` does not make them.
pub fn decompress(input: &[u8], len: usize, out: &mut Vec<u8>) -> Option<()> {
    if len / MAX_RATIO > input.len() {
        return None;
    }
    out.reserve_exact(len);
    let used = expand(input, len, out)?;
    (used == input.len() && out.len() == len).then_some(())
}

/// Appends what the complete runs and copies at the start of `input` make, and returns how many
/// bytes of it they took. `out` must end with the earlier output, of which the last
/// [`MAX_DISTANCE`] bytes are enough. `None` if the input is damaged or `out` grows beyond `max_len`.
pub fn expand(input: &[u8], max_len: usize, out: &mut Vec<u8>) -> Option<usize> {
    let mut rest = input;
    while let Some(&control) = rest.first() {
        let control = usize::from(control);
        let size = if control < MAX_RUN { control + 2 } else { 2 + usize::from(control >> 5 == 7) };
        let Some(token) = rest.split_off(..size) else { break };
        if control < MAX_RUN {
            out.extend_from_slice(&token[1..]);
        } else {
            let extra = if size == 3 { token[1] } else { 0 };
            let distance = ((control & 0x1f) << 8 | usize::from(token[size - 1])) + 1;
            let start = out.len().checked_sub(distance)?;
            let end = out.len() + (control >> 5) + usize::from(extra) + 2;
            // A copy may overlap its own output, and then repeats it.
            while out.len() < end {
                out.extend_from_within(start..out.len().min(start + end - out.len()));
            }
        }
        if out.len() > max_len {
            return None;
        }
    }
    Some(input.len() - rest.len())
}

/// Keeps its table between strings, since clearing it would cost more than a short string does.
#[derive(Default)]
pub struct Compressor {
    /// Where three bytes with this hash were last seen. Stale positions only fail to match.
    recent: Vec<u32>,
    out: Vec<u8>,
}

impl Compressor {
    /// Forgets earlier strings, so that the same strings from here on give the same output.
    pub fn reset(&mut self) {
        self.recent.clear();
    }

    /// The compressed form, if it takes at most `max_len` bytes.
    pub fn compress(&mut self, input: &[u8], max_len: usize) -> Option<&[u8]> {
        u32::try_from(input.len()).ok()?;
        self.recent.resize(1 << TABLE_BITS, 0);
        self.out.clear();
        let (mut at, mut literal_start) = (0, 0);
        while let Some(&[a, b, c]) = input.get(at..at + 3) {
            let hash = u32::from_le_bytes([a, b, c, 0]).wrapping_mul(0x9e37_79b1) >> (32 - TABLE_BITS);
            let earlier = std::mem::replace(&mut self.recent[hash as usize], at as u32) as usize;
            if earlier >= at || at - earlier > MAX_DISTANCE || input[earlier..earlier + 3] != [a, b, c] {
                // The longer nothing has matched, the less likely it is that something will.
                at += 1 + ((at - literal_start) >> 6).min(16);
                continue;
            }
            let pairs = input[at..].iter().zip(&input[earlier..]).take(MAX_COPY);
            let len = pairs.take_while(|(new, old)| new == old).count();
            self.push_literals(&input[literal_start..at]);
            self.push_copy(at - earlier - 1, len - 2);
            at += len;
            literal_start = at;
        }
        if self.out.len() + input.len() - literal_start > max_len {
            return None;
        }
        self.push_literals(&input[literal_start..]);
        (self.out.len() <= max_len).then_some(&self.out)
    }

    fn push_literals(&mut self, literals: &[u8]) {
        for run in literals.chunks(MAX_RUN) {
            self.out.push(run.len() as u8 - 1);
            self.out.extend_from_slice(run);
        }
    }

    fn push_copy(&mut self, distance: usize, len: usize) {
        self.out.push((len.min(7) << 5 | distance >> 8) as u8);
        if len >= 7 {
            self.out.push((len - 7) as u8);
        }
        self.out.push(distance as u8);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_compressed_comes_back_and_only_at_its_own_length() {
        let (mut rng, mut compressor) = (fastrand::Rng::with_seed(1), Compressor::default());
        for _ in 0..200 {
            let (len, alphabet) = (rng.usize(1..20_000), rng.u8(0..4).pow(4));
            let input: Vec<u8> = (0..len).map(|_| rng.u8(..=alphabet)).collect();
            let packed = compressor.compress(&input, usize::MAX).unwrap();
            let mut out = Vec::new();
            assert_eq!(decompress(packed, len, &mut out), Some(()));
            assert_eq!(out, input);
            assert_eq!(decompress(packed, len - 1, &mut Vec::new()), None);
            assert_eq!(decompress(packed, len + 1, &mut Vec::new()), None);
        }
    }

    #[test]
    fn a_length_that_the_input_cannot_reach_allocates_nothing() {
        let mut out = Vec::new();
        assert_eq!(decompress(&[0, b'a'], 1 << 40, &mut out), None);
        assert_eq!(out.capacity(), 0);
    }
}

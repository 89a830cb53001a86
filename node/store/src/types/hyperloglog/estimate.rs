//! Otmar Ertl's improved estimator, which needs no table of corrections at either end of its range.

use super::{INDEX_BITS, REGISTER_COUNT, Registers};

/// The value of a register whose element's hash had no set bit left.
const SATURATED: usize = 65 - INDEX_BITS as usize;

/// About how many distinct elements raised these registers.
pub fn estimate(registers: &Registers) -> u64 {
    let mut counts = [0_u32; 64];
    registers.iter().for_each(|&value| counts[usize::from(value & 63)] += 1);
    let (counts, total) = (counts.map(f64::from), REGISTER_COUNT as f64);
    let top = total * tau((total - counts[SATURATED]) / total);
    let middle = counts[1..SATURATED].iter().rev().fold(top, |sum, count| (sum + count) / 2.0);
    let alpha = 0.5 / std::f64::consts::LN_2;
    (alpha * total * total / (middle + total * sigma(counts[0] / total))).round() as i64 as u64
}

/// x + the sum over k ≥ 1 of x^(2^k) · 2^(k-1)
fn sigma(x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let terms = std::iter::successors(Some((x * x, 1.0)), |(power, weight)| Some((power * power, weight * 2.0)));
    converge(x, terms.map(|(power, weight)| power * weight))
}

/// (1 - x - the sum over k ≥ 1 of (1 - x^(2^-k))² · 2^-k) / 3
fn tau(x: f64) -> f64 {
    if x == 0.0 || x == 1.0 {
        return 0.0;
    }
    let terms = std::iter::successors(Some((x.sqrt(), 0.5)), |(root, weight)| Some((root.sqrt(), weight / 2.0)));
    converge(1.0 - x, terms.map(|(root, weight)| -(1.0 - root).powi(2) * weight)) / 3.0
}

/// Adds terms until one changes nothing.
fn converge(mut sum: f64, terms: impl Iterator<Item = f64>) -> f64 {
    for term in terms {
        if sum + term == sum {
            break;
        }
        sum += term;
    }
    sum
}

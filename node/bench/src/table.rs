//! The results, printed a row at a time. Keyfleet's figure comes first in each.

use crate::contender::Contender;

/// One stall of the machine would decide a single run.
pub const ROUNDS: u64 = 5;

#[derive(Clone, Copy, PartialEq)]
pub enum Better {
    Higher,
    Lower,
}

pub struct Table {
    names: Vec<String>,
    only: String,
    /// Names and ratios.
    pub charted: Vec<(String, f64)>,
}

impl Table {
    pub fn new(contenders: &[Contender], only: String) -> Self {
        Self { names: contenders.iter().map(|contender| contender.name.clone()).collect(), only, charted: Vec::new() }
    }

    pub fn wants(&self, name: &str) -> bool {
        name.contains(&self.only)
    }

    pub fn heading(&self, title: &str) {
        println!("\n| {title} | {} | Ratio |\n|---|{}", self.names.join(" | "), "--:|".repeat(self.names.len() + 1));
    }

    /// Returns how many times better Keyfleet is than the best peer.
    pub fn row(&self, name: &str, better: Better, figures: &[f64]) -> f64 {
        let ratio = ratio(better, figures);
        let cells: Vec<_> = figures.iter().map(|&figure| rounded(figure)).collect();
        let shown_ratio = if ratio.is_finite() { format!("{ratio:.2}") } else { "-".into() };
        println!("| {name} | {} | {shown_ratio} |", cells.join(" | "));
        ratio
    }

    pub fn ratio_row(&self, name: &str, ratio: f64) {
        println!("| {name} |{} {ratio:.2} |", " |".repeat(self.names.len()));
    }
}

fn ratio(better: Better, figures: &[f64]) -> f64 {
    let against = |&peer: &f64| if better == Better::Higher { figures[0] / peer } else { peer / figures[0] };
    figures[1..].iter().map(against).fold(f64::INFINITY, f64::min)
}

/// NaN stands for a figure that a server cannot give.
fn rounded(figure: f64) -> String {
    if figure.is_nan() {
        return "-".into();
    }
    let decimals = usize::from(figure < 100.0) + usize::from(figure < 10.0);
    format!("{figure:.decimals$}")
}

/// Measures each subject in turn, round after round so that a slow minute hurts all alike, and
/// returns each one's median.
pub fn medians<T>(subjects: &[T], measure: impl FnMut(&T, u64) -> f64) -> Vec<f64> {
    medians_of(ROUNDS, subjects, measure)
}

pub fn medians_of<T>(round_count: u64, subjects: &[T], mut measure: impl FnMut(&T, u64) -> f64) -> Vec<f64> {
    let mut rounds = vec![Vec::new(); subjects.len()];
    for round in 0..round_count {
        subjects.iter().zip(&mut rounds).for_each(|(subject, figures)| figures.push(measure(subject, round)));
    }
    rounds.into_iter().map(median).collect()
}

pub fn median(mut figures: Vec<f64>) -> f64 {
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

#[cfg(test)]
mod tests {
    use super::{Better, ratio};

    #[test]
    fn a_ratio_is_against_the_best_peer_and_below_one_for_a_loss() {
        assert_eq!(ratio(Better::Higher, &[8.0, 2.0, 4.0]), 2.0);
        assert_eq!(ratio(Better::Lower, &[8.0, 2.0, 4.0]), 0.25);
    }
}

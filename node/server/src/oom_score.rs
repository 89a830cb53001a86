//! `oom-score-adj`: telling the kernel which of a machine's processes to kill first.

use std::io;

use keyfleet_config::{Config, OomAdjustment};

const PATH: &str = "/proc/self/oom_score_adj";

#[derive(Default)]
pub struct OomScore {
    /// While the node sets the score: the one that it found, and the last that it asked for.
    scores: Option<(i32, i32)>,
}

impl OomScore {
    /// Follows the directives and the node's role. It writes only when the score should change.
    pub fn update(&mut self, config: &Config, is_replica: bool) -> io::Result<()> {
        let (found, last) = match (self.scores, config.oom_score_adj) {
            (None, OomAdjustment::No) => return Ok(()),
            (Some(scores), _) => scores,
            (None, _) => {
                let found = std::fs::read_to_string(PATH)?.trim().parse().map_err(io::Error::other)?;
                (found, found)
            }
        };
        let value = config.oom_score_adj_values[usize::from(is_replica)];
        let wanted = match config.oom_score_adj {
            OomAdjustment::No => found,
            OomAdjustment::Yes | OomAdjustment::Relative => (found + value).clamp(-1000, 1000),
            OomAdjustment::Absolute => value.clamp(-1000, 1000),
        };
        self.scores = (config.oom_score_adj != OomAdjustment::No).then_some((found, wanted));
        if wanted == last { Ok(()) } else { std::fs::write(PATH, wanted.to_string()) }
    }
}

//! `oom-score-adj`: telling the kernel which of a machine's processes to kill first.

use std::io;

use keyfleet_config::OomAdjustment;
use keyfleet_engine::Engine;

const PATH: &str = "/proc/self/oom_score_adj";

#[derive(Default)]
pub struct OomScore {
    /// While the node sets the score: the one that it found, and the last that it asked for.
    scores: Option<(i32, i32)>,
}

impl OomScore {
    /// Follows the directives and the node's role. It writes only when the score should change.
    pub fn update(&mut self, engine: &Engine) -> io::Result<()> {
        let (found, last) = match (self.scores, engine.config.oom_score_adj) {
            (None, OomAdjustment::No) => return Ok(()),
            (Some(scores), _) => scores,
            (None, _) => {
                let found = std::fs::read_to_string(PATH)?.trim().parse().map_err(io::Error::other)?;
                (found, found)
            }
        };
        let value = engine.config.oom_score_adj_values[usize::from(engine.conditions.is_replica())];
        let wanted = match engine.config.oom_score_adj {
            OomAdjustment::No => found,
            OomAdjustment::Yes | OomAdjustment::Relative => (found + value).clamp(-1000, 1000),
            OomAdjustment::Absolute => value.clamp(-1000, 1000),
        };
        self.scores = (engine.config.oom_score_adj != OomAdjustment::No).then_some((found, wanted));
        if wanted == last { Ok(()) } else { std::fs::write(PATH, wanted.to_string()) }
    }
}

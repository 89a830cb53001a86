//! The figures of one moment, as the executor has copied them out.

use std::time::Instant;

use keyfleet_engine::stats::CommandStats;

use super::page::{Kind, Sample};

pub struct Reading {
    pub taken: Instant,
    /// The text of INFO and CLUSTER INFO, less what `commands` has.
    pub info: String,
    pub commands: Vec<(&'static str, CommandStats)>,
    pub percentiles: Vec<f64>,
    pub databases: usize,
    pub samples: Vec<Sample>,
}

impl Sample {
    pub fn new(name: &'static str, kind: Kind, help: &'static str, value: f64) -> Self {
        Self { name, kind, help, labels: Vec::new(), value }
    }

    pub fn with(mut self, label: &'static str, text: &'static str) -> Self {
        self.labels.push((label, text));
        self
    }
}

//! Whole nodes on a simulated network, clock and disk.

pub mod world;

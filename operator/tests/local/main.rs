//! `keyfleet-operator local` with real nodes: what it forms, heals, changes and refuses.

mod changing;
mod harness;
mod healing;
mod running;
mod scaling;
mod writer;

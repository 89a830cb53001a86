//! `keyfleet-operator local` with real nodes: what it forms, heals, changes and refuses.

mod access;
mod changing;
mod client;
mod damage;
mod harness;
mod healing;
mod pass;
mod running;
mod scaling;
mod sentinel_changing;
mod sentinel_healing;
mod transfer;
mod upgrade;
mod writer;

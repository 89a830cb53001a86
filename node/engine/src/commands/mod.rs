//! The handlers, by family. Each file starts with its rows of the command table.

mod connection;
mod databases;
pub mod keys;
mod pubsub;
pub mod scan;
mod string;
mod transaction;

use crate::table::Spec;

pub(crate) fn all() -> Vec<Spec> {
    let mut all = Vec::new();
    all.extend(connection::commands());
    all.extend(databases::commands());
    all.extend(keys::commands());
    all.extend(pubsub::commands());
    all.extend(string::commands());
    all.extend(transaction::commands());
    all
}

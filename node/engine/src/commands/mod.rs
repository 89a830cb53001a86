//! The handlers, by family. Each file starts with its rows of the command table.

mod collection;
mod connection;
mod hash;
mod list;
mod sampling;
mod set;
mod sorted_set;
mod stream;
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
    all.extend(hash::commands());
    all.extend(keys::commands());
    all.extend(list::commands());
    all.extend(pubsub::commands());
    all.extend(set::commands());
    all.extend(sorted_set::commands());
    all.extend(stream::commands());
    all.extend(string::commands());
    all.extend(transaction::commands());
    all
}

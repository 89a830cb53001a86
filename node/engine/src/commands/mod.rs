//! The handlers, by family. Each file starts with its rows of the command table.

mod acl;
mod bitmap;
mod call_log;
pub mod client;
mod collection;
mod command;
mod connection;
mod databases;
mod diagnostics;
mod geo;
mod hash;
mod hyperloglog;
pub mod keys;
mod latency;
mod list;
mod pubsub;
mod sampling;
pub mod scan;
mod scripting;
mod set;
mod sort;
mod sorted_set;
mod stream;
mod string;
mod transaction;

use crate::table::Spec;

/// Keeps the few that a sentinel has too.
pub(crate) fn keep_for_sentinel(specs: &mut Vec<Spec>) {
    const NAMES: &str = "acl auth client command hello ping psubscribe punsubscribe quit reset subscribe unsubscribe";
    specs.retain(|spec| NAMES.split(' ').any(|name| name == spec.name));
    for spec in specs {
        spec.subcommands.retain(|child| !["no-touch", "import-source"].contains(&child.name));
    }
}

pub(crate) fn all() -> Vec<Spec> {
    let mut all = Vec::new();
    all.extend(bitmap::commands());
    all.extend(acl::commands());
    all.extend(call_log::commands());
    all.extend(client::commands());
    all.extend(command::commands());
    all.extend(connection::commands());
    all.extend(diagnostics::commands());
    all.extend(latency::commands());
    all.extend(databases::commands());
    all.extend(geo::commands());
    all.extend(hash::commands());
    all.extend(hyperloglog::commands());
    all.extend(keys::commands());
    all.extend(list::commands());
    all.extend(pubsub::commands());
    all.extend(scripting::commands());
    all.extend(set::commands());
    all.extend(sort::commands());
    all.extend(sorted_set::commands());
    all.extend(stream::commands());
    all.extend(string::commands());
    all.extend(transaction::commands());
    all
}

//! keyfleet-node: the engine, with sockets, files and peers around it.
//!
//! A module uses only those that stand before it in this table.
//!
//! | Modules | Job |
//! |---|---|
//! | `allocator`, `process`, `logging`, `oom_score` | The process |
//! | `os` | The platform's clock, threads, files and sockets, on Linux |
//! | `tls`, `stream`, `dialer`, `outbound`, `resolver` | Certificates, links with or without them, and DNS |
//! | `net`, `client_addresses` | The clients' sockets, and the addresses that they are told |
//! | `metrics`, `http`, `vitals` | Probes and Prometheus metrics, on a thread of their own, and rates for INFO |
//! | `replication`, `cluster`, `sentinel` | Each protocol's sockets, files, threads and commands |
//! | `migrate`, `defrag` | MIGRATE, and `activedefrag` |
//! | `data_path`, `shutdown`, `node` | The parts together |
//! | `admin` | INFO, CONFIG, DEBUG, MEMORY, and the commands that write files |
//! | `event_loop` | One thread that reads, runs and answers every client |
//! | `start`, `check`, `create_cluster` | From the command line to a node, or to one of its tools |

mod admin;
mod allocator;
mod check;
mod client_addresses;
mod cluster;
mod create_cluster;
mod data_path;
mod defrag;
mod dialer;
mod event_loop;
mod http;
mod logging;
mod metrics;
mod migrate;
mod net;
mod node;
mod oom_score;
mod os;
mod outbound;
mod process;
mod replication;
mod resolver;
mod sentinel;
mod shutdown;
mod start;
mod stream;
mod tls;
mod vitals;

use std::process::ExitCode;

pub use allocator::Allocator;
pub use start::serve;

const VERSION: &str = env!("CARGO_PKG_VERSION");

const USAGE: &str = "\
Usage: keyfleet-node [file.conf] [-] [--directive value ...] [--sentinel]
       keyfleet-node check-rdb FILE
       keyfleet-node check-aof [--fix | --truncate-to-timestamp SECONDS] MANIFEST-OR-FILE
       keyfleet-node create-cluster [--replicas COUNT] HOST:PORT ...
       keyfleet-node --version | --help

A Redis-compatible server. It takes the arguments of redis-server; `-` reads config from standard input.

  keyfleet-node --port 7000 --dir /data
  keyfleet-node redis.conf --replicaof 127.0.0.1 6379
  keyfleet-node --cluster-enabled yes
  keyfleet-node sentinel.conf --sentinel

The directives are listed in docs/directives.md.";

fn report(outcome: anyhow::Result<()>) -> ExitCode {
    outcome.inspect_err(|error| println!("{error:#}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

/// The program. Its global allocator must be [`Allocator`].
pub fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args_os().skip(1).collect();
    let own_name = std::env::args_os().next().unwrap_or_default().to_string_lossy().into_owned();
    match arguments.first().and_then(|first| first.to_str()) {
        _ if own_name.ends_with("-check-rdb") => return report(check::rdb(&arguments)),
        _ if own_name.ends_with("-check-aof") => return report(check::aof(&arguments)),
        Some("check-rdb") => return report(check::rdb(&arguments[1..])),
        Some("check-aof") => return report(check::aof(&arguments[1..])),
        Some("create-cluster") => return report(create_cluster::run(&arguments[1..])),
        Some("-h" | "--help") => println!("{USAGE}"),
        Some("-v" | "--version") => {
            println!("Keyfleet node v={VERSION} redis_version={}", keyfleet_engine::REDIS_VERSION)
        }
        _ if own_name.ends_with("-sentinel") => return start::run(&[vec!["--sentinel".into()], arguments].concat()),
        _ => return start::run(&arguments),
    }
    ExitCode::SUCCESS
}

//! `kubectl keyfleet`. It reaches Kubernetes only by running kubectl, so every kind of kubeconfig and
//! login works as it does there, and it reaches nodes through `kubectl port-forward`.
//!
//! | Modules | Job |
//! |---|---|
//! | `arguments`, [`complete`] | The command line, and its completion |
//! | `kubectl`, `resource` | Running kubectl, and what it says of a resource and its pods |
//! | `connection` | A logged-in connection to a node |
//! | `status`, `cli`, `keys`, `failover`, `request` | The commands |
//! | `text` | Tables and figures |

mod arguments;
mod cli;
pub mod complete;
mod connection;
mod failover;
mod keys;
mod kubectl;
mod request;
mod resource;
mod status;
mod text;

use std::io;
use std::process::ExitCode;

use arguments::Command;
use clap::FromArgMatches;
use kubectl::Kubectl;
use resource::Resource;

pub fn main() -> ExitCode {
    let matches = arguments::grammar().get_matches();
    let command = Command::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    match run(command, &Kubectl::new(arguments::for_kubectl(&matches))) {
        Ok(code) => code,
        Err(error) if error.is::<text::OutputClosed>() => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command, kubectl: &Kubectl) -> anyhow::Result<ExitCode> {
    let find = |name: &Option<String>| Resource::find(kubectl, name.as_deref());
    match command {
        Command::Status(options) => status::run(kubectl, &options)?,
        Command::Cli(options) => return cli::run(&find(&options.name)?, &options),
        Command::Keys(options) => keys::run(&find(&options.name)?, &options)?,
        Command::Failover(options) => failover::run(&find(&options.name)?, &options)?,
        Command::Restart(options) => request::restart(&find(&options.name)?, &options)?,
        Command::Backup(options) => request::backup(&find(&options.name)?, &options)?,
    }
    Ok(ExitCode::SUCCESS)
}

/// How many pods are worked on at once. Each costs a kubectl process.
const MAX_PARALLEL: usize = 16;

/// Does `work` on each item, several at once, and keeps their order.
fn in_parallel<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let run = |batch: &[T]| {
        std::thread::scope(|scope| {
            let threads: Vec<_> = batch.iter().map(|item| scope.spawn(|| work(item))).collect();
            threads.into_iter().map(|thread| thread.join().expect("no work panics")).collect::<Vec<_>>()
        })
    };
    items.chunks(MAX_PARALLEL).flat_map(run).collect()
}

fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut)
}

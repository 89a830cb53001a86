use std::process::ExitCode;

use clap::{Parser, Subcommand};
use keyfleet_operator::{kubernetes, local, mover};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// Runs Redis-compatible data stores from RedisCluster and RedisSentinel resources.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,

    /// error, warn, info or debug
    #[arg(long, global = true, default_value = "info", value_name = "LEVEL")]
    log_level: Level,
}

#[derive(Subcommand)]
enum Command {
    /// Manage every resource in a Kubernetes cluster
    Run(kubernetes::Options),
    /// Run the resource in FILE as processes on this machine, and follow edits to it
    Local(local::Options),
    /// Do one backup, restore or import, in a pod that the operator has made
    #[command(hide = true)]
    Move(mover::Options),
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let Arguments { command, log_level } = Arguments::parse();
    // Libraries stay at warnings, since their debug output can hold the contents of Secrets.
    let filter = Targets::new().with_default(log_level.min(Level::WARN)).with_target("keyfleet_operator", log_level);
    let format = tracing_subscriber::fmt::layer().with_target(false);
    let outcome: anyhow::Result<()> = match command {
        Command::Run(options) => {
            tracing_subscriber::registry().with(filter).with(format).init();
            kubernetes::run(options).await.map_err(Into::into)
        }
        Command::Move(options) => {
            tracing_subscriber::registry().with(filter).with(format).init();
            mover::run(options).await.map_err(Into::into)
        }
        Command::Local(options) => {
            tracing_subscriber::registry().with(filter).with(format.without_time().with_level(false)).init();
            local::run(options).await.map_err(Into::into)
        }
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("keyfleet-operator: {error:#}");
            ExitCode::FAILURE
        }
    }
}

//! From the command line to a running node.

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Context;
use keyfleet_config::{Config, Startup};
use keyfleet_engine::{Engine, Setup};

use crate::node::{self, Node};
use crate::{VERSION, allocator, event_loop, logging, process};

pub fn run(arguments: &[OsString]) -> ExitCode {
    process::keep_early_signals();
    allocator::mark_executor();
    let (mut engine, startup) = match configure(arguments) {
        Ok(Some(configured)) => configured,
        Ok(None) => return ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("*** FATAL CONFIG FILE ERROR (Keyfleet {VERSION}) ***\n{error:#}");
            return ExitCode::FAILURE;
        }
    };
    tracing::info!("Keyfleet {VERSION} is starting, PID: {}", std::process::id());
    let outcome = Node::start(&mut engine, startup).and_then(|mut node| {
        let outcome = event_loop::run(&mut node, &mut engine);
        node.remove_files(&engine.config);
        outcome
    });
    match &outcome {
        Ok(()) => tracing::warn!("Keyfleet is now ready to exit, bye bye..."),
        Err(error) => tracing::error!("{error:#}"),
    }
    logging::flush();
    // Freeing the data key by key would only delay the exit.
    std::mem::forget(engine);
    if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// `None` in the process that has started a daemon.
fn configure(arguments: &[OsString]) -> anyhow::Result<Option<(Engine, Startup)>> {
    let mut startup = keyfleet_config::load(arguments)?;
    let mut config = std::mem::take(&mut startup.config);
    if config.is_sentinel {
        crate::sentinel::check(&mut config)?;
    }
    anyhow::ensure!(
        !config.cluster_enabled || config.replicaof.is_none(),
        "replicaof directive not allowed in cluster mode"
    );
    let slot_of = config.cluster_enabled.then_some(keyfleet_cluster::key_slot as _);
    let commands = node::commands(&config);
    let mut engine = Engine::new(Setup { config, commands, slot_of, used_memory: allocator::used_bytes });
    for (place, old, new) in &startup.renames {
        engine.table.rename(old, new).map_err(|cause| anyhow::anyhow!("{place}: {cause}"))?;
    }
    if engine.config.daemonize && !process::daemonize().context("daemonize")? {
        return Ok(None);
    }
    enter_dir(&mut engine.config).with_context(|| format!("dir {}", engine.config.dir.display()))?;
    crate::admin::users::load_at_start(&mut engine, &startup.users)?;
    logging::start(&engine.config.logfile).with_context(|| format!("logfile {}", engine.config.logfile.display()))?;
    logging::set_level(engine.config.loglevel);
    Ok(Some((engine, startup)))
}

/// Makes `dir` the working directory, and its path absolute.
pub fn enter_dir(config: &mut Config) -> std::io::Result<()> {
    std::env::set_current_dir(&config.dir)?;
    config.dir = std::env::current_dir()?;
    Ok(())
}

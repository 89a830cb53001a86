//! From the command line to a running node.

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Context;
use keyfleet_config::{Config, Startup};
use keyfleet_engine::table::Spec;
use keyfleet_engine::{Engine, HostHandlers, Setup};
use keyfleet_platform::Platform;

use crate::node::Node;
use crate::{
    VERSION, admin, allocator, cluster, event_loop, logging, migrate, os, process, replication, sentinel, shutdown,
};

/// A node that has read its config, and has not opened anything yet.
struct Configured {
    engine: Engine,
    handlers: HostHandlers<Node>,
    startup: Startup,
}

/// Runs a node as this process.
pub fn run(arguments: &[OsString]) -> ExitCode {
    os::keep_early_signals();
    allocator::mark_executor();
    let platform = os::platform();
    let Configured { mut engine, handlers, startup } = match prepare_process(&platform, arguments) {
        Ok(Some(configured)) => configured,
        Ok(None) => return ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("*** FATAL CONFIG FILE ERROR (Keyfleet {VERSION}) ***\n{error:#}");
            return ExitCode::FAILURE;
        }
    };
    let outcome = run_node(platform, &mut engine, handlers, startup);
    match &outcome {
        Ok(()) => tracing::warn!("Keyfleet is now ready to exit, bye bye..."),
        Err(error) => tracing::error!("{error:#}"),
    }
    logging::flush();
    // Freeing the data key by key would only delay the exit.
    std::mem::forget(engine);
    if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// Runs a node on any platform until it exits. It takes the program's arguments, and logs through `tracing`.
pub fn serve(platform: Platform, arguments: &[OsString]) -> anyhow::Result<()> {
    let mut configured = configure(&platform, arguments)?;
    enter(&platform, &mut configured)?;
    let Configured { mut engine, handlers, startup } = configured;
    run_node(platform, &mut engine, handlers, startup)
}

fn run_node(
    platform: Platform,
    engine: &mut Engine,
    handlers: HostHandlers<Node>,
    startup: Startup,
) -> anyhow::Result<()> {
    tracing::info!("Keyfleet {VERSION} is starting, PID: {}", platform.process.id());
    let mut node = Node::start(platform, engine, handlers, startup)?;
    let outcome = event_loop::run(&mut node, engine);
    node.remove_files(engine.config());
    outcome
}

/// `None` in the process that has started a daemon.
fn prepare_process(platform: &Platform, arguments: &[OsString]) -> anyhow::Result<Option<Configured>> {
    let mut configured = configure(platform, arguments)?;
    if configured.engine.config().daemonize && !process::daemonize().context("daemonize")? {
        return Ok(None);
    }
    enter(platform, &mut configured)?;
    let config = configured.engine.config();
    logging::start(&config.logfile).with_context(|| format!("logfile {}", config.logfile.display()))?;
    logging::set_level(config.loglevel);
    Ok(Some(configured))
}

fn configure(platform: &Platform, arguments: &[OsString]) -> anyhow::Result<Configured> {
    let mut startup = keyfleet_config::load(arguments)?;
    let mut config = std::mem::take(&mut startup.config);
    if config.is_sentinel {
        sentinel::check(&mut config)?;
    }
    anyhow::ensure!(
        !config.cluster_enabled || config.replicaof.is_none(),
        "replicaof directive not allowed in cluster mode"
    );
    let mut handlers = HostHandlers::default();
    let mut engine = Engine::new(Setup {
        commands: commands(&config, &mut handlers),
        modules: keyfleet_modules::all(),
        slot_of: config.cluster_enabled.then_some(keyfleet_cluster::key_slot as _),
        config,
        clock: platform.clock.clone(),
        threads: platform.threads.clone(),
        process: platform.process.clone(),
    });
    for (place, old, new) in &startup.renames {
        engine.rename_command(old, new).map_err(|cause| anyhow::anyhow!("{place}: {cause}"))?;
    }
    Ok(Configured { engine, handlers, startup })
}

/// The server's rows of the command table.
fn commands(config: &Config, handlers: &mut HostHandlers<Node>) -> Vec<Spec> {
    let mut all = admin::commands(handlers);
    all.extend(cluster::commands(handlers));
    all.push(migrate::command(handlers, |engine, node, call| node.migrations.start(engine, call)));
    all.extend(replication::commands(handlers));
    all.extend(shutdown::command(handlers, |engine, node, call| {
        let (shutdown, mut data_path) = node.shutdown_and_data_path();
        shutdown.command(engine, &mut data_path, call)
    }));
    if config.is_sentinel {
        all.retain(|spec| ["acl", "info", "shutdown"].contains(&spec.name));
        all.extend(sentinel::commands(handlers));
    }
    all
}

/// Makes `dir` the working directory, and loads the users, whose file may be named relative to it.
fn enter(platform: &Platform, Configured { engine, startup, .. }: &mut Configured) -> anyhow::Result<()> {
    let dir = &engine.config().dir;
    let dir = platform.files.enter(dir).with_context(|| format!("dir {}", dir.display()))?;
    engine.edit_config(|config| config.dir = dir);
    admin::users::load_at_start(engine, &platform.files, &startup.users)
}

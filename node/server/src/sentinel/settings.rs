//! What holds for the whole sentinel: its directives, SENTINEL CONFIG and SENTINEL DEBUG.

use keyfleet_config::{Config, Directive};
use keyfleet_engine::glob;
use keyfleet_engine::prelude::*;
use keyfleet_sentinel::{CrashPoints, Host, Sentinel, Settings};

use super::Monitor;

/// The one directive that SENTINEL CONFIG GET shows.
const LOG_LEVEL: &str = "loglevel";
/// Those that SENTINEL CONFIG SET reaches.
const DIRECTIVES: [&str; 3] = [LOG_LEVEL, "client-addresses", "client-addresses-except"];

/// Refuses the directives that would make a sentinel something else.
pub fn check(config: &mut Config) -> anyhow::Result<()> {
    anyhow::ensure!(!config.cluster_enabled, "cluster-enabled is not allowed in sentinel mode");
    anyhow::ensure!(config.replicaof.is_none(), "replicaof is not allowed in sentinel mode");
    // Files that are shared with servers have it, and there is no data to keep.
    config.appendonly = false;
    Ok(())
}

pub fn host(config: &Config) -> Host {
    Host {
        port: if config.tls_replication && config.tls_port != 0 { config.tls_port } else { config.port },
        password: config.requirepass.clone(),
        server_login: (config.masteruser.clone(), config.masterauth.clone()),
        fast_failover: config.fast_failover,
        safe_restart: config.safe_restart,
        deployment_id: config.deployment_id.clone(),
    }
}

/// Takes up a password that has changed in its file.
pub fn follow_config(sentinel: &mut Sentinel, config: &Config) {
    let host = host(config);
    if host != sentinel.settings().host {
        sentinel.configure(Settings { host, ..sentinel.settings().clone() });
    }
}

fn log_level() -> &'static Directive {
    Directive::find(LOG_LEVEL.as_bytes()).expect("it is a directive")
}

pub fn get(config: &Config, monitor: &Monitor, Call { args, reply, .. }: Call) -> Outcome {
    let mut found = Vec::new();
    for pattern in &args[3..] {
        for name in Settings::NAMES.into_iter().chain([LOG_LEVEL]) {
            if glob::matches_ignoring_case(pattern, name.as_bytes()) && !found.contains(&name) {
                found.push(name);
            }
        }
    }
    reply.map(found.len());
    for name in found {
        reply.field(name).bulk(monitor.sentinel.settings().get(name).unwrap_or_else(|| log_level().get(config)));
    }
    Ok(())
}

/// Returns the directives as they should be from now on.
pub fn set(mut config: Config, monitor: &mut Monitor, pairs: Args) -> Outcome<Config> {
    let mut settings = monitor.sentinel.settings().clone();
    let mut seen = Vec::new();
    for pair in pairs.chunks(2) {
        let name = args::shown(pair[0]).to_lowercase();
        let directive = Directive::find(name.as_bytes()).filter(|_| DIRECTIVES.contains(&name.as_str()));
        if directive.is_none() && !Settings::NAMES.contains(&name.as_str()) {
            return Err(error!("ERR Invalid argument '{name}' to SENTINEL CONFIG SET"));
        }
        if seen.contains(&name) {
            return Err(error!("ERR Duplicate argument '{name}' to SENTINEL CONFIG SET"));
        }
        let value = pair.get(1).ok_or_else(|| error!("ERR Missing argument '{name}' value"))?;
        let done = directive.map_or_else(|| settings.set(&name, value), |it| it.set(&mut config, value).ok());
        done.ok_or_else(|| error!("ERR Invalid value '{}' to SENTINEL CONFIG SET '{name}'", args::shown(value)))?;
        seen.push(name);
    }
    crate::logging::set_level(config.loglevel);
    monitor.sentinel.configure(settings);
    monitor.sentinel.request_save();
    Ok(config)
}

pub fn debug(monitor: &mut Monitor, Call { args, reply, .. }: Call) -> Outcome {
    let mut settings = monitor.sentinel.settings().clone();
    if args.len() == 2 {
        let periods = settings.periods.list();
        reply.map(periods.len());
        periods.into_iter().for_each(|(name, ms)| reply.field(&name.to_uppercase()).bulk_integer(ms));
        return Ok(());
    }
    for pair in args[2..].chunks(2) {
        let name = args::shown(pair[0]).to_lowercase();
        let unknown = || error!("ERR Unknown option or number of arguments for SENTINEL DEBUG '{name}'");
        let value = pair.get(1).ok_or_else(unknown)?;
        let ms = args::integer_in(value, 1..=i64::MAX)
            .map_err(|_| error!("ERR Invalid argument '{}' for SENTINEL DEBUG '{name}'", args::shown(value)))?;
        settings.periods.set(&name, ms as u64).then_some(()).ok_or_else(unknown)?;
    }
    monitor.sentinel.configure(settings);
    reply.ok();
    Ok(())
}

pub fn simulate_failure(monitor: &mut Monitor, Call { args, reply, .. }: Call) -> Outcome {
    let mut crash_points = CrashPoints::default();
    for word in &args[2..] {
        match &word.to_ascii_lowercase()[..] {
            b"crash-after-election" => crash_points.after_election = true,
            b"crash-after-promotion" => crash_points.after_promotion = true,
            b"help" => {
                reply.bulks(["crash-after-election", "crash-after-promotion"]);
                return Ok(());
            }
            _ => return Err(Error::new("ERR Unknown failure simulation specified")),
        }
    }
    monitor.sentinel.configure(Settings { crash_points, ..monitor.sentinel.settings().clone() });
    reply.ok();
    Ok(())
}

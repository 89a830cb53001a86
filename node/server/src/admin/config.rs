//! CONFIG.

use std::collections::BTreeMap;

use keyfleet_config::{Config, Directive, Traits};
use keyfleet_disk::AtomicFile;
use keyfleet_engine::glob;
use keyfleet_engine::prelude::*;

use crate::node::Node;
use crate::{cluster, logging, process, tls};

pub fn command(handlers: &mut HostHandlers<Node>) -> Spec {
    let flags = ADMIN | NOSCRIPT | LOADING | STALE;
    Spec::container(
        "config",
        "Reads and changes directives.",
        [
            Spec::engine("get", -3, flags, get)
                .doc("parameter [parameter ...]", "Returns the directives that match patterns."),
            handlers
                .spec("set", -4, flags, set)
                .tips(tips::ALL_NODES_SUCCEED)
                .doc("parameter value [parameter value ...]", "Changes directives: all of them, or none."),
            handlers
                .spec("rewrite", 2, flags, rewrite)
                .tips(tips::ALL_NODES_SUCCEED)
                .doc("", "Writes the directives to the config file."),
            handlers
                .spec("resetstat", 2, flags, resetstat)
                .tips(tips::ALL_NODES_SUCCEED)
                .doc("", "Sets INFO's counters to zero."),
        ],
    )
}

fn get(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    let mut found = BTreeMap::new();
    for directive in Directive::all() {
        for name in directive.names {
            let is_meant = |pattern: &&[u8]| match directive.traits.contains(Traits::HIDDEN) {
                true => pattern.eq_ignore_ascii_case(name.as_bytes()),
                false => glob::matches_ignoring_case(pattern, name.as_bytes()),
            };
            if args[2..].iter().any(is_meant) {
                found.insert(name, directive.get(engine.config()));
            }
        }
    }
    reply.map(found.len());
    for (name, value) in found {
        reply.bulk(name);
        reply.bulk(value);
    }
    Ok(())
}

fn refusal(name: &str, cause: &str) -> Error {
    error!("ERR CONFIG SET failed (possibly related to argument '{name}') - {cause}")
}

fn set(engine: &mut Engine, node: &mut Node, Call { client, args, reply }: Call) -> Outcome {
    let (pairs, []) = args[2..].as_chunks::<2>() else { return Err(Error::SYNTAX) };
    let mut new = engine.config().clone();
    let mut seen = Vec::new();
    for [name, value] in pairs {
        let shown = args::shown(name);
        let directive = Directive::find(name)
            .ok_or_else(|| error!("ERR Unknown option or number of arguments for CONFIG SET - '{shown}'"))?;
        let is_loading = engine.conditions().is_loading || engine.conditions().is_loading_beside;
        if is_loading && ["dir", "appendonly"].contains(&directive.name()) {
            return Err(Error::new("LOADING Redis is loading the dataset in memory"));
        }
        let outcome = if directive.traits.contains(Traits::FIXED) {
            Err("can't set immutable config".into())
        } else if directive.traits.contains(Traits::PROTECTED)
            && !engine.clients()[client].has(engine.config().enable_protected_configs)
        {
            Err("can't set protected config".into())
        } else if seen.contains(&directive.name()) {
            Err("duplicate parameter".into())
        } else {
            directive.set(&mut new, value)
        };
        outcome.map_err(|cause: String| refusal(&shown, &cause))?;
        seen.push(directive.name());
    }
    // Naming any of these reads the files again, as in Redis.
    let tls = seen.iter().find(|name| name.starts_with("tls-")).map(|name| {
        tls::Context::load(&new)
            .map_err(|error| refusal(name, &format!("Unable to update TLS configuration: {error:#}")))
    });
    let tls = tls.transpose()?;
    new.hz = new.hz.clamp(1, 500);
    let old = engine.config().clone();
    if let Err(error) = apply_outside(node, engine, &old, &mut new) {
        if let Err(error) = apply_outside(node, engine, &new, &mut old.clone()) {
            tracing::warn!("The config could not be put back after a failed CONFIG SET: {error}");
        }
        return Err(error);
    }
    engine.edit_config(|config| *config = new);
    node.disk.aof_mut().hold_writes(engine);
    node.data_path().with_member(engine, |engine, member| member.configure(engine));
    if let Some(context) = tls {
        node.net.tls.install(context);
    }
    reply.ok();
    Ok(())
}

/// Acts on the directives that concern the process and its sockets, which can fail.
fn apply_outside(node: &mut Node, engine: &Engine, old: &Config, config: &mut Config) -> Outcome {
    let platform = &node.net.background.platform;
    if config.cluster_enabled {
        cluster::check(config).map_err(|(name, cause)| refusal(name, &cause))?;
    }
    if config.dir != old.dir {
        config.dir = platform.files.enter(&config.dir).map_err(|error| refusal("dir", &error.to_string()))?;
    }
    if config.maxclients != old.maxclients && config.maxclients > process::client_capacity(&*platform.process) {
        let cause = format!(
            "The operating system is not able to handle the specified number of clients, try with {}",
            process::client_capacity(&*platform.process)
        );
        return Err(refusal("maxclients", &cause));
    }
    if (config.port, config.tls_port, &config.bind) != (old.port, old.tls_port, &old.bind) {
        let (name, summary) = match (config.port == old.port, config.tls_port == old.tls_port) {
            (true, true) => ("bind", "Failed to bind to specified addresses"),
            (true, false) => ("tls-port", "Unable to listen on this port"),
            (false, _) => ("port", "Unable to listen on this port"),
        };
        node.net.listen_on_tcp(config).map_err(|error| refusal(name, &format!("{summary}: {error:#}")))?;
    }
    logging::set_level(config.loglevel);
    let adjusted = node.oom_score.update(config, engine.conditions().is_replica());
    adjusted.map_err(|error| refusal("oom-score-adj", &format!("Failed to set current oom_score_adj: {error}")))?;
    Ok(())
}

fn rewrite(engine: &mut Engine, node: &mut Node, Call { reply, .. }: Call) -> Outcome {
    rewrite_file(engine, node, false).map(|()| reply.ok())
}

/// With `has_all`, also the directives that are at their default get a line.
pub(super) fn rewrite_file(engine: &Engine, node: &Node, has_all: bool) -> Outcome {
    let path = node.config_file.as_ref().ok_or(Error::new("ERR The server is running without a config file"))?;
    let platform = &node.net.background.platform;
    let written = platform.files.read(path).and_then(|old| {
        let mut old = keyfleet_config::decode_text(&old.unwrap_or_default()).into_owned();
        let wanted = Directive::all().filter(|_| has_all);
        old.extend(wanted.flat_map(|directive| format!("\n{}", directive.name()).into_bytes()));
        AtomicFile::replace(
            platform,
            path,
            &keyfleet_config::rewrite(&old, engine.config(), &keyfleet_engine::acl::config_lines(engine)),
        )
    });
    written.map_err(|error| error!("ERR Rewriting config file: {error}"))?;
    tracing::info!("CONFIG REWRITE executed with success");
    Ok(())
}

fn resetstat(engine: &mut Engine, node: &mut Node, Call { reply, .. }: Call) -> Outcome {
    engine.reset_stats();
    node.net.counters = Default::default();
    node.replicator.protocol.counters = Default::default();
    node.disk.reset_statistics();
    node.vitals.reset();
    node.defrag.counters = Default::default();
    if let Some(member) = &mut node.cluster {
        member.reset_statistics();
    }
    reply.ok();
    Ok(())
}

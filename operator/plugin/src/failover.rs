//! `failover`: a planned handover, in which the primary pauses writes until its replica has them all.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use crate::connection::{Access, Account};
use crate::resource::Resource;
use crate::{arguments, text};

/// A node gives a handover up after five seconds.
const GIVE_UP_MS: &str = "5000";
const DEADLINE: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(20);

pub fn run(resource: &Resource, options: &arguments::Failover) -> Result<()> {
    let (shard, heir) = choose(resource, options)?;
    let (primary, access) = (resource.primary(shard)?, Access::of(resource, Account::Operator)?);
    let mut successor = access.connect(heir)?;
    let asked = match resource.is_cluster() {
        true => successor.ask(&["CLUSTER", "FAILOVER"]).map(drop),
        false => hand_over(resource, &access, primary, heir),
    };
    asked.with_context(|| format!("cannot start a handover from {primary} to {heir}"))?;
    let start = Instant::now();
    loop {
        match successor.ask(&["INFO", "replication"]) {
            Ok(info) if info.text().contains("role:master") => break,
            Ok(_) => {}
            // Sentinels close the clients of a server that they find promoted.
            Err(_) => successor = access.connect(heir)?,
        }
        ensure!(start.elapsed() < DEADLINE, "{heir} did not take over; `kubectl logs {heir}` says why");
        thread::sleep(POLL);
    }
    text::print(format!("{heir} leads shard {shard} in place of {primary}\n"))
}

/// The shard, and its replica that is to lead.
fn choose<'a>(resource: &'a Resource, options: &'a arguments::Failover) -> Result<(usize, &'a str)> {
    let shards = &resource.status.shards;
    if let Some(pod) = &options.to {
        let shard = shards.iter().position(|shard| shard.replicas.contains(pod));
        let others = shards.iter().flat_map(|shard| shard.replicas.clone()).collect::<Vec<_>>().join(", ");
        return Ok((shard.with_context(|| format!("{pod} is not among the replicas in sync: {others}"))?, pod));
    }
    let number = match (options.shard, shards.len()) {
        (_, 0) => bail!("it has no shards yet; `kubectl keyfleet status` says why"),
        (None, 1) => 0,
        (Some(number), count) if number < count => number,
        (_, count) => bail!("choose a --shard from 0 to {}, or a replica with --to", count - 1),
    };
    let lone = || format!("shard {number} has no replica in sync; wait for one, or raise spec.replicas");
    Ok((number, shards[number].replicas.first().with_context(lone)?))
}

/// SENTINEL FAILOVER would not pause writes. The sentinels follow this at once.
fn hand_over(resource: &Resource, access: &Access, primary: &str, heir: &str) -> Result<()> {
    let (pods, mut node) = (resource.pods()?, access.connect(primary)?);
    let info = node.ask(&["INFO", "replication"])?.text();
    let mut replicas = info.lines().filter_map(|line| {
        let (host, rest) = line.split_once(":ip=")?.1.split_once(",port=")?;
        Some((host, rest.split(',').next()?))
    });
    let is_heir = |host: &str| pods.iter().any(|pod| pod.metadata.name == heir && pod.is_at(host));
    let (host, port) = replicas.find(|(host, _)| is_heir(host)).context("the primary does not list that replica")?;
    match node.call(&["FAILOVER", "TO", host, port, "TIMEOUT", GIVE_UP_MS]) {
        Ok(reply) if reply.is_error() => bail!("the node replied: {}", reply.text()),
        // A demoted primary closes its clients, and may do so before it has answered.
        _ => Ok(()),
    }
}

//! Random faults for a while, then calm, in which one primary must remain.

use keyfleet_sentinel::Host;

use crate::watcher::NAME;
use crate::world::{DOWN_AFTER_MS, World};

const DEFAULT_SEEDS: u64 = 60;
/// Long enough for a TILT and several failed elections.
const PATIENCE_MS: u64 = 120_000;

fn number_in(variable: &str) -> Option<u64> {
    std::env::var(variable).ok().map(|text| text.parse().expect("a number"))
}

fn storm(seed: u64, votes_for_everyone: bool) -> Result<(), String> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let safe_restart = rng.bool();
    let deployment_id = if safe_restart { "ours".into() } else { String::new() };
    let directives = Host { safe_restart, deployment_id, fast_failover: rng.bool(), ..Host::default() };
    let sentinels = [1, 2, 3, 3, 3, 4, 5][rng.usize(..7)];
    let mut world = World::formed(rng.usize(2..5), sentinels, rng.usize(1..=sentinels / 2 + 1), directives, seed);
    world.votes_for_everyone = votes_for_everyone;
    for _ in 0..20 {
        strike(&mut world, &mut rng);
        let longest_ms = [50, 500, 4 * DOWN_AFTER_MS][rng.usize(..3)];
        world.run_for(rng.u64(..longest_ms));
    }
    (world.max_delay_ms, world.save_delay_ms) = (1, 5);
    for host in 0..world.hosts.len() {
        world.hosts[host].side = 0;
        if !world.is_running(host) {
            world.start(host);
        }
    }
    let outcome = world.try_converge(PATIENCE_MS);
    if number_in("KEYFLEET_SIM_SEED").is_some() {
        println!("{:?}, {} servers", world.directives, world.server_count);
        world.ledger.events.iter().for_each(|(at, host, event)| println!("{at} {host} {} {}", event.name, event.text));
    }
    match world.has_old_key(outcome?) || !safe_restart {
        true => Ok(()),
        false => Err("a node without data has overwritten those that had it".into()),
    }
}

fn strike(world: &mut World, rng: &mut fastrand::Rng) {
    // Most of what can go wrong needs the primary to fail.
    let named = world.named_by(rng.usize(world.sentinels())).filter(|_| rng.u8(..3) == 0);
    let host = named.unwrap_or(rng.usize(..world.hosts.len()));
    if !world.is_running(host) {
        return world.start(host);
    }
    let has_other_copy = (0..world.server_count).any(|other| other != host && world.has_old_key(other));
    let fault = rng.u8(..12);
    world.ledger.note(world.now, host, format!("fault {fault}"));
    match fault {
        0 | 1 => world.kill(host),
        2 | 3 => {
            world.kill(host);
            world.start(host);
        }
        4 if host < world.server_count && has_other_copy => {
            world.wipe(host);
            world.start(host);
        }
        5 => world.hosts[host].paused_until = world.now + rng.u64(..3 * DOWN_AFTER_MS),
        6 => world.hosts.iter_mut().for_each(|host| host.side = u8::from(rng.u8(..3) == 0)),
        7 => world.hosts[host].side = 2,
        8 => world.hosts.iter_mut().for_each(|host| host.side = 0),
        9 => world.max_delay_ms = [1, 30, 400][rng.usize(..3)],
        10 => world.save_delay_ms = rng.u64(1..300),
        11 if world.now >= world.hosts[host].paused_until && world.converged().is_ok() => {
            if let Some(watcher) = &mut world.hosts[host].watcher {
                let outcome = watcher.sentinel.force_failover(world.now, NAME.as_bytes());
                world.ledger.is_forcing = outcome.ok().map(|()| host);
                world.run_for(1);
            }
        }
        _ => {}
    }
}

#[test]
fn no_epoch_has_two_leaders_and_one_primary_remains_after_healing() {
    let seeds = match number_in("KEYFLEET_SIM_SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..number_in("KEYFLEET_SIM_SEEDS").unwrap_or(DEFAULT_SEEDS),
    };
    let failed = |seed| storm(seed, false).err().map(|problem| format!("KEYFLEET_SIM_SEED={seed}: {problem}"));
    let failures: Vec<_> = seeds.filter_map(failed).take(20).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn sentinels_that_vote_for_everyone_are_caught() {
    assert!((0..500).any(|seed| storm(seed, true).is_err_and(|problem| problem.contains("two leaders"))));
}

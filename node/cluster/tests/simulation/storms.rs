//! Random faults for a while, then calm, in which the cluster must find its way back.

use keyfleet_cluster::{Command, Failover, MoveStep, Settings, SlotSet};

use crate::scenario::for_each_seed;
use crate::world::{PlantedBug, World};

const DEFAULT_SEEDS: u64 = 40;
const TIMEOUT_MS: u64 = 1000;

/// Most faults show in small clusters, and large ones are slow, so few seeds get those.
fn shape(seed: u64, rng: &mut fastrand::Rng) -> (usize, usize) {
    match seed {
        _ if seed % 10_000 == 9999 => (100, 1),
        _ if seed % 200 == 199 => (rng.usize(8..25), rng.usize(1..3)),
        _ => (rng.usize(3..6), rng.usize(0..3)),
    }
}

fn storm(seed: u64, bug: Option<PlantedBug>) -> Result<(), String> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let settings = Settings {
        node_timeout_ms: TIMEOUT_MS,
        safe_restart: rng.bool(),
        fast_failover: rng.bool(),
        allow_replica_migration: rng.bool(),
        replica_validity_factor: 10 * rng.u64(..2),
        ..Settings::default()
    };
    let (shards, replicas) = shape(seed, &mut rng);
    let mut world = World::formed(shards, replicas, &settings, seed);
    (world.bug, world.writing) = (bug, true);
    for _ in 0..25 {
        strike(&mut world, &mut rng);
        let longest_ms = [20, 300, 2 * TIMEOUT_MS][rng.usize(..3)];
        world.run_for(rng.u64(..longest_ms));
    }
    calm(&mut world);
    world.run_for(TIMEOUT_MS);
    world.try_converge(60 * TIMEOUT_MS)
}

fn strike(world: &mut World, rng: &mut fastrand::Rng) {
    let host = rng.usize(..world.hosts.len());
    if world.hosts[host].process.is_none() {
        return world.start(host);
    }
    let awake = world.now > world.hosts[host].paused_until;
    // A refusal is as good as any other outcome here.
    let ask = |world: &mut World, command| _ = world.drive(host, |cluster, now| cluster.handle_command(now, command));
    match rng.u8(..14) {
        0 | 1 => world.kill(host),
        2 | 3 => world.restart_with(host, world.writes(host) * rng.u64(..3) / 2),
        4 => world.pause(host, rng.u64(..3 * TIMEOUT_MS)),
        5 => world.hosts.iter_mut().for_each(|host| host.side = u8::from(rng.u8(..3) == 0)),
        6 => world.hosts.iter_mut().for_each(|host| host.side = 0),
        7 => (world.loss, world.max_delay_ms) = ([0.0, 0.02, 0.2][rng.usize(..3)], [2, 30, 400][rng.usize(..3)]),
        8 => world.hosts[host].clock_ahead_ms += rng.u64(..10 * TIMEOUT_MS),
        9 => world.hosts[host].save_delay_ms = rng.u64(1..300),
        10 if awake => ask(world, Command::Failover([Failover::Plain, Failover::Force][rng.usize(..2)])),
        11 if awake => _ = world.drive(host, |cluster, now| cluster.hand_over(now)),
        12 if awake && world.leads(host) && world.converged().is_ok() => {
            let first = rng.u16(..16_000);
            let slots = SlotSet::range(first..=first + rng.u16(..300));
            let epoch = world.cluster(host).topology().current_epoch;
            world.ledger.first_move_epoch.get_or_insert(epoch);
            ask(world, Command::Move(MoveStep::Adopt { slots, source_epoch: epoch }));
        }
        _ => {}
    }
}

fn calm(world: &mut World) {
    (world.loss, world.max_delay_ms) = (0.0, 2);
    for host in 0..world.hosts.len() {
        (world.hosts[host].side, world.hosts[host].save_delay_ms) = (0, 3);
        if world.hosts[host].process.is_none() {
            world.start(host);
        }
    }
}

#[test]
fn no_slot_has_two_owners_in_one_epoch_and_healed_clusters_converge() {
    for_each_seed(DEFAULT_SEEDS, |seed| storm(seed, None));
}

#[test]
fn planted_bugs_are_caught() {
    for (bug, symptom) in [(PlantedBug::VotesForEveryone, "voted twice"), (PlantedBug::ConfirmsUnsavedState, "epoch")] {
        let caught = (0..200).any(|seed| storm(seed, Some(bug)).is_err_and(|problem| problem.contains(symptom)));
        assert!(caught, "no storm ended with {symptom:?}");
    }
}

//! Which copy gets a shard. In each story host 0 leads at first, and hosts 3 and 6 are its replicas.

use keyfleet_cluster::{Command, Failover, HANDOVER_TIMEOUT_MS, Settings};

use crate::scenario::{TIMEOUT_MS, for_each_seed, like_redis, like_the_operator};
use crate::world::World;

const DEFAULT_SEEDS: u64 = 4;
const DEPOSED: usize = 0;

/// Host 0 takes many writes alone and is replaced. Its successor takes a few, which the third copy gets.
/// Host 0 then follows, but does not finish its sync. Returns the successor and the third copy.
fn diverged(settings: &Settings, seed: u64) -> (World, usize, usize) {
    let mut world = World::formed(3, 2, settings, seed);
    world.hosts[DEPOSED].clock_ahead_ms = 3_600_000;
    world.run_for(3000);
    world.hosts[DEPOSED].side = 1;
    world.hosts[DEPOSED].is_slow_to_sync = true;
    world.writing = true;
    world.run_for(1000);
    world.writing = false;
    world.within(4 * TIMEOUT_MS, "a replica leads", |world| world.leads(3) || world.leads(6));
    let (successor, sibling) = if world.leads(3) { (3, 6) } else { (6, 3) };
    world.writing = true;
    world.run_for(200);
    world.writing = false;
    world.hosts[DEPOSED].side = 0;
    world.converge_within(4 * TIMEOUT_MS);
    world.run_for(2 * TIMEOUT_MS);
    assert!(world.writes(DEPOSED) > world.writes(sibling));
    (world, successor, sibling)
}

fn expect_winner(world: &mut World, winner: usize, loser: usize) -> Result<(), String> {
    world.within(4 * TIMEOUT_MS, "a replica leads", |world| world.leads(winner) || world.leads(loser));
    if world.leads(winner) { Ok(()) } else { Err(format!("host {loser} has won")) }
}

#[test]
fn a_deposed_primary_does_not_stand_before_a_sibling_with_the_newer_history() {
    for settings in [like_redis(), like_the_operator()] {
        for_each_seed(DEFAULT_SEEDS, |seed| {
            let (mut world, successor, sibling) = diverged(&settings, seed);
            world.kill(successor);
            expect_winner(&mut world, sibling, DEPOSED)
        });
    }
}

#[test]
fn the_newest_copy_wins_though_it_misses_its_turn_and_its_rival_has_never_heard_of_its_data() {
    for_each_seed(DEFAULT_SEEDS, |seed| {
        let mut world = World::formed(3, 2, &like_the_operator(), seed);
        world.cut = Some([3, 6]);
        world.hosts[3].is_slow_to_sync = true;
        world.writing = true;
        world.run_for(TIMEOUT_MS);
        world.pause(6, 2000);
        world.kill(0);
        expect_winner(&mut world, 6, 3)
    });
}

#[test]
fn the_newest_copy_wins_though_it_has_just_restarted() {
    for_each_seed(DEFAULT_SEEDS, |seed| {
        let (mut world, successor, sibling) = diverged(&like_the_operator(), seed);
        world.hosts[sibling].is_slow_to_sync = true;
        world.restart_with(sibling, world.writes(sibling));
        world.run_for(200);
        world.kill(successor);
        expect_winner(&mut world, sibling, DEPOSED)
    });
}

#[test]
fn a_newer_copy_that_cannot_win_delays_the_others_but_not_for_ever() {
    let (mut world, successor, sibling) = diverged(&like_the_operator(), 1);
    world.hosts[sibling].save_delay_ms = 100 * TIMEOUT_MS;
    world.kill(successor);
    world.throughout(TIMEOUT_MS, "the older copy waits", |world| !world.leads(DEPOSED));
    world.within(2 * TIMEOUT_MS, "the older copy leads", |world| world.leads(DEPOSED));
}

#[test]
fn a_primary_that_restarts_with_a_greater_offset_in_an_older_term_yields() {
    let (mut world, successor, _) = diverged(&like_the_operator(), 1);
    let old_terms = world.hosts[DEPOSED].terms.clone();
    let old_writes = world.writes(DEPOSED);
    world.hosts[DEPOSED].is_slow_to_sync = false;
    world.run_for(100);
    world.command(DEPOSED, Command::Failover(Failover::Plain));
    world.within(1000, "it leads again", |world| world.leads(DEPOSED));
    world.converge_within(1000);
    let newest = world.hosts[successor].position();
    world.hosts[DEPOSED].terms = old_terms;
    world.restart_with(DEPOSED, old_writes);
    world.within(2000, "a replica leads", |world| world.leads(3) || world.leads(6));
    world.converge_within(1000);
    world.run_for(100);
    assert_eq!([0, 3, 6].map(|host| world.hosts[host].position()), [newest; 3]);
}

#[test]
fn after_a_crash_a_replica_with_an_incomplete_aof_loses_a_tie_and_wins_with_newer_data() {
    for (incomplete, complete) in [(3, 6), (6, 3)] {
        for is_ahead in [false, true] {
            let mut world = World::formed(3, 2, &like_the_operator(), 1);
            world.hosts[incomplete].is_aof_incomplete = true;
            world.hosts[complete].is_slow_to_sync = is_ahead;
            world.writing = true;
            world.run_for(100);
            world.kill(0);
            let (winner, loser) = if is_ahead { (incomplete, complete) } else { (complete, incomplete) };
            expect_winner(&mut world, winner, loser).unwrap();
        }
    }
}

#[test]
fn a_primary_hands_over_only_to_a_replica_whose_aof_is_complete() {
    for complete in [3, 6] {
        let mut world = World::formed(3, 2, &like_the_operator(), 1);
        world.hosts[3].is_aof_incomplete = true;
        world.hosts[6].is_aof_incomplete = true;
        world.run_for(300);
        assert!(!world.drive(0, |cluster, now| cluster.hand_over(now)) && world.cluster(0).awaits_heir());
        world.hosts[complete].is_aof_incomplete = false;
        world.run_for(300);
        assert!(world.drive(0, |cluster, now| cluster.hand_over(now)));
        world.within(500, "it leads", |world| world.leads(complete));
    }
}

#[test]
fn a_manual_failover_waits_for_the_aof_and_stops_no_write_meanwhile() {
    let mut world = World::formed(3, 2, &like_redis(), 1);
    world.hosts[3].is_aof_incomplete = true;
    world.command(3, Command::Failover(Failover::Plain));
    world.throughout(HANDOVER_TIMEOUT_MS / 2, "the primary takes writes", |world| world.leads(0));
    world.hosts[3].is_aof_incomplete = false;
    world.within(500, "the replica leads", |world| world.leads(3));
}

#[test]
fn a_primary_that_thaws_out_of_touch_serves_nothing_until_a_majority_has_answered() {
    let mut world = World::formed(3, 2, &like_the_operator(), 1);
    world.hosts[0].side = 1;
    world.pause(0, 2 * TIMEOUT_MS);
    world.run_for(2 * TIMEOUT_MS + 20);
    let is_in_doubt = |world: &World| !world.leads(0) && world.cluster(0).may_be_replaced(world.now);
    world.throughout(2 * TIMEOUT_MS, "it serves nothing", is_in_doubt);
}

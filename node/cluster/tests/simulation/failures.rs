//! Nodes die, stall and are cut off.

use keyfleet_cluster::{Command, Failover, Outage, Settings};

use crate::scenario::{TIMEOUT_MS, like_redis, like_the_operator};
use crate::world::World;

#[test]
fn a_dark_primary_is_replaced_within_two_seconds_of_the_timeout_and_returns_as_a_replica() {
    for (seed, settings) in [like_redis(), like_the_operator()].iter().cycle().take(10).enumerate() {
        let mut world = World::formed(3, 1, settings, seed as u64);
        world.hosts[0].side = 1;
        world.throughout(TIMEOUT_MS, "the replica waits", |world| world.follows(3, 0));
        world.within(2000, "the replica leads", |world| world.leads(3));
        assert_eq!(world.cluster(0).outage(), Some(Outage::Minority));

        world.hosts[0].side = 0;
        world.throughout(4000, "the old primary takes no write", |world| !world.leads(0));
        world.converge_within(1000);
        assert!(world.follows(0, 3));
    }
}

#[test]
fn fast_failover_replaces_a_killed_primary_at_once() {
    let mut world = World::formed(3, 1, &like_the_operator(), 1);
    world.kill(0);
    world.within(100, "the replica leads", |world| world.leads(3));
}

#[test]
fn fast_failover_gives_a_stalled_primary_the_whole_timeout() {
    let mut world = World::formed(3, 1, &like_the_operator(), 1);
    world.pause(0, TIMEOUT_MS - 200);
    world.throughout(2 * TIMEOUT_MS, "nobody fails it", |world| world.seen_by(1, 0).unwrap().is_up());
    assert!(world.leads(0));
}

#[test]
fn the_replica_with_the_most_data_wins() {
    for seed in 0..10 {
        let mut world = World::formed(3, 2, &like_the_operator(), seed);
        world.hosts[3].side = 1;
        world.writing = true;
        world.run_for(300);
        world.hosts[3].side = 0;
        world.kill(0);
        world.converge_within(2000);
        assert!(world.leads(6) && world.follows(3, 6), "seed {seed}");
    }
}

#[test]
fn two_shards_that_fail_together_both_recover_quickly() {
    for seed in 0..10 {
        let mut world = World::formed(5, 1, &like_the_operator(), seed);
        world.kill(0);
        world.kill(1);
        world.converge_within(1000);
    }
}

#[test]
fn without_a_majority_only_a_takeover_promotes() {
    let mut world = World::formed(3, 1, &like_the_operator(), 1);
    world.kill(0);
    world.kill(1);
    world.throughout(4 * TIMEOUT_MS, "nobody is elected", |world| world.follows(3, 0) && world.follows(4, 1));
    assert!(!world.leads(2));

    world.command(3, Command::Failover(Failover::Takeover));
    world.converge_within(3 * TIMEOUT_MS);
    assert!(world.leads(3) && world.leads(4));
}

#[test]
fn a_replica_that_is_too_far_behind_or_told_not_to_does_not_stand() {
    let mut world = World::formed(3, 1, &Settings { replica_validity_factor: 1, ..like_redis() }, 1);
    world.hosts[3].side = 1;
    world.run_for(25_000);
    world.kill(0);
    world.hosts[3].side = 0;
    world.throughout(4 * TIMEOUT_MS, "the stale replica waits", |world| world.follows(3, 0));

    let mut world = World::formed(3, 1, &Settings { replica_no_failover: true, ..like_redis() }, 1);
    world.kill(0);
    world.throughout(4 * TIMEOUT_MS, "the replica waits", |world| world.follows(3, 0));
    world.command(3, Command::Failover(Failover::Force));
    world.converge_within(500);
}

#[test]
fn other_shards_keep_serving_when_full_coverage_is_not_required() {
    for required in [true, false] {
        let mut world = World::formed(3, 0, &Settings { require_full_coverage: required, ..like_redis() }, 1);
        world.kill(0);
        world.run_for(2 * TIMEOUT_MS);
        assert_eq!(world.leads(1), !required);
    }
}

#[test]
fn a_vote_waits_for_the_disk() {
    let mut world = World::formed(3, 1, &like_the_operator(), 1);
    world.hosts[1].save_delay_ms = 700;
    world.kill(0);
    world.throughout(700, "one of the two votes is unsaved", |world| world.follows(3, 0));
    world.converge_within(3000);
}

#[test]
fn a_manual_failover_loses_no_write_and_takes_no_slot_down() {
    let mut world = World::formed(3, 1, &like_redis(), 1);
    world.writing = true;
    for (old, new) in [(0, 3), (3, 0)].into_iter().cycle().take(10) {
        world.command(new, Command::Failover(Failover::Plain));
        world.throughout(200, "one writer, and all slots served", |world| {
            let complete = !world.leads(new) || world.writes(new) >= world.writes(old);
            complete && !(world.leads(old) && world.leads(new)) && world.cluster(1).outage().is_none()
        });
        assert!(world.leads(new) && world.follows(old, new));
    }
}

#[test]
fn a_manual_failover_that_cannot_finish_lets_writes_go_on() {
    let mut world = World::formed(3, 1, &like_redis(), 1);
    world.command(3, Command::Failover(Failover::Plain));
    world.kill(3);
    world.within(100, "writes stop", |world| !world.leads(0));
    world.within(10_200, "writes go on", |world| world.leads(0));
}

#[test]
fn every_primary_can_hand_over_at_the_same_moment() {
    for seed in 0..20 {
        let mut world = World::formed(3, 1, &like_the_operator(), seed);
        for host in 0..3 {
            assert!(world.drive(host, |cluster, now| cluster.hand_over(now)));
        }
        world.within(3000, "the replicas lead", |world| (3..6).all(|host| world.leads(host)));
        world.converge_within(100);
    }
}

#[test]
fn a_primary_with_no_replica_in_sync_has_nobody_to_hand_over_to() {
    let mut world = World::formed(3, 1, &like_the_operator(), 1);
    world.kill(3);
    world.run_for(200);
    assert!(!world.drive(0, |cluster, now| cluster.hand_over(now)));
    assert!(world.leads(0));
}

//! Nodes come back: without their data, with old data, or somewhere else.

use std::net::Ipv4Addr;

use keyfleet_cluster::{Command, Failover, Refused, Settings};

use crate::scenario::{TIMEOUT_MS, like_redis, like_the_operator};
use crate::world::World;

#[test]
fn without_safe_restart_an_empty_primary_wipes_its_replica() {
    let mut world = World::formed(3, 1, &like_redis(), 1);
    world.restart_with(0, 0);
    world.converge_within(3000);
    assert!(world.leads(0));
    assert_eq!(world.writes(3), 0);
}

#[test]
fn a_primary_that_returns_with_less_data_yields_before_anyone_missed_it() {
    let settings = Settings { safe_restart: true, ..like_redis() };
    for (shards, replicas, snapshot) in [(3, 1, 0), (3, 1, 7), (3, 2, 0), (1, 1, 0)] {
        let mut world = World::formed(shards, replicas, &settings, 1);
        let written = world.writes(0);
        world.restart_with(0, snapshot);
        world.throughout(200, "it takes no write", |world| !world.leads(0));
        world.converge_within(100);
        assert!(!world.node(0).is_primary());
        assert_eq!((world.writes(0), world.writes(shards)), (written, written));
    }
}

#[test]
fn a_replica_that_the_primary_had_no_time_to_write_down_is_asked_too() {
    let mut world = World::formed(1, 0, &like_the_operator(), 1);
    let (newcomer, written) = (world.add_host(), world.writes(0));
    world.meet(newcomer, 0);
    world.converge_within(200);
    world.run_for(50);
    world.hosts[0].save_delay_ms = 1000;
    world.command(newcomer, Command::Replicate(world.hosts[0].id));
    world.run_for(50);
    world.restart_with(0, 0);
    world.within(5000, "the replica leads", |world| world.leads(newcomer));
    assert_eq!(world.writes(newcomer), written);
}

#[test]
fn a_primary_that_returns_with_all_its_data_leads_again_at_once() {
    let mut world = World::formed(3, 1, &Settings { safe_restart: true, ..like_redis() }, 1);
    world.restart_with(0, world.writes(0));
    world.within(100, "it leads", |world| world.leads(0));
}

#[test]
fn a_primary_that_was_replaced_meanwhile_takes_no_write_even_if_its_successor_is_silent() {
    let mut world = World::formed(3, 1, &like_the_operator(), 1);
    world.hosts[0].snapshot = world.writes(0);
    world.kill(0);
    world.converge_within(500);
    world.hosts[3].side = 1;
    world.start(0);
    world.throughout(3 * TIMEOUT_MS, "it takes no write", |world| !world.leads(0));
    assert!(world.follows(0, 3));
}

#[test]
fn when_every_copy_restarts_the_newest_leads_whatever_the_order() {
    for seed in 0..30 {
        let mut world = World::formed(3, 2, &like_the_operator(), seed);
        let mut order: Vec<usize> = (0..9).collect();
        world.rng.shuffle(&mut order);
        (0..9).for_each(|host| world.kill(host));
        for host in order {
            world.hosts[host].snapshot = world.rng.u64(..4) * 10;
            world.start(host);
            let gap_ms = world.rng.u64(..800);
            world.run_for(gap_ms);
        }
        world.converge_within(4000);
        world.run_for(50);
        for host in 0..9 {
            let newest = (0..3).map(|copy| world.hosts[host % 3 + 3 * copy].snapshot).max();
            assert_eq!(Some(world.writes(host)), newest, "seed {seed}, host {host}");
        }
    }
}

#[test]
fn a_replica_that_took_over_unheard_and_returns_late_does_not_undo_what_its_primary_has_served_since() {
    let mut world = World::formed(1, 1, &like_the_operator(), 1);
    for host in [0, 1] {
        world.hosts[host].snapshot = world.writes(host);
    }
    world.kill(0);
    world.command(1, Command::Failover(Failover::Takeover));
    world.run_for(100);
    world.kill(1);
    world.start(0);
    world.within(3 * TIMEOUT_MS, "it gives up waiting", |world| world.leads(0));
    world.start(1);
    world.converge_within(3 * TIMEOUT_MS);
    assert!(world.leads(0) && world.follows(1, 0));
}

#[test]
fn a_replica_that_never_answers_delays_its_primary_but_not_for_ever() {
    for (snapshot, timeouts) in [(5, 2), (0, 6)] {
        let mut world = World::formed(3, 1, &like_the_operator(), 1);
        world.kill(3);
        world.restart_with(0, snapshot);
        world.throughout(timeouts * TIMEOUT_MS, "it waits", |world| !world.leads(0));
        world.within(500, "it leads", |world| world.leads(0));
    }
}

#[test]
fn an_empty_replica_never_replaces_a_primary_whose_disk_has_the_data() {
    let mut world = World::formed(3, 1, &Settings { replica_validity_factor: 0, ..like_the_operator() }, 1);
    let written = world.writes(0);
    world.kill(0);
    world.restart_with(3, 0);
    world.throughout(10 * TIMEOUT_MS, "the replica waits", |world| world.follows(3, 0));
    world.restart_with(0, written);
    world.converge_within(500);
    assert_eq!(world.writes(3), written);
}

#[test]
fn one_node_at_a_new_address_is_found_without_dns() {
    let mut world = World::formed(3, 1, &like_redis(), 1);
    world.hosts[4].ip = Ipv4Addr::new(10, 9, 9, 9).into();
    world.restart_with(4, 0);
    world.run_for(100);
    assert!((0..6).all(|host| world.seen_by(host, 4).unwrap().address.ip == Some(world.hosts[4].ip)));
}

#[test]
fn nodes_that_all_move_find_each_other_by_hostname_once_dns_answers() {
    let mut world = World::formed(3, 1, &like_the_operator(), 1);
    (0..6).for_each(|host| world.kill(host));
    world.dns_works = false;
    for host in 0..6 {
        world.hosts[host].ip = Ipv4Addr::new(10, 1, 0, host as u8).into();
        world.restart_with(host, 50);
    }
    world.throughout(8000, "nobody leads alone", |world| !world.leads(0));
    world.dns_works = true;
    world.converge_within(1500);
    assert!((0..3).all(|host| world.leads(host)));
}

#[test]
fn nodes_that_swap_addresses_sort_themselves_out() {
    let mut world = World::formed(3, 1, &like_the_operator(), 1);
    let addresses: Vec<_> = world.hosts.iter().map(|host| host.ip).collect();
    (0..6).for_each(|host| world.kill(host));
    (0..6).for_each(|host| world.hosts[host].ip = addresses[(host + 1) % 6]);
    (0..6).for_each(|host| world.restart_with(host, 50));
    world.converge_within(2000);
}

#[test]
fn a_stranger_at_a_members_address_joins_nothing() {
    let mut world = World::formed(3, 1, &like_the_operator(), 1);
    world.kill(0);
    world.hosts[0].nodes_file = None;
    world.hosts[0].id = keyfleet_cluster::NodeId::random(&mut world.rng);
    world.start(0);
    world.within(300, "the replica leads", |world| world.leads(3));
    world.run_for(2 * TIMEOUT_MS);
    assert_eq!(world.cluster(0).topology().node_count(), 1);
    assert!(world.seen_by(1, 0).is_none());
}

#[test]
fn an_epoch_that_only_the_lost_primary_knew_of_does_not_beat_its_elected_replica() {
    for seed in 0..8 {
        let mut world = World::formed(3, 1, &like_the_operator(), seed);
        let written = world.writes(3);
        world.hosts[0].side = 1;
        world.command(0, Command::BumpEpoch);
        world.run_for(100);
        world.kill(0);
        world.hosts[0].side = 0;
        world.within(3 * TIMEOUT_MS, "the replica leads", |world| world.leads(3));
        world.restart_with(0, 0);
        world.run_for(3 * TIMEOUT_MS);
        assert!(world.leads(3) && world.writes(3) >= written, "seed {seed}");
    }
}

#[test]
fn a_failover_for_a_primary_that_was_seen_stopped_is_refused_once_it_is_back() {
    for how in [Failover::Force, Failover::Takeover] {
        let mut world = World::formed(3, 1, &Settings { safe_restart: true, ..like_redis() }, 1);
        world.restart_with(0, world.writes(0));
        world.within(500, "it leads again", |world| world.leads(0));
        let outcome = world.drive(3, |cluster, now| cluster.handle_command(now, Command::FailoverIfSilent(how)));
        assert_eq!(outcome, Err(Refused::FailoverPrimaryHeard));

        world.kill(0);
        world.run_for(50);
        world.command(3, Command::FailoverIfSilent(how));
        world.within(500, "the replica leads", |world| world.leads(3));
    }
}

#[test]
fn a_restarted_primary_takes_no_write_while_a_forced_election_can_be_won() {
    let mut world = World::formed(3, 1, &Settings { safe_restart: true, ..like_redis() }, 1);
    // The voters save their votes before they send them.
    world.hosts[1].save_delay_ms = 1000;
    world.hosts[2].save_delay_ms = 1000;
    world.kill(0);
    world.run_for(50);
    world.command(3, Command::FailoverIfSilent(Failover::Force));
    world.start(0);
    world.throughout(3000, "it takes no write", |world| !world.leads(0));
    assert!(world.leads(3));
}

#[test]
fn a_primary_that_returns_does_not_depose_a_successor_which_it_once_saw_fail() {
    let mut world = World::formed(3, 1, &like_the_operator(), 1);
    world.pause(3, 2 * TIMEOUT_MS);
    world.within(2 * TIMEOUT_MS, "the replica is failed", |world| world.seen_by(0, 3).unwrap().is_failed());
    world.run_for(100);
    world.kill(0);
    world.within(4 * TIMEOUT_MS, "the replica leads", |world| world.leads(3));
    let epoch = world.cluster(3).topology().current_epoch;
    world.start(0);
    world.throughout(3000, "the successor leads", |world| world.leads(3));
    assert_eq!(world.cluster(0).topology().current_epoch, epoch);
}

#[test]
fn a_lone_primary_waits_for_a_peer_that_may_have_become_its_successor() {
    let settings = Settings { allow_replica_migration: false, ..like_the_operator() };
    let mut world = World::formed(1, 0, &settings, 1);
    let newcomer = world.add_host();
    world.meet(newcomer, 0);
    world.converge_within(200);
    world.run_for(50);
    world.hosts[0].save_delay_ms = 1000;
    world.command(newcomer, Command::Replicate(world.hosts[0].id));
    world.run_for(50);
    world.hosts[0].snapshot = world.writes(0);
    world.kill(0);
    world.command(newcomer, Command::Failover(Failover::Takeover));
    world.run_for(50);
    world.hosts[newcomer].side = 1;
    world.start(0);
    world.throughout(TIMEOUT_MS, "it takes no write", |world| !world.leads(0));
    world.hosts[newcomer].side = 0;
    world.within(2 * TIMEOUT_MS, "it follows", |world| world.follows(0, newcomer));
    assert!(world.dropped_keys.is_empty());
}

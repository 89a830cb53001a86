//! One failure each, on three servers (hosts 0 to 2) and three sentinels (hosts 3 to 5).

use keyfleet_sentinel::{Host, Millis};

use crate::server::{Role, Server};
use crate::watcher::NAME;
use crate::world::{DOWN_AFTER_MS, World, ip_of};

fn plain() -> World {
    World::formed(3, 3, 2, Host::default(), 1)
}

fn guarded() -> World {
    let directives = Host { safe_restart: true, fast_failover: true, deployment_id: "ours".into(), ..Host::default() };
    World::formed(3, 3, 2, directives, 1)
}

fn settle(world: &mut World) -> usize {
    world.try_converge(60_000).unwrap()
}

/// How long it takes until the first sentinel names another primary than host 0.
fn time_to_replace(world: &mut World) -> Millis {
    let began = world.now;
    while world.named_by(3) == Some(0) {
        assert!(world.now < began + 60_000, "the primary was not replaced");
        world.run_for(10);
    }
    world.now - began
}

#[test]
fn the_replica_with_the_best_priority_takes_over_and_the_old_primary_follows_it() {
    let mut world = plain();
    world.hosts[2].server.as_mut().unwrap().priority = 10;
    world.kill(0);
    assert!(time_to_replace(&mut world) > DOWN_AFTER_MS);
    world.start(0);
    assert_eq!(settle(&mut world), 2);
    assert_eq!(["+elected-leader", "+switch-master"].map(|name| world.ledger.count(name)), [1, 3]);
}

#[test]
fn of_equal_priorities_the_greater_offset_wins_and_priority_0_never_does() {
    for (priority, winner) in [(100, 2), (0, 1)] {
        let mut world = plain();
        world.hosts[2].server.as_mut().unwrap().priority = priority;
        world.kill(0);
        world.hosts[2].server.as_mut().unwrap().data.offset += 1;
        assert_eq!(settle(&mut world), winner);
    }
}

#[test]
fn fast_failover_replaces_a_dead_process_at_once_and_gives_a_silent_one_its_time() {
    let mut world = guarded();
    world.kill(0);
    assert!(time_to_replace(&mut world) < 500);
    let mut world = guarded();
    world.hosts[0].side = 1;
    assert!((DOWN_AFTER_MS..DOWN_AFTER_MS + 2000).contains(&time_to_replace(&mut world)));
}

#[test]
fn a_minority_of_sentinels_promotes_nobody() {
    let mut world = World::formed(3, 3, 1, Host::default(), 1);
    [1, 3].into_iter().for_each(|host| world.hosts[host].side = 1);
    world.run_for(30_000);
    assert!(world.ledger.count("+try-failover") > 0);
    assert_eq!((world.ledger.count("+elected-leader"), world.role(1)), (0, Some(Role::ReplicaOf(0))));
}

#[test]
fn a_sentinel_that_stood_still_tilts_and_acts_on_nothing_for_a_while() {
    let mut world = World::formed(2, 1, 1, Host::default(), 1);
    world.hosts[2].paused_until = world.now + 3000;
    world.run_for(27_000);
    world.kill(0);
    world.run_for(5000);
    assert_eq!(["+tilt", "-tilt", "+sdown"].map(|name| world.ledger.count(name)), [1, 0, 0]);
    assert_eq!(settle(&mut world), 1);
}

#[test]
fn a_primary_that_returns_empty_before_it_is_missed_follows_a_replica() {
    let mut world = guarded();
    world.wipe(0);
    world.start(0);
    assert_ne!(settle(&mut world), 0);
    assert!((0..3).all(|host| world.has_old_key(host)));
}

#[test]
fn after_a_cold_start_the_newest_data_leads_even_if_it_is_the_last_to_return() {
    let mut world = guarded();
    (0..6).for_each(|host| world.kill(host));
    (0..3).for_each(|host| world.hosts[host].stored.0 = None);
    world.hosts[2].stored.1.offset += 5;
    [0, 1, 3, 4, 5].into_iter().for_each(|host| world.start(host));
    world.run_for(3 * DOWN_AFTER_MS);
    world.start(2);
    assert_eq!(settle(&mut world), 2);
}

fn server(world: &mut World, host: usize) -> &mut Server {
    world.hosts[host].server.as_mut().unwrap()
}

/// Host 0 takes many writes alone and is replaced. It then follows, but does not finish its sync.
/// Returns the successor, and the replica that has the successor's writes.
fn diverge(world: &mut World) -> (usize, usize) {
    world.hosts[0].side = 1;
    server(world, 0).is_slow_to_sync = true;
    server(world, 0).data.offset += 1_000_000;
    time_to_replace(world);
    world.hosts[0].side = 0;
    let successor = settle(world);
    (successor, 3 - successor)
}

#[test]
fn a_deposed_primary_with_a_greater_offset_loses_to_the_newer_history() {
    let mut world = plain();
    let (successor, sibling) = diverge(&mut world);
    world.kill(successor);
    assert_eq!(settle(&mut world), sibling);
}

#[test]
fn the_newer_history_wins_when_every_server_has_restarted_too() {
    let mut world = guarded();
    let (successor, sibling) = diverge(&mut world);
    (0..3).for_each(|host| world.kill(host));
    world.start(0);
    world.start(sibling);
    assert_eq!(settle(&mut world), sibling, "{successor} stays away");
}

#[test]
fn a_replica_that_restarted_with_more_of_the_stream_passes_one_that_lagged() {
    let mut world = guarded();
    server(&mut world, 1).is_slow_to_sync = true;
    world.run_for(500);
    world.kill(0);
    world.kill(2);
    world.start(2);
    assert_eq!(settle(&mut world), 2);
}

#[test]
fn a_new_primary_outranks_one_that_it_never_heard_of_and_whose_clock_was_ahead() {
    let mut world = guarded();
    server(&mut world, 1).priority = 10;
    server(&mut world, 1).clock_ms = 3_600_000;
    server(&mut world, 2).is_slow_to_sync = true;
    world.kill(0);
    assert_eq!(settle(&mut world), 1);
    world.kill(1);
    assert_eq!(settle(&mut world), 2);
    assert!(server(&mut world, 2).data.position().is_surely_newer_than(world.hosts[1].stored.1.position()));
}

#[test]
fn a_replica_that_led_unasked_and_was_put_back_does_not_outrank_the_primarys_later_writes() {
    let mut world = plain();
    let now = world.now;
    server(&mut world, 1).replicaof("NO", now, 1);
    server(&mut world, 1).is_slow_to_sync = true;
    assert_eq!(settle(&mut world), 0);
    world.kill(0);
    assert_eq!(settle(&mut world), 2);
}

#[test]
fn after_a_crash_a_replica_with_an_incomplete_aof_loses_a_tie_and_wins_with_newer_data() {
    for (incomplete, complete) in [(1, 2), (2, 1)] {
        for (lead, winner) in [(0, complete), (1, incomplete)] {
            let mut world = guarded();
            world.kill(0);
            server(&mut world, incomplete).is_aof_incomplete = true;
            server(&mut world, incomplete).data.offset += lead;
            assert_eq!(settle(&mut world), winner);
        }
    }
}

#[test]
fn a_planned_change_of_primary_passes_over_an_incomplete_aof_whatever_its_priority() {
    for is_forced in [false, true] {
        let mut world = guarded();
        server(&mut world, 1).priority = 10;
        server(&mut world, 1).is_aof_incomplete = true;
        world.run_for(1500);
        if is_forced {
            let sentinel = &mut world.hosts[3].watcher.as_mut().unwrap().sentinel;
            sentinel.force_failover(world.now, NAME.as_bytes()).unwrap();
        } else {
            server(&mut world, 0).role = Role::Awaiting;
        }
        assert_eq!(settle(&mut world), 2);
    }
}

#[test]
fn empty_nodes_wait_for_ever_for_one_that_may_have_data() {
    let mut world = guarded();
    world.kill(2);
    (0..2).for_each(|host| world.wipe(host));
    (0..2).for_each(|host| world.start(host));
    world.run_for(60_000);
    assert_eq!([0, 1].map(|host| world.role(host)), [Some(Role::Awaiting); 2]);
    world.start(2);
    assert_eq!(settle(&mut world), 2);
}

#[test]
fn a_malformed_hello_changes_nothing() {
    let (mut world, id) = (plain(), "a".repeat(40));
    let (now, sentinel) = (world.now, &mut world.hosts[3].watcher.as_mut().unwrap().sentinel);
    let before = sentinel.revision();
    for hello in [
        String::new(),
        "10.0.0.9,6379".into(),
        format!("10.0.0.9,6379,{id},9,mymaster,10.0.0.1,6379"),
        format!("10.0.0.9,6379,{id},9,mymaster,10.0.0.1,6379,9,extra"),
        format!("10.0.0.9,70000,{id},9,mymaster,10.0.0.1,6379,9"),
        format!("10.0.0.9,6379,{id},-1,mymaster,10.0.0.1,6379,9"),
        format!("10.0.0.9,6379,{id},9,mymaster,two words,6379,9"),
        format!("10.0.0.9,6379,{id},9,mymaster,10.0.0.1,0,9"),
        "10.0.0.9,6379,short,9,mymaster,10.0.0.1,6379,9".into(),
    ] {
        sentinel.handle_hello(now, hello.as_bytes());
        assert_eq!(sentinel.revision(), before, "{hello}");
    }
    sentinel.handle_hello(now, format!("10.0.0.9,6379,{id},9,mymaster,10.0.0.1,6379,9").as_bytes());
    assert_eq!(world.named_by(3), Some(1));
}

#[test]
fn a_late_hello_of_an_earlier_sentinel_at_the_same_address_adds_no_voter() {
    let mut world = plain();
    let now = world.now;
    let sentinel = &mut world.hosts[3].watcher.as_mut().unwrap().sentinel;
    let hello = format!("{},6379,{},0,mymaster,{},6379,0", ip_of(3), "a".repeat(40), ip_of(0));
    sentinel.handle_hello(now, hello.as_bytes());
    assert_eq!(sentinel.describe_peers(now, b"mymaster").unwrap().len(), 2);
}

#[test]
fn a_silent_primary_that_a_replica_has_just_reached_gets_more_time() {
    for outage_ms in (2000..6000).step_by(500) {
        let mut world = guarded();
        world.kill(1);
        world.kill(2);
        world.hidden = Some(0);
        world.run_for(DOWN_AFTER_MS + outage_ms);
        world.start(1);
        assert!(time_to_replace(&mut world) > DOWN_AFTER_MS, "after {outage_ms} ms");
    }
}

#[test]
fn the_last_report_of_a_dark_primary_does_not_pass_for_all_that_it_has() {
    let mut world = guarded();
    world.hosts[0].side = 1;
    for replica in [1, 2] {
        world.kill(replica);
        world.hosts[replica].stored.0 = None;
        world.hosts[replica].stored.1.offset += 1000;
        world.start(replica);
    }
    assert!(time_to_replace(&mut world) > 6 * DOWN_AFTER_MS);
}

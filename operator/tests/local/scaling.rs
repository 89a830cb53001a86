use std::net::TcpListener;

use keyfleet_planner::model::Slots;
use rustix::process::Signal;

use crate::harness::{KEYS, Local};

fn stored(shards: u32) -> String {
    format!("{{shards: {shards}, storage: {{size: 1Gi}}}}")
}

fn slots(local: &Local) -> Vec<Slots> {
    local.status().shards.iter().map(|shard| Slots::parse(shard.slots.split(',')).unwrap()).collect()
}

/// Each key is there, and nowhere but in its own shard.
fn assert_each_key_is_there_once(local: &Local) {
    assert_eq!(local.keys_missing(), 0);
    let keys = |shard| local.ask::<Vec<String>>(&local.primary(shard), "KEYS key:*").unwrap().len();
    local.await_that("copies being deleted", || (0..slots(local).len()).map(keys).sum::<usize>() == KEYS as usize);
}

#[test]
fn scaling_out_moves_the_fewest_slots_and_scaling_in_leaves_no_trace() {
    let mut local = Local::filled(&stored(3));
    let library = "#!lua name=kept\nredis.register_function('one', function() return 1 end)";
    for shard in 0..3 {
        let mut connection = local.connect(&local.primary(shard)).unwrap();
        redis::cmd("FUNCTION").arg("LOAD").arg(library).exec(&mut connection).unwrap();
    }
    let before = slots(&local);
    local.edit_under_load(&stored(5));
    let after = slots(&local);
    assert!(after.iter().all(|slots| (3276..=3277).contains(&slots.count())), "{after:?}");
    assert!(before.iter().zip(&after).all(|(before, after)| after.without(before).is_empty()));
    assert_eq!(local.ask(&local.primary(4), "FCALL one 0"), Ok(1));
    assert_each_key_is_there_once(&local);

    for shards in [2, 1] {
        local.edit_under_load(&stored(shards));
        assert_eq!((local.status().scale, local.nodes().len() as u32), (shards, 2 * shards));
        assert!(!local.path(&format!("c-{shards}-0")).exists() && !local.path(&format!("c-{shards}-1")).exists());
        local.assert_knows_only_members();
        assert_each_key_is_there_once(&local);
    }
}

#[test]
fn the_spec_may_change_again_in_the_middle_of_a_reshard() {
    let mut local = Local::filled("{shards: 2}");
    local.under_load(|local| {
        local.edit("{shards: 4}");
        local.await_that("a new shard's first slots", || local.status().scale > 2);
        local.edit("{shards: 1, replicas: 0, image: other}");
        local.await_that("the way back", || local.status().observed_generation == 3);
        local.edit("{shards: 3, replicas: 1, image: other}");
        local.await_ready();
    });
    assert_eq!(local.nodes().len(), 6);
    assert_each_key_is_there_once(&local);
}

#[test]
fn a_move_ends_or_rolls_back_when_its_source_its_target_or_the_operator_dies() {
    let mut local = Local::filled(&stored(3));
    let is_moving = |local: &Local, node: &str| {
        let reports = local.ask::<Vec<Vec<String>>>(node, "CLUSTER GETSLOTMIGRATIONS").unwrap_or_default();
        reports.iter().any(|report| !report.iter().any(|it| ["success", "failed"].contains(&it.as_str())))
    };
    for (shards, victim) in [(4, Some(0)), (3, Some(0)), (4, None)] {
        local.edit(&stored(shards));
        let end = local.primary(victim.unwrap_or(1));
        local.await_briskly("a move", || is_moving(&local, &end));
        if victim.is_some() {
            local.crash(&[&end], shards == 3);
        } else {
            local.stop(Signal::KILL);
            local.await_that("the nodes' exit", || local.are_ports_free());
            local.start();
        }
        assert_eq!(local.status().scale, shards);
        assert_each_key_is_there_once(&local);
    }
}

#[test]
fn a_new_shard_that_cannot_start_gets_no_slots_and_goes_when_the_user_scales_back() {
    let mut local = Local::filled(&stored(1));
    let _squatters = [10, 11].map(|offset| TcpListener::bind(("127.0.0.1", local.port + offset)).unwrap());
    local.edit(&stored(2));
    assert!(local.await_reason("PodFailing").contains("c-1-"));
    assert_eq!((local.status().slots_to_move, local.status().scale), (8192, 1));
    local.edit_under_load(&stored(1));
    assert!(local.nodes() == ["c-0-0", "c-0-1"] && !local.path("c-1-0").exists());
}

#[test]
fn a_scale_in_that_would_not_fit_moves_nothing_and_gives_the_figures() {
    let mut local = Local::filled("{shards: 2, replicas: 0}");
    for (node, key) in [("c-0-0", "b"), ("c-1-0", "a")] {
        local.ask::<()>(node, &format!("SETRANGE {key} 20000000 x")).unwrap();
    }
    let before = slots(&local);
    local.edit("{shards: 1, replicas: 0, config: {maxmemory: 36mb}}");
    let message = local.await_reason("InsufficientMemory");
    assert!(message.contains("shard 0 would take in about") && message.contains("MiB free"), "{message}");
    assert!(local.status().is("Stalled") && slots(&local) == before);
    local.edit("{shards: 1, replicas: 0, config: {maxmemory: 200mb}}");
    local.await_ready();
    assert_eq!((local.ask("c-0-0", "STRLEN a"), local.keys_missing()), (Ok(20_000_001), 0));
}

#[test]
fn volumes_from_a_run_with_more_shards_are_read_and_drained() {
    let mut local = Local::filled(&stored(3));
    local.stop(Signal::TERM);
    local.write_spec("{shards: 2, replicas: 0, storage: {size: 1Gi}}");
    local.start();
    assert_eq!(local.nodes(), ["c-0-0", "c-1-0"]);
    assert_each_key_is_there_once(&local);
}

use super::*;

const RESTART: &str = "restarts with the new spec";
const HANDOVER: &str = "becomes primary by a handover";

#[test]
fn a_roll_tries_one_replica_then_the_rest_then_hands_over_one_shard_at_a_time() {
    let mut world = World::formed(3, 1);
    world.outdate_all();
    assert_eq!(world.steps(), [format!("0-1 {RESTART}")]);
    assert_eq!(world.reason(), Some(Reason::Rolling));
    world.member("0-1").outdated = false;
    assert_eq!(world.steps(), [format!("1-1 {RESTART}"), format!("2-1 {RESTART}"), format!("0-1 {HANDOVER}")]);
    world.member("1-1").outdated = false;
    world.member("2-1").outdated = false;
    assert_eq!(world.steps(), [format!("0-1 {HANDOVER}")]);
    world.lead("0-1");
    assert_eq!(world.steps(), [format!("0-0 {RESTART}"), format!("1-1 {HANDOVER}")]);
}

#[test]
fn a_roll_waits_for_a_replica_that_is_loading_or_syncing() {
    let mut world = World::formed(1, 2);
    world.outdate_all();
    world.view("0-1").replication = Replication::NeverLinked;
    assert_eq!(world.steps(), NOTHING);
    world.lose("0-1", State::Loading);
    assert_eq!(world.steps(), NOTHING);
}

#[test]
fn a_roll_hands_no_shard_to_a_replica_whose_aof_is_not_complete() {
    let mut world = World::formed(1, 1);
    world.member("0-0").outdated = true;
    world.view("0-1").is_aof_incomplete = true;
    assert_eq!(world.steps(), NOTHING);
    world.view("0-1").is_aof_incomplete = false;
    assert_eq!(world.steps(), [format!("0-1 {HANDOVER}")]);
}

#[test]
fn a_bad_change_stops_at_its_first_pod_and_reverting_it_heals() {
    let mut world = World::formed(3, 1);
    world.outdate_all();
    world.lose("0-1", State::Stopped);
    world.member("0-1").outdated = false;
    assert_eq!(world.steps(), NOTHING);
    world.members().for_each(|member| member.outdated = !member.outdated);
    assert_eq!(world.steps(), [format!("0-1 {RESTART}")]);
}

#[test]
fn nothing_restarts_before_the_platform_has_the_new_spec() {
    let mut world = World::formed(3, 1);
    world.outdate_all();
    world.lose("0-1", State::Stopped);
    world.seen.can_roll = false;
    assert_eq!(world.steps(), NOTHING);
}

#[test]
fn a_lone_primary_borrows_a_replica_for_its_roll() {
    let mut world = World::formed(1, 0);
    world.outdate_all();
    assert_eq!((world.sizes(), world.steps()), (vec![2], vec![]));

    world.seen = World::formed(1, 1).seen;
    world.member("0-0").outdated = true;
    assert_eq!(world.steps(), [format!("0-1 {HANDOVER}")]);
    world.lead("0-1");
    assert_eq!(world.steps(), [format!("0-0 {RESTART}")]);
    world.member("0-0").outdated = false;
    assert_eq!((world.sizes(), world.steps()), (vec![2], vec![format!("0-0 {HANDOVER}")]));
    world.lead("0-0");
    world.carry_out_forgets();
    assert_eq!(world.sizes(), [1]);
}

#[test]
fn a_shard_shrinks_only_after_its_primary_has_moved_to_a_place_that_stays() {
    let mut world = World::formed(3, 2);
    world.lead("1-2");
    world.lose("2-0", silent());
    world.replicas = 1;
    world.carry_out_forgets();
    assert_eq!(world.sizes(), [2, 3, 3]);
    assert_eq!(world.steps(), [format!("1-0 {HANDOVER}")]);
}

#[test]
fn a_removed_replica_is_forgotten_once_it_is_seen_to_have_failed() {
    let mut world = World::formed(1, 2);
    world.replicas = 1;
    world.seen.shards[0].size = 2;
    world.seen.shards[0].members.pop();
    assert_eq!(world.steps(), NOTHING);
    world.views().for_each(|view| view.bus().peers[1].failing = true);
    assert_eq!(world.steps(), ["0-0 forgets 0-2", "0-1 forgets 0-2"]);
}

#[test]
fn a_node_with_an_earlier_password_is_given_the_current_one() {
    let mut world = World::formed(3, 1);
    world.view("1-1").has_current_password = false;
    assert_eq!(world.steps(), ["1-1 takes the current passwords, users and addresses"]);
    assert_eq!(world.reason(), Some(Reason::Settling));
}

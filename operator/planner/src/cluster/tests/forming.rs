use super::*;

#[test]
fn blank_nodes_get_even_shares_and_each_pair_is_introduced_once() {
    let world = World::blank(3, 1);
    assert_eq!(world.steps(), ["0-0 takes slots 0-5460", "1-0 takes slots 5461-10922", "2-0 takes slots 10923-16383"]);
    assert_eq!(world.sentences("meets", true).len(), 15);
    assert_eq!(world.reason(), Some(Reason::Forming));
}

#[test]
fn first_primaries_are_put_on_different_hosts() {
    let mut world = World::blank(3, 1);
    world.members().zip(["a", "b", "b", "c", "a", "b"]).for_each(|(member, host)| member.host = Some(host.into()));
    let chosen: Vec<_> = world.steps().iter().map(|step| step[..3].to_owned()).collect();
    assert_eq!(chosen, ["0-0", "1-1", "2-1"]);
}

#[test]
fn nothing_is_formed_while_a_member_that_might_hold_data_is_unheard() {
    let mut world = World::blank(3, 1);
    world.lose("2-1", State::Stopped);
    assert_eq!(world.plan().actions, []);
}

#[test]
fn forming_goes_on_where_a_stopped_operator_left_it() {
    let mut world = World::blank(2, 1);
    world.view("0-1").bus().myself.slots = Slots::share(0, 2);
    assert_eq!(world.steps(), ["1-0 takes slots 8192-16383"]);
    world.view("1-0").bus().myself.slots = Slots::share(1, 2);
    world.gossip();
    assert_eq!(world.steps(), ["0-0 replicates c-0-1", "1-1 replicates c-1-0"]);
}

#[test]
fn a_healthy_cluster_of_any_shape_needs_nothing() {
    for (shards, replicas) in [(1, 0), (2, 2), (3, 1), (20, 3)] {
        let plan = World::formed(shards, replicas).plan();
        assert_eq!((plan.actions, plan.findings, plan.available), (vec![], vec![], true));
        assert_eq!(plan.sizes.into_values().collect::<Vec<_>>(), vec![replicas + 1; shards as usize]);
        assert_eq!(plan.shards[0].replicas.len() as u32, replicas);
    }
}

#[test]
fn a_cluster_is_not_ready_until_every_node_agrees() {
    let mut world = World::formed(3, 1);
    world.view("2-1").bus().peers[0].slots = Slots::default();
    assert_eq!(world.reason(), Some(Reason::Settling));
    assert_eq!(world.steps(), NOTHING);
}

#[test]
fn a_node_with_keys_is_never_made_a_replica() {
    let mut world = World::formed(3, 1);
    world.view("0-1").bus().myself.follows = None;
    assert_eq!(world.steps(), NOTHING);
    world.view("0-1").bus().moves.quiet_seconds = 60;
    assert_eq!(world.reason(), Some(Reason::UnexpectedData));
}

#[test]
fn a_slot_that_nobody_owns_returns_to_its_shard() {
    let mut world = World::formed(2, 0);
    world.view("1-0").bus().myself.slots = Slots::parse(["8192-16000"].into_iter()).unwrap();
    assert_eq!(world.steps(), NOTHING);
    world.view("0-0").bus().peers.clear();
    world.gossip();
    assert_eq!(world.steps(), ["1-0 takes slots 16001-16383"]);
}

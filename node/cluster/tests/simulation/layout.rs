//! Forming a cluster and changing its shape.

use keyfleet_cluster::wire::Publication;
use keyfleet_cluster::{Access, Command, MoveStep, Query, Refused, Route, SlotSet, SlotState};

use crate::scenario::{TIMEOUT_MS, like_redis, like_the_operator, number_in};
use crate::world::World;

#[test]
fn six_fresh_nodes_agree_without_waiting_for_a_periodic_ping() {
    for seed in 0..20 {
        let mut world = World::new(6, &like_the_operator(), seed);
        world.uses_codec = true;
        let took_ms = world.form(3);
        assert!(took_ms < 300, "seed {seed} took {took_ms} ms");
    }
}

#[test]
fn a_chain_of_introductions_makes_one_cluster() {
    let mut world = World::new(24, &like_redis(), 1);
    world.command(0, Command::AddSlots(SlotSet::range(0..=16383)));
    (1..24).for_each(|host| world.meet(host, host - 1));
    world.converge_within(20_000);
}

#[test]
fn meeting_oneself_a_member_or_nobody_leaves_no_trace() {
    let mut world = World::formed(3, 0, &like_redis(), 1);
    world.meet(0, 0);
    world.meet(0, 1);
    world.command(0, Command::Meet { ip: [10, 9, 9, 9].into(), port: 1, bus_port: 2 });
    world.run_for(100);
    assert_eq!(world.cluster(0).nodes_text(false).matches("handshake").count(), 1);
    world.run_for(TIMEOUT_MS + 100);
    assert_eq!(world.cluster(0).nodes_text(false).lines().count(), 3);
}

#[test]
fn a_node_forgotten_by_one_is_forgotten_by_all() {
    let mut world = World::formed(3, 1, &like_redis(), 1);
    world.kill(5);
    world.command(0, Command::Forget(world.hosts[5].id));
    world.run_for(100);
    world.throughout(70_000, "it stays forgotten", |world| (0..5).all(|host| world.seen_by(host, 5).is_none()));
}

#[test]
fn a_reset_keeps_the_id_unless_it_is_hard_and_never_drops_a_primarys_keys() {
    let mut world = World::formed(3, 1, &like_redis(), 1);
    let refusal = world.drive(0, |cluster, now| cluster.handle_command(now, Command::Reset { hard: false }));
    assert_eq!(refusal, Err(Refused::ResetNotEmpty));
    for (host, hard) in [(3, false), (4, true)] {
        world.command(host, Command::Reset { hard });
        world.run_for(2000);
        assert_eq!(world.cluster(host).topology().node_count(), 1);
        assert_eq!(world.node(host).id != world.hosts[host].id, hard);
    }
}

#[test]
fn a_slot_moves_key_by_key_and_clients_are_told_at_each_step() {
    let mut world = World::formed(3, 1, &like_redis(), 1);
    let (source, target) = (world.hosts[0].id, world.hosts[1].id);
    let read = Query { slot: 7, access: Access::Read, replica_reads: false, asking: false };
    world.command(1, Command::SetSlot(7, SlotState::Importing(source)));
    world.command(0, Command::SetSlot(7, SlotState::Migrating(target)));
    assert!(matches!(world.cluster(0).route(read), Route::Migrating(node) if node.id == target));
    assert!(matches!(world.cluster(1).route(read), Route::Moved(node) if node.id == source));
    assert!(matches!(world.cluster(1).route(Query { asking: true, ..read }), Route::Importing));
    assert!(matches!(world.cluster(3).route(Query { replica_reads: true, ..read }), Route::Serve));

    world.command(1, Command::SetSlot(7, SlotState::Owner { id: target, keys_remain: true }));
    world.converge_within(100);
    assert!(matches!(world.cluster(0).route(read), Route::Moved(node) if node.id == target));
    assert_eq!(world.dropped_keys, [(0, SlotSet::single(7))]);
}

#[test]
fn a_primary_that_loses_its_last_slot_follows_the_new_owner_with_its_replica() {
    let mut world = World::formed(3, 1, &like_redis(), 1);
    world.command(1, Command::Move(MoveStep::Adopt { slots: world.node(0).slots.clone(), source_epoch: 0 }));
    world.converge_within(200);
    assert!(world.follows(0, 1) && world.follows(3, 1));
}

#[test]
fn released_slots_go_to_their_adopter_even_if_the_source_takes_a_greater_epoch_meanwhile() {
    let mut world = World::formed(3, 1, &like_redis(), 1);
    let slots = SlotSet::range(0..=9);
    world.command(0, Command::Move(MoveStep::Release(slots.clone())));
    world.hosts[1].save_delay_ms = 300;
    world.command(1, Command::Move(MoveStep::Adopt { slots: slots.clone(), source_epoch: 0 }));
    world.command(0, Command::Move(MoveStep::Adopt { slots: SlotSet::single(16383), source_epoch: 50 }));
    world.converge_within(2000);
    assert_eq!(world.node(1).slots.intersection(&slots), slots);
}

#[test]
fn a_target_that_died_before_telling_anyone_does_not_get_reclaimed_slots_when_it_returns() {
    let mut world = World::formed(3, 0, &like_redis(), 1);
    let slots = SlotSet::range(0..=9);
    world.command(0, Command::Move(MoveStep::Release(slots.clone())));
    world.hosts[1].side = 1;
    world.command(1, Command::Move(MoveStep::Adopt { slots: slots.clone(), source_epoch: 0 }));
    world.run_for(20);
    world.kill(1);
    world.command(0, Command::Move(MoveStep::Reclaim(slots.clone())));
    world.hosts[1].side = 0;
    world.start(1);
    world.converge_within(3000);
    assert_eq!(world.dropped_keys, [(1, slots)]);
}

#[test]
fn one_spare_replica_moves_to_a_primary_that_lost_its_own() {
    let mut world = World::formed(3, 2, &like_redis(), 1);
    world.kill(3);
    world.kill(6);
    world.run_for(4 * TIMEOUT_MS);
    assert_eq!([4, 5, 7, 8].iter().filter(|host| world.follows(**host, 0)).count(), 1);
}

#[test]
fn a_message_reaches_every_node_and_a_sharded_one_only_its_shard() {
    for (sharded, listeners) in [(false, &[1, 2, 3, 4, 5][..]), (true, &[3])] {
        let mut world = World::formed(3, 1, &like_redis(), 1);
        world.uses_codec = true;
        let publication = Publication { channel: b"news".into(), message: b"\0\r\n".into(), sharded };
        world.drive(0, |cluster, _| cluster.publish(publication.clone()));
        world.run_for(20);
        world.delivered.sort_by_key(|(host, _)| *host);
        assert_eq!(world.delivered, listeners.iter().map(|host| (*host, publication.clone())).collect::<Vec<_>>());
    }
}

#[test]
#[ignore = "a measurement: run it in a release build, with --nocapture"]
fn a_large_cluster_reports_its_convergence_time_and_traffic() {
    let count = number_in("KEYFLEET_SIM_NODES").unwrap_or(1000) as usize;
    let settings = keyfleet_cluster::Settings { node_timeout_ms: 15_000, ..like_the_operator() };
    let mut world = World::new(count, &settings, 1);
    // On faster disks, printing each version of every nodes.conf would take most of the run.
    world.hosts.iter_mut().for_each(|host| host.save_delay_ms = 200);
    // As redis-cli does, to spare a round of collisions for each primary.
    (0..count).for_each(|host| world.command(host, Command::SetConfigEpoch(host as u64 + 1)));
    println!("{count} nodes agreed after {} ms", world.form(count / 2));
    world.run_for(10_000);
    world.uses_codec = true;
    world.run_for(15_000);
    let sent: usize = world.hosts.iter().map(|host| host.bytes_sent).sum();
    println!("at rest, each sends {} kB/s", sent / count / 15_000);
    world.uses_codec = false;
    let killed_at = world.now;
    world.kill(0);
    world.converge_within(60_000);
    println!("all agreed on a killed primary's successor after {} ms", world.now - killed_at);
}

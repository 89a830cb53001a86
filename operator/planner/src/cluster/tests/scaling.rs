use super::super::reshard::transfers;
use super::*;
use crate::model::SLOT_COUNT;

/// Adds a shard whose members have met the others, with the first as their head.
fn grow(world: &mut World) {
    let number = world.seen.shards.len();
    world.shards = number as u32 + 1;
    world.seen.shards.push(World::blank(world.shards, world.replicas).seen.shards.remove(number));
    world.lead(&format!("{number}-0"));
}

#[test]
fn any_series_of_scalings_ends_even_and_moves_no_slot_that_could_stay() {
    let mut random = fastrand::Rng::with_seed(1);
    let mut owned = vec![Slots::all()];
    for _ in 0..60 {
        let shards = random.u32(1..=40);
        owned.resize(owned.len().max(shards as usize), Slots::default());
        let planned = transfers(&owned, shards);
        assert!(planned.iter().all(|out| planned.iter().all(|into| out.from != into.to)));
        for transfer in planned {
            owned[transfer.from] = owned[transfer.from].without(&transfer.slots);
            owned[transfer.to] = Slots::union([&owned[transfer.to], &transfer.slots]);
        }
        owned.truncate(shards as usize);
        assert_eq!(Slots::union(&owned), Slots::all());
        assert!(owned.iter().all(|slots| (SLOT_COUNT / shards..=SLOT_COUNT.div_ceil(shards)).contains(&slots.count())));
    }
}

#[test]
fn several_moves_start_at_once_when_the_new_shard_has_a_replica_in_sync() {
    let mut world = World::formed(2, 1);
    grow(&mut world);
    assert_eq!(world.steps(), ["0-0 moves slots 7168-8191 to c-2-0", "1-0 moves slots 15360-16383 to c-2-0"]);
    assert_eq!((world.plan().slots_to_move, world.reason()), (Some(5461), Some(Reason::Resharding)));
    world.view("2-1").replication = Replication::NeverLinked;
    assert_eq!(world.steps(), NOTHING);
}

#[test]
fn a_source_whose_moves_fail_rests_and_then_stalls() {
    let mut world = World::formed(1, 0);
    grow(&mut world);
    let moves = &mut world.view("0-0").bus().moves;
    (moves.failures, moves.failure) = (6, "OOM".into());
    assert_eq!((world.steps(), world.reason()), (vec![], Some(Reason::MoveFailing)));
    world.view("0-0").bus().moves.quiet_seconds = 32;
    assert_eq!(world.steps().len(), 1);
}

#[test]
fn a_drained_shard_lingers_is_forgotten_then_stopped_and_only_then_loses_its_volumes() {
    let mut world = World::formed(1, 0);
    grow(&mut world);
    (world.shards, world.member("1-0").has_volume) = (1, true);
    world.view("1-0").bus().moves.has_moved = true;
    assert_eq!((world.sizes(), world.steps()), (vec![1, 1], vec![]));
    world.view("1-0").bus().moves.quiet_seconds = 6;
    assert_eq!((world.sizes(), world.steps()), (vec![1, 1], vec!["0-0 forgets 1-0".into()]));
    world.carry_out_forgets();
    assert_eq!((world.sizes(), world.steps()), (vec![1, 0], vec![]));
    world.seen.shards[1].size = 0;
    assert_eq!(world.steps(), ["1-0 is no longer needed, and its volume is deleted"]);
}

#[test]
fn primaries_that_share_a_host_are_spread_by_handovers() {
    let mut world = World::formed(3, 1);
    world.members().zip(["a", "b", "a", "c", "a", "b"]).for_each(|(member, host)| member.host = Some(host.into()));
    for heir in ["0-1", "1-1"] {
        assert_eq!(world.steps(), [format!("{heir} becomes primary by a handover")]);
        world.lead(heir);
    }
    assert_eq!((world.steps(), world.reason()), (vec![], None));
}

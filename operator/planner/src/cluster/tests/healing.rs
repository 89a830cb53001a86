use keyfleet_position::{Position, Term};

use super::*;

#[test]
fn a_wiped_replica_rejoins_its_shard_and_its_old_id_is_forgotten() {
    let mut world = World::formed(2, 1);
    world.wipe("0-1");
    assert_eq!(world.sentences("meets", true).len(), 3);
    world.gossip();
    assert_eq!(world.steps(), ["0-1 replicates c-0-0", "0-0 forgets 0-1", "1-0 forgets 0-1", "1-1 forgets 0-1"]);
}

#[test]
fn a_wiped_primary_gets_no_slots_and_is_remembered_until_its_replica_leads() {
    let mut world = World::formed(3, 1);
    world.wipe("0-0");
    assert_eq!(world.steps(), ["0-1 replaces its lost primary by a vote"]);
    world.lead("0-1");
    assert_eq!(world.sentences("forgets 0-0", true).len(), 5);
}

#[test]
fn a_silent_primary_is_left_to_the_vote() {
    let mut world = World::formed(3, 1);
    world.lose("0-0", silent());
    world.lose("1-0", silent());
    let plan = world.plan();
    assert_eq!((plan.actions, plan.available), (vec![], false));
    assert_eq!((&plan.shards[0].primary, plan.shards[0].slots.to_string()), (&None, "0-5460".into()));
    assert_eq!(world.reason(), Some(Reason::NoPrimary));
}

#[test]
fn a_deleted_primary_that_its_replica_still_hears_is_not_replaced() {
    let mut world = World::formed(3, 1);
    world.wipe("0-0");
    world.view("0-1").replication = Replication::Linked;
    assert_eq!(world.steps(), NOTHING);
}

#[test]
fn with_most_primaries_gone_the_freshest_replicas_take_over() {
    let mut world = World::formed(3, 2);
    world.wipe("0-0");
    world.lose("1-0", State::Stopped);
    world.view("1-2").position.offset = 5;
    let takeover = "replaces its lost primary without a vote";
    assert_eq!(world.steps(), [format!("0-1 {takeover}"), format!("1-2 {takeover}")]);
}

#[test]
fn the_freshest_replica_is_the_one_of_the_latest_term_and_an_incomplete_aof_only_breaks_a_tie() {
    let mut world = World::formed(1, 2);
    world.lose("0-0", State::Stopped);
    world.view("0-1").position = Position { term: Term::new(1), offset: 500 };
    world.view("0-2").position = Position { term: Term::new(2), offset: 300 };
    world.view("0-2").is_aof_incomplete = true;
    assert_eq!(world.steps(), ["0-2 replaces its lost primary without a vote"]);
    world.view("0-1").position = world.view("0-2").position;
    world.view("0-1").is_aof_incomplete = true;
    world.view("0-2").is_aof_incomplete = false;
    assert_eq!(world.steps(), ["0-2 replaces its lost primary without a vote"]);
}

#[test]
fn after_a_cold_start_a_replica_waits_for_a_primary_whose_volume_may_be_newer() {
    let mut world = World::formed(3, 1);
    world.lose("0-0", State::Stopped);
    world.view("0-1").replication = Replication::NeverLinked;
    assert_eq!(world.steps(), NOTHING);
}

#[test]
fn a_shard_that_lost_every_copy_serves_its_slots_again_once_it_knows_the_epoch() {
    let mut world = World::formed(2, 1);
    world.views().for_each(|view| view.bus().current_epoch = 4);
    world.wipe("1-0");
    world.wipe("1-1");
    assert_eq!(world.sentences("slots", true), NOTHING);
    world.view("1-0").bus().current_epoch = 4;
    let revival = "1-0 serves slots 8192-16383 anew: every copy of their keys was lost";
    assert_eq!(world.steps()[..3], ["0-0 forgets 1-0", "0-1 forgets 1-0", revival]);
}

#[test]
fn a_shard_is_not_emptied_while_one_of_its_members_is_unheard() {
    for state in [State::Stopped, State::Loading, silent()] {
        let mut world = World::formed(3, 1);
        world.wipe("1-0");
        world.lose("1-1", state);
        world.gossip();
        assert_eq!(world.steps(), NOTHING);
    }
}

#[test]
fn nodes_at_new_addresses_are_introduced_again_and_nothing_else_changes() {
    let mut world = World::formed(3, 1);
    world.views().for_each(|view| view.address.set_port(1));
    assert_eq!(world.sentences("meets", true).len(), 30);
    assert_eq!(world.steps(), NOTHING);
}

#[test]
fn a_shard_beyond_repair_holds_up_no_other() {
    let mut world = World::formed(3, 1);
    world.lose("2-0", silent());
    world.lose("2-1", silent());
    world.wipe("0-1");
    world.gossip();
    assert_eq!(world.sentences("replicates", true), ["0-1 replicates c-0-0"]);
    assert_eq!(world.sentences("forgets 0-1", true).len(), 3);
    assert_eq!(world.sentences("forgets 2-", true), NOTHING);
}

#[test]
fn a_failover_seen_half_way_is_left_to_finish() {
    let mut both_lead = World::formed(3, 2);
    let promoted = &mut both_lead.view("0-1").bus().myself;
    (promoted.follows, promoted.slots, promoted.config_epoch) = (None, Slots::share(0, 3), 9);
    assert_eq!(both_lead.steps(), NOTHING);
    assert_eq!(both_lead.plan().shards[0].primary.as_deref(), Some("c-0-1"));

    let mut none_leads = World::formed(3, 2);
    none_leads.wipe("0-2");
    let demoted = &mut none_leads.view("0-0").bus().myself;
    (demoted.follows, demoted.slots) = (Some("0-1".into()), Slots::default());
    assert_eq!(none_leads.sentences("forgets", false).len(), none_leads.sentences("meets", true).len());
}

/// Loses members at random, and checks the two things that no plan may ever do.
#[test]
fn no_mix_of_losses_gives_away_slots_that_may_still_have_a_copy_or_a_primary() {
    for seed in 0..2000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut world = World::formed(random.u32(1..5), random.u32(0..3));
        for place in world.members().map(|member| member.place.to_string()).collect::<Vec<_>>() {
            match random.u8(0..7) {
                0 | 1 => world.wipe(&place),
                2 => world.lose(&place, State::Stopped),
                3 => world.lose(&place, silent()),
                _ => {}
            }
        }
        if random.bool() {
            world.gossip();
        }
        for action in world.plan().actions {
            let members = &world.seen.shards[shard_of(action.at)].members;
            let is_wiped = |member: &Member| {
                member.view().is_some_and(|view| view.cluster.as_ref().unwrap().myself.id.ends_with('\''))
            };
            match action.step {
                Step::Claim(..) => assert!(members.iter().all(is_wiped), "seed {seed}: {action:?}"),
                Step::Promote(_) => {
                    let is_gone = is_wiped(&members[0]) || matches!(members[0].state, State::Stopped);
                    assert!(is_gone && !is_wiped(&members[action.at.index as usize]), "seed {seed}: {action:?}");
                }
                _ => {}
            }
        }
    }
}

#[test]
fn hearsay_from_an_older_epoch_does_not_hold_up_a_promotion() {
    let mut world = World::formed(3, 1);
    world.view("0-0").bus().myself.config_epoch = 9;
    world.gossip();
    world.wipe("0-0");
    for (epoch, is_promoted) in [(9, false), (8, true)] {
        let source = world.view("2-1").bus().peers.iter_mut().find(|peer| peer.id == "1-0").unwrap();
        (source.slots, source.config_epoch) = (Slots::union([&source.slots, &Slots::share(0, 9)]), epoch);
        assert_eq!(world.sentences("replaces", true).len(), usize::from(is_promoted));
    }
}

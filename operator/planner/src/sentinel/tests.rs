//! Each test sets up what a pass would observe, and reads the plan back as sentences.

use keyfleet_position::{Position, Term};

use super::{Goal, plan};
use crate::model::*;
use crate::{Plan, Reason, Role};

const NOTHING: [&str; 0] = [];

/// Servers are called 0, 1 and 2, and sentinels 3, 4 and 5.
struct World {
    goal: Goal,
    seen: Observation,
}

fn known_as(number: usize) -> KnownAs {
    KnownAs { host: format!("host{number}"), port: 6379 }
}

impl World {
    /// Everything has just started, and is empty.
    fn blank() -> Self {
        let mut seen = Observation { can_roll: true, ..Observation::default() };
        for number in 0..6 {
            let place = [Group::Shard(0), Group::Sentinels][number / 3].at(number as u32 % 3);
            let mut view = NodeView::parse(([10, 0, 0, number as u8], 6379).into(), "").unwrap();
            let members = (1..6).filter(|&other| other != number).map(|other| (known_as(other), true)).collect();
            let options = [("quorum".into(), "2".into())].into();
            view.standing = (number < 3).then_some(Standing::Awaiting);
            view.sentinel =
                (number >= 3).then(|| SentinelView { primary: known_as(0), epoch: 0, is_calm: true, options, members });
            let (state, known_as) = (State::Answering(Box::new(view)), known_as(number));
            let team = seen.team_mut(place.group);
            team.members.push(Member {
                state,
                known_as,
                ready: true,
                may_hold_data: true,
                ..Member::absent("c", place)
            });
            team.size += 1;
        }
        Self { goal: Goal { replicas: 2, sentinels: 3, quorum: 2, options: Vec::new(), is_refused: false }, seen }
    }

    fn formed() -> Self {
        let mut world = Self::blank();
        world.seen.shards[0].recorded_slots = Slots::all();
        (0..3).for_each(|number| (world.view(number).keys, world.view(number).position.offset) = (10, 100));
        world.lead(0);
        world
    }

    fn member(&mut self, number: usize) -> &mut Member {
        self.seen.members_mut().nth(number).unwrap()
    }

    fn view(&mut self, number: usize) -> &mut NodeView {
        let State::Answering(view) = &mut self.member(number).state else { panic!("{number} does not answer") };
        view
    }

    fn sentinel(&mut self, number: usize) -> &mut SentinelView {
        self.view(number).sentinel.as_mut().unwrap()
    }

    fn set(&mut self, number: usize, standing: Standing, replication: Replication) {
        (self.view(number).standing, self.view(number).replication) = (Some(standing), replication);
    }

    /// Makes a server the primary, as everyone knows.
    fn lead(&mut self, primary: usize) {
        (0..3).for_each(|number| self.set(number, Standing::Following(known_as(primary)), Replication::Linked));
        self.set(primary, Standing::Leading, Replication::NeverLinked);
        for number in 3..6 {
            let others = (0..6).filter(|other| ![number, primary].contains(other));
            let view = self.sentinel(number);
            (view.primary, view.members) = (known_as(primary), others.map(|other| (known_as(other), true)).collect());
        }
    }

    fn lose_primary(&mut self, state: State) {
        self.member(0).state = state;
        (1..3).for_each(|number| self.view(number).replication = Replication::LinkLost);
    }

    fn stop(&mut self, numbers: &[usize]) {
        numbers
            .iter()
            .for_each(|&number| (self.member(number).state, self.member(number).ready) = (State::Stopped, false));
    }

    fn plan(&self) -> Plan {
        plan(&self.goal, &self.seen)
    }

    fn steps(&self) -> Vec<String> {
        self.plan().actions.iter().map(|action| format!("{} {}", action.at, action.step)).collect()
    }

    fn sizes(&self) -> Vec<u32> {
        self.plan().sizes.into_values().collect()
    }

    fn labelled_primary(&self) -> Vec<u32> {
        self.plan()
            .roles
            .iter()
            .filter(|(_, role)| **role == Some(Role::Primary))
            .map(|(place, _)| place.index)
            .collect()
    }
}

#[test]
fn the_first_server_leads_once_no_other_can_have_data_and_the_others_then_follow_it() {
    let mut world = World::blank();
    assert_eq!(world.steps(), ["0-0 becomes the primary of its new shard"]);
    world.stop(&[2]);
    assert_eq!(world.steps(), NOTHING);
    world.member(2).may_hold_data = false;
    assert_eq!(world.steps().len(), 1);
    world.set(0, Standing::Leading, Replication::NeverLinked);
    assert_eq!(world.steps(), ["0-1 replicates c-0-0"]);
}

#[test]
fn a_healthy_resource_needs_nothing() {
    let plan = World::formed().plan();
    assert_eq!((plan.actions, plan.findings, plan.scale, plan.available), (vec![], vec![], 2, true));
}

#[test]
fn a_lost_primary_is_left_to_the_sentinels_while_they_can_decide() {
    let mut world = World::formed();
    world.lose_primary(State::Stopped);
    world.view(2).position.offset += 1;
    world.stop(&[3]);
    assert_eq!(world.steps(), NOTHING);
    assert!(world.plan().findings.iter().any(|finding| finding.reason == Reason::NoPrimary));
    world.stop(&[4]);
    assert_eq!(world.steps(), ["0-2 replaces its lost primary without a vote"]);
    world.set(2, Standing::Leading, Replication::NeverLinked);
    assert_eq!((world.steps(), world.labelled_primary()), (vec!["0-1 replicates c-0-2".to_owned()], vec![2]));
}

#[test]
fn a_primary_that_is_only_silent_is_never_replaced_by_the_operator() {
    let mut world = World::formed();
    world.lose_primary(State::Silent(String::new()));
    world.stop(&[3, 4, 5]);
    assert_eq!(world.steps(), NOTHING);
}

#[test]
fn after_a_cold_start_without_sentinels_every_volume_is_read_and_the_newest_leads() {
    let mut world = World::formed();
    (0..3).for_each(|number| world.set(number, Standing::Awaiting, Replication::NeverLinked));
    world.stop(&[3, 4, 5]);
    world.view(1).position.offset += 1;
    assert_eq!(world.steps(), ["0-1 replaces its lost primary without a vote"]);
    world.stop(&[2]);
    (world.goal.replicas, world.seen.shards[0].size, world.member(2).has_volume) = (1, 2, true);
    assert_eq!((world.steps().len(), world.sizes()), (0, vec![3, 3]));
}

#[test]
fn after_a_cold_start_a_later_term_counts_for_more_than_a_greater_offset() {
    let mut world = World::formed();
    (0..3).for_each(|number| world.set(number, Standing::Awaiting, Replication::NeverLinked));
    world.stop(&[3, 4, 5]);
    for (number, term, offset) in [(0, 1, 500), (1, 1, 100), (2, 2, 300)] {
        world.view(number).position = Position { term: Term::new(term), offset };
    }
    assert_eq!(world.steps(), ["0-2 replaces its lost primary without a vote"]);
}

#[test]
fn a_primary_hands_over_only_to_a_replica_whose_aof_is_complete() {
    let mut world = World::formed();
    world.lead(2);
    world.goal.replicas = 0;
    world.view(0).is_aof_incomplete = true;
    assert_eq!(world.steps(), NOTHING);
    world.view(0).is_aof_incomplete = false;
    assert_eq!(world.steps(), ["0-2 hands over to c-0-0"]);
}

#[test]
fn when_every_copy_is_gone_the_plan_says_so() {
    let mut world = World::blank();
    world.seen.shards[0].recorded_slots = Slots::all();
    assert!(world.plan().actions[0].step.loses_data());
}

#[test]
fn the_sentinel_with_the_greatest_epoch_says_who_gets_the_primarys_label() {
    let mut world = World::formed();
    world.set(1, Standing::Leading, Replication::NeverLinked);
    assert_eq!((world.labelled_primary(), world.steps().len()), (vec![0], 0));
    (world.sentinel(4).primary, world.sentinel(4).epoch) = (known_as(1), 1);
    world.sentinel(4).members.insert(known_as(0), true);
    assert_eq!((world.labelled_primary(), world.steps().len()), (vec![1], 0));
}

#[test]
fn an_old_primary_is_not_given_its_restarted_successor_to_overwrite() {
    let mut world = World::formed();
    world.lead(1);
    world.set(0, Standing::Leading, Replication::NeverLinked);
    world.set(1, Standing::Awaiting, Replication::NeverLinked);
    world.view(1).position.offset += 50;
    assert_eq!(world.steps(), NOTHING);
    world.stop(&[3, 4, 5]);
    assert_eq!(world.steps(), NOTHING);
}

#[test]
fn a_roll_takes_the_replicas_then_hands_over_and_takes_the_sentinels_last() {
    let mut world = World::formed();
    (0..6).for_each(|number| world.member(number).outdated = true);
    for number in [1, 2, 0, 3, 4, 5] {
        if number == 0 {
            world.member(1).has_stale_name = true;
            assert_eq!(world.steps(), NOTHING);
            world.member(1).has_stale_name = false;
            assert_eq!(world.steps(), ["0-0 hands over to c-0-1"]);
            world.lead(1);
        }
        let place = world.member(number).place;
        assert_eq!(world.steps(), [format!("{place} restarts with the new spec")]);
        (world.member(number).outdated, world.member(number).ready) = (false, false);
        assert!(number == 0 || world.steps().is_empty());
        world.member(number).ready = true;
    }
}

#[test]
fn a_primary_in_a_place_that_is_given_up_hands_over_first() {
    let mut world = World::formed();
    world.lead(2);
    world.goal.replicas = 0;
    assert_eq!((world.steps(), world.sizes()), (vec!["0-2 hands over to c-0-0".to_owned()], vec![3, 3]));
    world.lead(0);
    assert_eq!(world.sizes(), [1, 3]);
}

#[test]
fn sentinels_leave_one_at_a_time_and_each_is_forgotten_once_it_has_gone() {
    let mut world = World::formed();
    (world.goal.sentinels, world.goal.quorum) = (1, 1);
    assert_eq!((world.steps()[0].as_str(), world.sizes()), ("sentinel-0 takes quorum 1", vec![3, 3]));
    (3..6).for_each(|number| _ = world.sentinel(number).options.insert("quorum".into(), "1".into()));
    assert_eq!(world.sizes(), [3, 2]);
    world.seen.sentinels.size = 2;
    assert_eq!((world.steps().len(), world.sizes()), (0, vec![3, 2]));
    world.seen.sentinels.members.pop();
    assert_eq!(world.steps(), ["sentinel-0 forgets host5:6379", "sentinel-1 forgets host5:6379"]);
    assert_eq!(world.sizes(), [3, 2]);
    (3..5).for_each(|number| _ = world.sentinel(number).members.remove(&known_as(5)));
    assert_eq!(world.sizes(), [3, 1]);
}

#[test]
fn a_member_that_is_only_down_is_not_forgotten() {
    let mut world = World::formed();
    world.stop(&[2, 5]);
    assert_eq!(world.steps(), NOTHING);
}

#[test]
fn sentinels_know_of_a_departed_replica_for_as_long_as_its_volume_exists() {
    let mut world = World::formed();
    world.stop(&[2]);
    (world.goal.replicas, world.seen.shards[0].size, world.member(2).has_volume) = (1, 2, true);
    world.sentinel(4).members.remove(&known_as(2));
    assert_eq!(
        world.steps(),
        ["sentinel-1 learns of host2:6379", "0-2 is no longer needed, and its volume is deleted"]
    );
    world.seen.shards[0].members.pop();
    assert_eq!(world.steps(), ["sentinel-0 forgets host2:6379", "sentinel-2 forgets host2:6379"]);
}

#[test]
fn a_place_stays_while_the_sentinels_name_it_as_their_primary() {
    let mut world = World::formed();
    world.lead(2);
    world.goal.replicas = 0;
    world.stop(&[0, 1, 2]);
    (0..3).for_each(|number| world.member(number).has_volume = false);
    assert_eq!(world.sizes(), [3, 3]);
}

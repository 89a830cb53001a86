//! An atomic move whose ends die or hand over at any step, with their last packets unsent. This
//! plays the server's part, and follows one thing through it: who holds the moved slots' keys.

use std::collections::VecDeque;

use keyfleet_cluster::{Command, Millis, MoveStep, Node, Settings, SlotSet};

use crate::scenario::{for_each_seed, like_the_operator};
use crate::world::World;

const TIMEOUT_MS: Millis = 1000;
/// A claim may be on its way for this long, during which nobody sends clients to its maker.
const UNHEARD_MS: Millis = 50;
const SOURCE: usize = 0;
const TARGET: usize = 1;

/// A part of a replication stream.
#[derive(Clone)]
enum Record {
    Step(MoveStep),
    DeleteKeys,
}

#[derive(Clone, Copy, PartialEq)]
enum Import {
    AwaitsCommit,
    AwaitsReplicas,
    AwaitsSave,
    Over,
}

struct Move {
    world: World,
    slots: SlotSet,
    holds_keys: Vec<bool>,
    /// For each replica, what its primary has sent and it has not applied.
    streams: Vec<VecDeque<Record>>,
    import: Import,
    source_epoch: u64,
    reclaim_at: Option<Millis>,
    /// For each host, how long it has taken writes to the slots since their release.
    served_ms: Vec<Millis>,
}

impl Move {
    /// Both shards hold the keys, and the source has just released the slots.
    fn at_the_switch(shards: usize, replicas: usize, seed: u64) -> Self {
        let fast_failover = !seed.is_multiple_of(4);
        let settings = Settings { node_timeout_ms: TIMEOUT_MS, fast_failover, ..like_the_operator() };
        let (mut world, slots) = (World::formed(shards, replicas, &settings, seed), SlotSet::range(0..=9));
        let holds_keys: Vec<_> = (0..world.hosts.len()).map(|host| host % shards <= TARGET).collect();
        for host in (0..holds_keys.len()).filter(|host| holds_keys[*host]) {
            world.command(host, Command::Move(MoveStep::MarkInTransit(slots.clone())));
        }
        world.run_for(20);
        world.writing = true;
        world.command(SOURCE, Command::Move(MoveStep::Release(slots.clone())));
        Self {
            streams: vec![VecDeque::new(); holds_keys.len()],
            served_ms: vec![0; holds_keys.len()],
            import: Import::AwaitsCommit,
            source_epoch: world.cluster(SOURCE).topology().current_epoch,
            reclaim_at: Some(world.now + TIMEOUT_MS + 2000),
            world,
            slots,
            holds_keys,
        }
    }

    fn running(&self) -> Vec<usize> {
        (0..self.holds_keys.len()).filter(|host| self.world.hosts[*host].process.is_some()).collect()
    }

    fn tell_replicas(&mut self, primary: usize, record: Record) {
        for host in self.running().into_iter().filter(|host| self.world.follows(*host, primary)) {
            self.streams[host].push_back(record.clone());
        }
    }

    fn name_owner(&mut self, primary: usize) {
        let Some(owner) = self.world.cluster(primary).topology().owner(0) else { return };
        let step = MoveStep::Learn { owner: owner.id, config_epoch: owner.config_epoch, slots: owner.claimed_slots() };
        self.tell_replicas(primary, Record::Step(step));
    }

    fn step(&mut self) {
        self.world.run_for(1);
        for host in self.running() {
            if self.world.node(host).is_primary() {
                self.streams[host].clear();
                self.delete_if_spare(host);
                let is_serving =
                    self.world.node(host).claimed_slots().contains(0) && self.world.process(host).takes_writes(0);
                self.served_ms[host] += Millis::from(is_serving);
            } else if self.world.rng.bool() {
                self.apply(host);
            }
        }
        self.advance_import();
        self.advance_export();
    }

    fn apply(&mut self, host: usize) {
        match self.streams[host].pop_front() {
            Some(Record::Step(step)) => self.world.command(host, Command::Move(step)),
            Some(Record::DeleteKeys) => self.holds_keys[host] = false,
            None => {
                let primary = self.running().into_iter().find(|primary| self.world.follows(host, *primary));
                if let Some(primary) = primary.filter(|_| self.world.process(host).is_linked()) {
                    self.holds_keys[host] = self.holds_keys[primary];
                }
            }
        }
    }

    /// Sooner than a server would: as soon as another shard's claim is believed and that is saved.
    fn delete_if_spare(&mut self, host: usize) {
        let (cluster, now) = (self.world.cluster(host), self.world.now);
        let topology = cluster.topology();
        let was_lost = self.world.dropped_keys.iter().any(|(at, slots)| *at == host && slots.contains(0));
        let is_claimed = |owner: &Node| {
            owner.shard != topology.myself.shard && owner.claimed_slots().contains(0) && owner.heard_since(now - 1)
        };
        let is_left_over = topology.owner(0).is_some_and(is_claimed)
            && topology.sealed.is_empty()
            && self.import == Import::Over
            && !cluster.is_recovering();
        if self.holds_keys[host] && (was_lost || is_left_over) && cluster.has_saved_itself() && !cluster.writes_paused()
        {
            self.name_owner(host);
            self.tell_replicas(host, Record::DeleteKeys);
            self.holds_keys[host] = false;
            self.world.dropped_keys.retain(|(at, _)| *at != host);
        }
    }

    fn advance_import(&mut self) {
        let has_backlog = |host| self.world.follows(host, TARGET) && !self.streams[host].is_empty();
        match self.import {
            Import::Over => {}
            _ if self.world.cluster(TARGET).writes_paused() => self.import = Import::Over,
            Import::AwaitsCommit => {
                self.tell_replicas(TARGET, Record::Step(MoveStep::Seal(self.slots.clone())));
                self.import = Import::AwaitsReplicas;
            }
            Import::AwaitsReplicas if !self.running().into_iter().any(has_backlog) => {
                let adopt = MoveStep::Adopt { slots: self.slots.clone(), source_epoch: self.source_epoch };
                self.world.command(TARGET, Command::Move(adopt));
                self.import = Import::AwaitsSave;
            }
            Import::AwaitsSave if self.world.cluster(TARGET).has_saved_itself() => {
                self.name_owner(TARGET);
                self.tell_replicas(TARGET, Record::Step(MoveStep::Seal(SlotSet::default())));
                self.import = Import::Over;
            }
            _ => {}
        }
    }

    fn advance_export(&mut self) {
        let Some(reclaim_at) = self.reclaim_at else { return };
        if !self.world.node(SOURCE).slots.contains(0) {
            self.reclaim_at = None;
        } else if self.world.now > reclaim_at && self.world.cluster(SOURCE).topology().reaches_majority() {
            self.world.command(SOURCE, Command::Move(MoveStep::Reclaim(self.slots.clone())));
            self.reclaim_at = None;
        }
    }

    fn kill(&mut self, victim: usize) {
        for host in 0..self.streams.len() {
            if self.world.hosts[host].process.is_some() && self.world.follows(host, victim) {
                let arrived = self.world.rng.usize(..=self.streams[host].len());
                self.streams[host].truncate(arrived);
            }
        }
        self.world.hosts[victim].snapshot = self.world.writes(victim);
        self.world.lose_packets_from(victim);
        self.world.kill(victim);
        self.world.dropped_keys.retain(|(at, _)| *at != victim);
        if victim == SOURCE {
            self.reclaim_at = None;
        } else {
            self.import = Import::Over;
        }
    }

    fn run_for(&mut self, duration_ms: Millis) {
        (0..duration_ms).for_each(|_| self.step());
    }

    fn outcome(&self) -> Result<(), String> {
        self.world.converged()?;
        let owner = self.running().into_iter().find(|host| self.world.node(*host).slots.contains(0));
        let owner = owner.expect("every slot is covered");
        let belongs = |host| host == owner || self.world.follows(host, owner);
        let shards = self.world.cluster(owner).topology().voters().count();
        let is_in_shard_of = |one: usize, other: usize| one % shards == other % shards;
        let shard = |host| self.world.node(host).shard;
        if self.running().into_iter().any(|host| belongs(host) != self.holds_keys[host]) {
            Err(format!("host {owner} owns the slots, and the keys are at {:?}", self.holds_keys))
        } else if self.running().into_iter().any(|host| !belongs(host) && shard(host) == shard(owner)) {
            Err(format!("the shard of host {owner} has two primaries"))
        } else if (0..self.served_ms.len())
            .any(|host| self.served_ms[host] > UNHEARD_MS && !is_in_shard_of(owner, host))
        {
            Err(format!("host {owner} owns the slots, but they were written for {:?} ms", self.served_ms))
        } else {
            Ok(())
        }
    }
}

fn interrupt(seed: u64) -> Result<(), String> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let (shards, replicas) = ([3, 5][rng.usize(..2)], rng.usize(..3));
    let mut run = Move::at_the_switch(shards, replicas, seed);
    run.world.max_delay_ms = [2, 10, 20][rng.usize(..3)];
    run.world.hosts.iter_mut().for_each(|host| host.save_delay_ms = rng.u64(1..5));
    let mut victims = [vec![SOURCE], vec![TARGET], vec![TARGET], vec![SOURCE, TARGET]][rng.usize(..4)].clone();
    rng.shuffle(&mut victims);
    for &victim in &victims {
        // The likeliest moment for harm is just after the claim is saved, and it is brief.
        let awaits_claim = rng.bool();
        while awaits_claim && run.import != Import::Over {
            run.step();
        }
        run.run_for(rng.u64(..if awaits_claim { 3 } else { 12 }));
        if rng.u8(..4) == 0 && run.world.drive(victim, |cluster, now| cluster.hand_over(now)) {
            run.run_for(rng.u64(..30));
        }
        run.kill(victim);
    }
    let is_needed = replicas == 0 || shards - victims.len() <= shards / 2;
    for victim in victims {
        let absence_ms = [5, 400, 5 * TIMEOUT_MS][rng.usize(..3)];
        run.run_for(rng.u64(..absence_ms));
        if replicas > 0 && rng.bool() {
            (run.world.hosts[victim].snapshot, run.holds_keys[victim]) = (0, false);
        }
        if is_needed || rng.u8(..4) > 0 {
            run.world.start(victim);
        }
    }
    for _ in 0..200 {
        run.run_for(100);
        if run.reclaim_at.is_none() && run.outcome().is_ok() {
            break;
        }
    }
    run.outcome().map_err(|problem| format!("{problem}\n{}", run.world.cluster(2).nodes_file()))
}

#[test]
fn whichever_end_fails_at_the_switch_one_shard_ends_with_the_slots_and_their_keys() {
    for_each_seed(100, interrupt);
}

/// The target has saved its claim, and has died before any packet or notice left it.
fn unheard_claim(shards: usize, seed: u64) -> Move {
    let mut run = Move::at_the_switch(shards, 1, seed);
    while run.import != Import::AwaitsSave {
        run.step();
    }
    run.world.hosts[TARGET].side = 1;
    // Other moves ended just then too, so its epoch is above that of the next election.
    (0..3).for_each(|_| {
        run.world.command(TARGET, Command::Move(MoveStep::Adopt { slots: run.slots.clone(), source_epoch: 0 }))
    });
    run.world.run_for(10);
    run.kill(TARGET);
    run.world.hosts[TARGET].side = 0;
    run
}

#[test]
fn a_target_that_returns_empty_with_an_unheard_claim_leaves_the_slots_to_its_successor() {
    for seed in 0..4 {
        let mut run = unheard_claim(3, seed);
        run.run_for(2500);
        (run.world.hosts[TARGET].snapshot, run.holds_keys[TARGET]) = (0, false);
        run.world.start(TARGET);
        run.run_for(1000);
        assert_eq!(run.outcome(), Ok(()));
        assert!(run.world.node(TARGET + 3).slots.contains(0));
    }
}

#[test]
fn an_unheard_claim_does_not_undo_what_the_sources_successor_has_served() {
    for seed in 0..8 {
        let mut run = unheard_claim(5, seed);
        run.world.kill(TARGET + 5);
        run.kill(SOURCE);
        run.world.hosts.iter_mut().for_each(|host| host.snapshot = 1000);
        run.run_for(3000);
        [TARGET, TARGET + 5, SOURCE].into_iter().for_each(|host| run.world.start(host));
        run.run_for(3000);
        assert!(run.world.node(SOURCE + 5).slots.contains(0) && run.holds_keys[SOURCE + 5], "seed {seed}");
    }
}

#[test]
fn a_commit_that_arrives_after_the_source_took_the_slots_back_is_refused() {
    let Move { mut world, slots, source_epoch, .. } = Move::at_the_switch(3, 1, 0);
    world.run_for(TIMEOUT_MS);
    world.command(SOURCE, Command::Move(MoveStep::Reclaim(slots.clone())));
    world.run_for(TIMEOUT_MS);
    let adopt = Command::Move(MoveStep::Adopt { slots, source_epoch });
    assert!(world.drive(TARGET, |cluster, now| cluster.handle_command(now, adopt)).is_err());
    world.run_for(TIMEOUT_MS);
    assert!(world.node(SOURCE).slots.contains(0));
}

#[test]
fn a_source_that_cannot_hear_its_target_learns_of_the_claim_from_the_others() {
    let Move { mut world, slots, source_epoch, .. } = Move::at_the_switch(3, 1, 0);
    world.run_for(20);
    world.cut = Some([SOURCE, TARGET]);
    world.command(TARGET, Command::Move(MoveStep::Adopt { slots, source_epoch }));
    world.within(100, "the source knows", |world| !world.node(SOURCE).slots.contains(0));
}

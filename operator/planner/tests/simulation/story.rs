//! One seeded run: a resource forms, is edited and harmed at random moments, and must converge.

use keyfleet_planner::Plan;
use keyfleet_planner::model::Slots;

use crate::platform::{Nodes, Platform, Spec};

const PASS_INTERVAL_MS: u64 = 150;
const CONVERGENCE_DEADLINE_MS: u64 = 150_000;
const DISTURBANCES: u32 = 8;

pub fn for_each_seed<N: Nodes>(default_count: u64) {
    let number = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect("a number"));
    let replay = number("KEYFLEET_SIM_SEED");
    let seeds = replay.map_or(0..number("KEYFLEET_SIM_SEEDS").unwrap_or(default_count), |seed| seed..seed + 1);
    let (mut failures, mut passes, mut lossy) = (0, 0, 0);
    for seed in seeds.clone() {
        let mut story = Story::<N>::new(seed, replay.is_some());
        if let Err(problem) = story.run() {
            story.tell(|| story.platform.nodes.describe());
            eprintln!("KEYFLEET_SIM_SEED={seed}: {problem}");
            failures += 1;
        }
        (passes, lossy) = (passes + story.passes, lossy + u32::from(story.kept != Slots::all()));
    }
    println!("seeds {seeds:?}: {passes} passes; in {lossy} a fault took every copy of some slot");
    assert_eq!(failures, 0);
}

#[derive(Clone, Copy, Debug)]
enum Disturbance {
    /// The number of shards, or of sentinels.
    Width,
    Replicas,
    Image,
    Operator,
    Crash,
    Eviction,
    PodLoss,
    VolumeLoss,
}

struct Story<N> {
    platform: Platform<N>,
    spec: Spec,
    revision: u32,
    /// What status last said of each shard's slots.
    recorded: Vec<Slots>,
    /// The slots whose keys no fault has taken the last copy of.
    kept: Slots,
    operator_returns_at: u64,
    /// Whether the operator is killed in the course of its next pass that has work.
    is_operator_doomed: bool,
    passes: u64,
    is_told: bool,
    rng: fastrand::Rng,
}

impl<N: Nodes> Story<N> {
    fn new(seed: u64, is_told: bool) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        Self {
            platform: Platform::new(rng.bool(), rng.u64(..)),
            spec: Self::any_spec(&mut rng),
            revision: 0,
            recorded: Vec::new(),
            kept: Slots::default(),
            operator_returns_at: 0,
            is_operator_doomed: rng.bool(),
            passes: 0,
            is_told,
            rng,
        }
    }

    fn any_spec(rng: &mut fastrand::Rng) -> Spec {
        let sentinels = rng.u32(N::MAX_SENTINELS.min(1)..=N::MAX_SENTINELS);
        Spec { shards: rng.u32(1..=N::MAX_SHARDS), replicas: rng.u32(..3), sentinels }
    }

    fn tell(&self, line: impl FnOnce() -> String) {
        if self.is_told {
            println!("{:7} {}", self.platform.nodes.now_ms() % 10_000_000, line());
        }
    }

    fn run(&mut self) -> Result<(), String> {
        self.tell(|| format!("{:?}, storage: {}", self.spec, self.platform.has_storage));
        self.converge()?;
        self.platform.nodes.fill();
        self.kept = Slots::all();
        for _ in 0..DISTURBANCES {
            while !self.platform.nodes.may_be_disturbed() {
                self.platform.run_for(20);
            }
            self.disturb();
            for _ in 0..[0, self.rng.u32(..4), self.rng.u32(..12), self.rng.u32(..30)][self.rng.usize(..4)] {
                self.step()?;
            }
        }
        self.converge()?;
        match self.kept.without(&self.platform.nodes.served()) {
            missing if missing.is_empty() => Ok(()),
            missing => Err(format!("the owners of slots {missing} do not have their keys")),
        }
    }

    fn disturb(&mut self) {
        use Disturbance::*;
        let all = [
            Width, Width, Width, Replicas, Replicas, Image, Image, Operator, Operator, Crash, Eviction, PodLoss,
            VolumeLoss,
        ];
        let (what, victim) = (all[self.rng.usize(..all.len())], self.rng.choice(self.platform.running()));
        match (what, victim) {
            (Width, _) => self.spec = Spec { replicas: self.spec.replicas, ..Self::any_spec(&mut self.rng) },
            (Replicas, _) => self.spec.replicas = self.rng.u32(..3),
            (Image, _) => self.revision += 1,
            (Operator, _) | (_, None) => self.is_operator_doomed = true,
            (Crash, Some(victim)) => self.platform.crash(victim),
            (Eviction, Some(victim)) => self.platform.evict(victim),
            (PodLoss, Some(victim)) => self.platform.remove(victim),
            (VolumeLoss, Some(victim)) => {
                self.platform.delete_volume(victim);
                self.platform.remove(victim);
            }
        }
        match victim.filter(|_| matches!(what, Crash | Eviction | PodLoss | VolumeLoss)) {
            Some(victim) => {
                self.kept = self.kept.shared_with(&self.platform.copies(true));
                self.tell(|| format!("== {what:?} of {victim}; slots {} are kept", self.kept));
            }
            None => self.tell(|| format!("== {what:?}: {:?}", self.spec)),
        }
    }

    fn converge(&mut self) -> Result<(), String> {
        let deadline = self.platform.nodes.now_ms() + CONVERGENCE_DEADLINE_MS;
        loop {
            let Some(plan) = self.step()? else { continue };
            if plan.findings.is_empty() && plan.actions.is_empty() {
                let counts = || plan.shards.iter().map(|shard| shard.slots.count());
                let has_shape = plan.shards.len() == self.spec.shards as usize
                    && plan.shards.iter().all(|shard| shard.replicas.len() == self.spec.replicas as usize)
                    && counts().max() <= counts().min().map(|fewest| fewest + 1);
                return if has_shape && plan.available { Ok(()) } else { Err(format!("Ready too soon: {plan:?}")) };
            } else if self.platform.nodes.now_ms() > deadline {
                return Err(format!("it never converged: {:?}", plan.findings));
            }
        }
    }

    /// A pass, if the operator runs, and the wait for the next.
    fn step(&mut self) -> Result<Option<Plan>, String> {
        let plan = (self.platform.nodes.now_ms() >= self.operator_returns_at).then(|| self.pass());
        // The platform's own changes start a pass early.
        let pause_ms = if self.rng.u8(..4) == 0 { self.rng.u64(1..20) } else { PASS_INTERVAL_MS };
        self.platform.run_for(pause_ms);
        match self.kept.without(&self.platform.copies(false)) {
            gone if gone.is_empty() => Ok(plan),
            gone => Err(format!("the last copy of slots {gone} was removed")),
        }
    }

    fn pass(&mut self) -> Plan {
        self.passes += 1;
        let mut observation = self.platform.observe(self.spec, self.revision);
        observation.shards.iter_mut().zip(&self.recorded).for_each(|(team, slots)| team.recorded_slots = slots.clone());
        let plan = N::plan(self.spec, !observation.can_roll, &observation);
        self.platform.nodes.set_template(self.spec, &plan.sizes);
        if self.platform.sizes != plan.sizes {
            self.tell(|| format!("sizes {:?}", plan.sizes.values()));
        }
        (self.platform.sizes, self.platform.revision) = (plan.sizes.clone(), self.revision);
        let dies = self.is_operator_doomed && !plan.actions.is_empty();
        let done = if dies { self.rng.usize(..=plan.actions.len()) } else { plan.actions.len() };
        for action in &plan.actions[..done] {
            self.tell(|| format!("{} {}", action.at, action.step));
            self.platform.perform(action);
        }
        if dies {
            self.tell(|| "the operator dies".to_owned());
            self.operator_returns_at = self.platform.nodes.now_ms() + self.rng.u64(..3000);
            self.is_operator_doomed = false;
        } else {
            self.recorded = plan.shards.iter().map(|shard| shard.slots.clone()).collect();
        }
        plan
    }
}

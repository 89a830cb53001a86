//! What a seed does. A scene starts some tasks, lets them overlap under writes, and may cut them short with a climax.
//!
//! Events happen to the *subject*, the shard that has the large values, or to its *partner*, to which a move takes them.

use std::collections::BTreeSet;

use fastrand::Rng;

use crate::values::Kind;

const SCENES: usize = 3;
const POLICIES: [&str; 8] = [
    "noeviction",
    "allkeys-lru",
    "allkeys-lfu",
    "allkeys-random",
    "volatile-lru",
    "volatile-lfu",
    "volatile-random",
    "volatile-ttl",
];

#[derive(Debug)]
pub struct Plan {
    pub setup: Setup,
    pub scenes: Vec<Scene>,
}

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub is_cluster: bool,
    pub shards: usize,
    pub replicas: usize,
    /// None turns the AOF off.
    pub appendfsync: Option<&'static str>,
    pub has_io_threads: bool,
    pub is_sync_diskless: bool,
    /// So many that a snapshot cannot take them all in its first step.
    pub has_many_keys: bool,
    /// Every kind has a large value, and this one's is larger still.
    pub huge_kind: Kind,
}

#[derive(Clone, Debug)]
pub struct Scene {
    pub limit: Option<Limit>,
    /// Snapshots rest after each key.
    pub is_slowed: bool,
    /// What waits for a reader reaches its limit within the scene.
    pub has_small_buffers: bool,
    pub tasks: Vec<(Task, Side)>,
    pub slot_move: Option<Move>,
    pub climax: Option<(Climax, Side)>,
}

#[derive(Clone, Copy, Debug)]
pub struct Limit {
    pub policy: &'static str,
    /// The writes reach `maxmemory`. Otherwise it is near, but the data always fits.
    pub is_full: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Side {
    Subject,
    Partner,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Task {
    Save,
    Rewrite,
    FullSync,
    /// Asks for a snapshot and never reads it.
    DeafReplica,
    FrozenReplica,
}

#[derive(Clone, Copy, Debug)]
pub struct Move {
    pub pace: Pace,
    /// The target's `maxmemory` is raised to take the slots.
    pub has_room: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pace {
    Free,
    FrozenTarget,
    /// The keys arrive, and the switch waits.
    FrozenTargetReplica,
    /// It starts a few milliseconds before the climax.
    LastMoment,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Climax {
    Handover,
    Shutdown,
    KillPrimary,
    KillReplica,
    KillShard,
    KillEverything,
}

pub fn pick<T: Copy>(rng: &mut Rng, options: &[T]) -> T {
    options[rng.usize(..options.len())]
}

pub fn one_in(rng: &mut Rng, count: u32) -> bool {
    rng.u32(..count) == 0
}

impl Plan {
    pub fn of(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let (shards, replicas) = pick(rng, &[(1, 2), (1, 2), (2, 1), (2, 1), (2, 2), (3, 1), (3, 1)]);
        let setup = Setup {
            is_cluster: shards > 1,
            shards,
            replicas,
            appendfsync: pick(rng, &[Some("always"), Some("always"), Some("everysec"), Some("everysec"), None]),
            has_io_threads: one_in(rng, 5),
            is_sync_diskless: !one_in(rng, 4),
            has_many_keys: shards < 3 && one_in(rng, 6),
            huge_kind: pick(rng, &Kind::ALL),
        };
        Self { setup, scenes: (0..SCENES).map(|_| Scene::choose(rng, &setup)).collect() }
    }

    /// The names of the conditions and events that it has.
    pub fn features(&self) -> BTreeSet<String> {
        let setup = &self.setup;
        let mode = if setup.is_cluster { "cluster" } else { "sentinel" };
        let mut features = BTreeSet::from([
            format!("{} shards", setup.shards),
            format!("appendfsync {:?}", setup.appendfsync),
            format!("io-threads {}", setup.has_io_threads),
            format!("diskless {}", setup.is_sync_diskless),
            format!("many keys {}", setup.has_many_keys),
        ]);
        for scene in &self.scenes {
            features.insert(format!("policy {:?}", scene.limit.map(|limit| limit.policy)));
            features.insert(format!("full {:?}", scene.limit.map(|limit| limit.is_full)));
            features.insert(format!("slowed {}", scene.is_slowed));
            features.insert(format!("small buffers {}", scene.has_small_buffers));
            features.extend(scene.tasks.iter().map(|(task, _)| format!("{task:?} in {mode}")));
            features.extend(scene.climax.map(|(climax, _)| format!("{climax:?} in {mode}")));
            features.extend(scene.slot_move.map(|it| format!("move {:?}", it.pace)));
            features.extend(scene.slot_move.map(|it| format!("move with room {}", it.has_room)));
            if let (Some(_), Some((Climax::KillPrimary, side))) = (scene.slot_move, scene.climax) {
                features.insert(format!("move whose {side:?} is killed"));
            }
        }
        features
    }
}

impl Scene {
    fn choose(rng: &mut Rng, setup: &Setup) -> Self {
        let has_aof = setup.appendfsync.is_some();
        let has_move = setup.is_cluster && !one_in(rng, 4);
        let side = |rng: &mut Rng| if has_move && rng.bool() { Side::Partner } else { Side::Subject };

        let mut tasks = vec![Task::Save, Task::FullSync, Task::FrozenReplica];
        tasks.extend(has_aof.then_some(Task::Rewrite));
        // Sentinels would learn of it, and wait for it as for a server that may have data.
        tasks.extend(setup.is_cluster.then_some(Task::DeafReplica));
        rng.shuffle(&mut tasks);
        tasks.truncate(rng.usize(usize::from(!has_move)..=3));

        let mut climaxes = vec![Climax::Handover, Climax::Shutdown, Climax::KillReplica];
        climaxes.extend([Climax::KillPrimary; 2]);
        if has_aof {
            climaxes.extend([Climax::KillShard, Climax::KillEverything]);
        }
        let climax = (!one_in(rng, 3)).then(|| (pick(rng, &climaxes), side(rng)));

        let mut paces = vec![Pace::Free, Pace::FrozenTarget, Pace::FrozenTargetReplica];
        if climax.is_some() {
            paces.extend([Pace::LastMoment; 2]);
        }
        Self {
            limit: (!one_in(rng, 8)).then(|| Limit { policy: pick(rng, &POLICIES), is_full: rng.bool() }),
            is_slowed: !one_in(rng, 3),
            has_small_buffers: one_in(rng, 6),
            tasks: tasks.into_iter().map(|task| (task, side(rng))).collect(),
            slot_move: has_move.then(|| Move { pace: pick(rng, &paces), has_room: !one_in(rng, 3) }),
            climax,
        }
    }
}

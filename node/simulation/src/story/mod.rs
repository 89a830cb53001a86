//! One seed. The operator forms a resource, and clients write to it through a few episodes. Each episode has a plot
//! of faults. Then all is mended, the resource must become ready, and an audit checks every write.
//!
//! | Module | Job |
//! |---|---|
//! | `harms` | Each thing that can be done to a node, and its mending |
//! | `chores` | What people and the spec ask of nodes meanwhile: snapshots, handovers, edits |
//! | `plots` | Orders of faults in one shard that are likely to go wrong |
//! | `moves`, `memory` | The plots with a slot move, and those in which memory is short |
//! | `audit` | Reading every copy, and comparing it with the history |

mod audit;
mod chores;
mod harms;
mod memory;
mod moves;
mod plots;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use keyfleet_planner::Role;
use keyfleet_planner::model::{Group, Place};
use keyfleet_platform::Platform;

use crate::clients::{Client, Tag, writer};
use crate::deployment::{self, operator};
use crate::history::{CopyTracker, Tally};
use crate::stage::{Pace, Stage};
use crate::world::{self, Host, Process, Time};

const EPISODES: u32 = 2;
/// From the mending of the last fault until the resource must be ready.
const CONVERGENCE_DEADLINE: Duration = Duration::from_secs(240);
const POLL: Duration = Duration::from_millis(20);
const WRITER_TIMEOUTS: [Duration; 3] = [Duration::from_millis(500), Duration::from_secs(1), Duration::from_secs(30)];
const ADMIN_TIMEOUT: Duration = Duration::from_millis(300);

/// The thread that plays the plots, as a person with root on every host would.
struct Story {
    stage: Rc<Stage>,
    platform: Platform,
    /// Where the processes run that mend faults when their time is up.
    own_host: Host,
    operator_host: Host,
    operator: Rc<Cell<Process>>,
    /// When the last fault so far will have been mended.
    mended_at: Cell<Time>,
    /// The clients that run for one episode.
    extras: RefCell<Vec<Process>>,
}

pub fn play(platform: Platform, seed: u64) -> Result<Tally, String> {
    let stage = Stage::new(seed);
    tracing::info!("{:?} {:?}", stage.settings, stage.shape.get());
    world::set_wiretap(CopyTracker::new(stage.history.clone()));
    let own_host = Host::new("kubernetes");
    stage.start(own_host, |stage, _| deployment::supervise(stage));
    for (index, timeout) in WRITER_TIMEOUTS.into_iter().enumerate() {
        stage.start(Host::new(&format!("writer-{index}")), move |stage, platform| {
            writer::run(stage, &platform, timeout)
        });
    }
    let operator_host = Host::new("operator");
    let operator = Rc::new(Cell::new(start_operator(&stage, operator_host)));
    let story = Story {
        stage,
        platform,
        own_host,
        operator_host,
        operator,
        mended_at: Cell::default(),
        extras: RefCell::default(),
    };
    story.converge()?;
    for _ in 0..EPISODES {
        story.episode()?;
    }
    Ok(story.stage.history.borrow().tally.clone())
}

fn start_operator(stage: &Rc<Stage>, host: Host) -> Process {
    stage.start(host, |stage, platform| operator::run(stage, &platform))
}

impl Story {
    fn episode(&self) -> Result<(), String> {
        self.hurry(Duration::from_millis(30));
        self.pause(30, 1000);
        let can_move = self.stage.shape.get().shards > 1;
        match self.stage.below(20) {
            0..=2 => self.named("shard stops", Self::whole_shard_stops),
            3..=5 => self.named("two failovers", Self::successor_fails_too)?,
            6..=7 => self.named("fresh copy", Self::fresh_copy_must_lead),
            8..=9 => self.named("disk fails", Self::disk_fails),
            10 => self.named("slow reader", Self::reader_stalls_while_memory_is_short)?,
            11 if can_move => self.named("full target", Self::move_to_a_full_target)?,
            12..=15 if can_move => self.named("fault in a move", Self::fault_during_a_move),
            16..=17 => self.named("changes", Self::changes_overlap),
            _ => self.named("storm", Self::storm),
        }
        self.converge()?;
        self.stop_clients()?;
        self.audit()
    }

    fn named<T>(&self, name: &str, plot: fn(&Self) -> T) -> T {
        tracing::info!("== {name}");
        self.count(&format!("plots: {name}"));
        plot(self)
    }

    fn count(&self, name: &str) {
        self.stage.history.borrow_mut().tally.add(name, 1);
    }

    /// Waits until all is mended, and a pass that began after that finds the resource ready.
    fn converge(&self) -> Result<(), String> {
        world::sleep(self.mended_at.get().saturating_sub(world::now()));
        let since = world::now();
        let stage = &self.stage;
        stage.status.borrow_mut().is_awaited = true;
        let is_ready = || stage.status.borrow().observed_at >= since && stage.status.borrow().is_ready();
        let is_in_time = stage.wait_until(CONVERGENCE_DEADLINE, POLL, || is_ready() || stage.check().is_err());
        stage.status.borrow_mut().is_awaited = false;
        stage.check()?;
        let plan = &stage.status.borrow().plan;
        let shape = stage.shape.get();
        let slot_counts = || plan.shards.iter().map(|shard| shard.slots.count());
        let has_shape = plan.shards.len() == shape.shards as usize
            && plan.shards.iter().all(|shard| shard.replicas.len() == shape.replicas as usize)
            && slot_counts().max() <= slot_counts().min().map(|fewest| fewest + 1);
        if !is_in_time {
            Err(format!("the resource never became ready: {:?}", plan.findings))
        } else if !has_shape {
            Err(format!("the resource is called ready too soon: {plan:?}"))
        } else {
            Ok(())
        }
    }

    fn stop_clients(&self) -> Result<(), String> {
        self.stop_extras();
        self.stage.pace.set(Pace::Stopped);
        let is_quiet = self.stage.wait_until(CONVERGENCE_DEADLINE, POLL, || self.stage.writes_in_flight.get() == 0);
        if is_quiet { Ok(()) } else { Err("a writer is stuck".to_owned()) }
    }

    fn start_extra(&self, main: impl FnOnce(&Rc<Stage>, Platform) + 'static) {
        self.extras.borrow_mut().push(self.stage.start(self.own_host, main));
    }

    fn stop_extras(&self) {
        for extra in self.extras.take() {
            extra.kill();
        }
    }

    /// Has the writers write as fast as they can for a while.
    fn hurry(&self, duration: Duration) {
        self.stage.pace.set(Pace::HurriedUntil(world::now() + duration));
    }

    fn pause(&self, shortest_ms: u32, longest_ms: u32) {
        world::sleep(self.stage.duration(shortest_ms, longest_ms));
    }

    /// Runs `mend` after `duration`, while the plot goes on.
    fn after(&self, duration: Duration, mend: impl FnOnce(&Rc<Stage>) + 'static) {
        self.expect_mending_in(duration);
        self.stage.start(self.own_host, move |stage, _| {
            world::sleep(duration);
            mend(stage);
        });
    }

    fn expect_mending_in(&self, duration: Duration) {
        self.mended_at.update(|time| time.max(world::now() + duration + POLL));
    }

    fn any_shard(&self) -> Group {
        Group::Shard(self.stage.below(self.stage.status.borrow().plan.shards.len().max(1)) as u32)
    }

    fn running_in(&self, group: Group) -> Vec<Place> {
        let mut places = self.stage.kubernetes.borrow().running();
        places.retain(|place| place.group == group);
        places
    }

    /// By the latest news, which is the operator's or a writer's.
    fn primary_of(&self, group: Group) -> Place {
        let status = self.stage.status.borrow();
        let planned =
            status.plan.roles.iter().find(|(place, role)| place.group == group && **role == Some(Role::Primary));
        let planned = planned.map(|(place, _)| (*place, status.observed_at));
        let news = planned.into_iter().chain(self.stage.history.borrow().last_leader(group));
        news.max_by_key(|(_, time)| *time).map_or(group.at(0), |(place, _)| place)
    }

    fn replicas_of(&self, group: Group) -> Vec<Place> {
        let primary = self.primary_of(group);
        let mut places = self.running_in(group);
        places.retain(|place| *place != primary);
        self.stage.rng.borrow_mut().shuffle(&mut places);
        places
    }

    fn shard_of(&self, tag: Tag) -> Group {
        self.shard_of_slot(tag.slot())
    }

    /// By the operator's last report.
    fn shard_of_slot(&self, slot: u16) -> Group {
        let shards = &self.stage.status.borrow().plan.shards;
        let slot = u32::from(slot);
        let owner =
            shards.iter().position(|shard| shard.slots.bounds().any(|(first, last)| (first..=last).contains(&slot)));
        Group::Shard(owner.unwrap_or(0) as u32)
    }

    /// Sends one command, and returns the text of the reply if one comes soon.
    fn tell(&self, place: Place, words: &str) -> Option<String> {
        self.stage.kubernetes.borrow().process(place)?;
        let reply = Client::connect_to(&self.stage, &self.platform, place, ADMIN_TIMEOUT)?.call(words)?.text();
        tracing::info!("{place}: {words}: {}", reply.lines().next().unwrap_or_default());
        Some(reply)
    }
}

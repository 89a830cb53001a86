//! The operator: observe, plan, act and report. The planner and all that is said to nodes are the code that ships.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::mpsc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use keyfleet_client::{Command, Reply};
use keyfleet_control::{DEADLINE, Error, Link, Mode};
use keyfleet_planner::model::{NodeView, Observation, Place, Replication, Slots, Standing, State};
use keyfleet_planner::{Action, Plan, Step};
use keyfleet_platform::Platform;

use super::hostname;
use crate::clients::Client;
use crate::history::Fault;
use crate::stage::Stage;
use crate::world::{self, Time};

/// After a pass that has done something.
const BRISK: Duration = Duration::from_millis(150);
const RESTING: Duration = Duration::from_secs(5);
const WATCH_POLL: Duration = Duration::from_millis(50);

/// What outlives the operator's process.
#[derive(Default)]
pub struct Status {
    /// Of the last pass that ended.
    pub plan: Plan,
    pub observed_at: Time,
    /// Someone waits for a pass, so the operator does not rest.
    pub is_awaited: bool,
}

impl Status {
    pub fn is_ready(&self) -> bool {
        self.plan.available && self.plan.findings.is_empty() && self.plan.actions.is_empty()
    }
}

impl Link for Client {
    async fn exchange(&mut self, commands: &[Command]) -> Result<Vec<Reply>, Error> {
        self.call_all(commands).ok_or(Error::Unreachable)
    }

    async fn sleep(&mut self, duration: Duration) {
        world::sleep(duration);
    }

    fn now(&self) -> Instant {
        self.platform().clock.now()
    }
}

/// A simulated link blocks its thread instead of returning `Pending`.
pub fn finish<T>(work: impl Future<Output = T>) -> T {
    match pin!(work).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(outcome) => outcome,
        Poll::Pending => unreachable!("it waits only for its link"),
    }
}

pub fn run(stage: &Stage, platform: &Platform) {
    loop {
        let change_count = stage.kubernetes.borrow().change_count;
        let has_acted = pass(stage, platform);
        let is_ready = stage.status.borrow().is_ready();
        world::sleep(BRISK);
        // The real operator is always brisk while it waits for nodes. Passes cost much, so this one varies.
        let pause = match is_ready {
            _ if has_acted => Duration::ZERO,
            true => RESTING,
            false => stage.duration(200, 1500),
        };
        let has_news =
            || stage.kubernetes.borrow().change_count != change_count || is_ready && stage.status.borrow().is_awaited;
        stage.wait_until(pause, WATCH_POLL, has_news);
    }
}

/// Says whether anything was done.
fn pass(stage: &Stage, platform: &Platform) -> bool {
    let observed_at = world::now();
    let shape = stage.shape.get();
    let (mut observation, addresses) = stage.kubernetes.borrow().observe(stage, shape);
    let mut links = ask_nodes(stage, platform, &mut observation, addresses);
    for (team, shard) in observation.shards.iter_mut().zip(&stage.status.borrow().plan.shards) {
        team.recorded_slots = Slots::clone(&shard.slots);
    }
    let plan = stage.settings.plan(shape, !observation.can_roll, &observation);
    {
        let mut kubernetes = stage.kubernetes.borrow_mut();
        if kubernetes.sizes != plan.sizes {
            tracing::info!("sizes: {:?}", plan.sizes.values());
            kubernetes.sizes = plan.sizes.clone();
        }
        kubernetes.template = Some(shape);
    }
    let mut has_acted = false;
    for action in &plan.actions {
        tracing::info!("{} {}", action.at, action.step);
        match perform(stage, &mut links, action) {
            Ok(()) => has_acted = true,
            Err(error) => tracing::info!("that failed: {error}"),
        }
    }
    let mut status = stage.status.borrow_mut();
    *status = Status { plan, observed_at, is_awaited: status.is_awaited };
    has_acted
}

/// Asks all at once, and keeps the connections.
fn ask_nodes(
    stage: &Stage,
    platform: &Platform,
    observation: &mut Observation,
    addresses: Vec<(Place, SocketAddr)>,
) -> BTreeMap<Place, Client> {
    let (sender, answers) = mpsc::channel();
    for (place, address) in addresses {
        let mode = stage.settings.mode(place.group);
        let sender = sender.clone();
        let own_platform = platform.clone();
        let ask = move || _ = sender.send((place, probe(&own_platform, place, mode, address)));
        platform.threads.spawn("probe", ask).expect("the operator runs");
    }
    drop(sender);
    let mut links = BTreeMap::new();
    let deadline = world::now() + DEADLINE;
    while let Ok((place, answer)) = platform.threads.receive_within(&answers, deadline.saturating_sub(world::now())) {
        let member = observation.members_mut().find(|member| member.place == place).expect("it has a pod");
        member.state = match answer {
            Ok((link, view)) => {
                links.insert(place, link);
                member.ready = is_ready(&view);
                State::Answering(Box::new(view))
            }
            Err(Error::Loading) => State::Loading,
            Err(error) => State::Silent(error.to_string()),
        };
    }
    links
}

fn probe(platform: &Platform, place: Place, mode: Mode, address: SocketAddr) -> Result<(Client, NodeView), Error> {
    let mut link = Client::connect(platform, address, DEADLINE).ok_or(Error::Unreachable)?;
    let inspection = finish(mode.inspect(&mut link, address))?;
    if inspection.hostname != Some(hostname(place)) {
        Err(Error::Stranger)
    } else if inspection.is_loading() {
        Err(Error::Loading)
    } else {
        Ok((link, inspection.view))
    }
}

/// Stands in for the readiness probe, since a simulated node has no HTTP port.
fn is_ready(view: &NodeView) -> bool {
    let is_replica = match &view.cluster {
        Some(cluster) => cluster.myself.follows.is_some(),
        None => matches!(view.standing, Some(Standing::Following(_))),
    };
    let knows_slots =
        view.cluster.as_ref().is_none_or(|it| it.peers.iter().chain([&it.myself]).any(|peer| !peer.slots.is_empty()));
    let awaits_first_sync = is_replica && view.replication == Replication::NeverLinked;
    knows_slots && !awaits_first_sync && !view.is_aof_incomplete && view.standing != Some(Standing::Awaiting)
}

fn perform(stage: &Stage, links: &mut BTreeMap<Place, Client>, action: &Action) -> Result<(), Error> {
    match &action.step {
        Step::Replace => stage.kubernetes.borrow_mut().delete_pod(stage, action.at, Fault::Retirement),
        Step::DiscardVolume => stage.kubernetes.borrow_mut().delete_volume(action.at),
        step => {
            let link = links.get_mut(&action.at).ok_or(Error::Unreachable)?;
            let outcome = finish(stage.settings.mode(action.at.group).perform(link, step));
            if matches!(outcome, Err(Error::Unreachable)) {
                links.remove(&action.at);
            }
            return outcome;
        }
    }
    Ok(())
}

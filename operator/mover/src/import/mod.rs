//! Follows another server or cluster by replication, with a thread for each of its primaries.
//!
//! The nodes expire nothing meanwhile: the stream may be behind, and may yet extend a key's life.
//! Whatever could leave the copy inexact ends the import, and the next one starts from nothing.

mod apply;
mod follower;
mod source;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use crate::error::{Error, Result};
use crate::link::Dialer;
use crate::load::{SlotMask, lock};
use crate::report::Progress;
use crate::target::{HOLDS_DATA, Target};
use crate::{Access, Stage, Task};
use apply::Applier;
use follower::{Follower, Standing, update};
use source::{Primary, Source};

const ROUND_PAUSE: Duration = Duration::from_millis(500);
/// The most by which the lag in a report can be out of date.
const MAX_MEASURING_SILENCE: Duration = Duration::from_secs(5);

pub fn run(
    task: &Task,
    nodes: &Dialer,
    access: &Access,
    (host, port): (&str, u16),
    tls: bool,
) -> Result<(Stage, String)> {
    let mut target = Target::open(task, nodes)?;
    if target.holds_data()? {
        return Ok((Stage::Skipped, HOLDS_DATA.into()));
    }
    let progress = &nodes.progress;
    let mut asking = Dialer::for_source(access, host, tls, progress)?;
    asking.max_silence = MAX_MEASURING_SILENCE;
    let mut source = Source::open(asking, format!("{host}:{port}"))?;
    let primaries = source.primaries()?;
    if task.is_cluster {
        primaries.iter().try_for_each(|primary| source.check_one_database(&primary.address))?;
    }
    target.begin()?;

    // The followers have a signal of their own to stop on, since the target is still needed after them.
    let following = Arc::<Progress>::default();
    let (target, dialer) = (Mutex::new(target), Dialer::for_source(access, host, tls, &following)?);
    let standing = |primary: &Primary| Mutex::new(Standing { address: primary.address.clone(), ..Standing::default() });
    let standings: Vec<_> = primaries.iter().map(standing).collect();
    let message = thread::scope(|scope| {
        let follow = |(primary, standing): (&Primary, _)| {
            let (name, slots) = (primary.address.clone(), source.is_cluster.then(|| SlotMask::of(&primary.slots)));
            let applier = Applier { target: &target, name, slots, database: 0, key_ranges: Default::default() };
            let mut follower = Follower { dialer: &dialer, standing, applier, history: String::new(), offset: 0 };
            scope.spawn(move || follower.run())
        };
        let mut followers: Vec<_> = primaries.iter().zip(&standings).map(follow).collect();
        let mut watch = Watch { source, primaries: &primaries, standings: &standings, written: Vec::new(), goal: None };
        let outcome = loop {
            if let Some(ended) = followers.iter().position(|follower| follower.is_finished()) {
                break followers.swap_remove(ended).join().unwrap_or(Err(Error::Defect)).map(|()| String::new());
            }
            progress.update(|report| report.keys = following.report().keys);
            // An idle stream would not show that a node has gone, and with it the stop on expiry.
            let is_there =
                lock(&target).and_then(|mut target| target.broadcast(&["PING"]).and_then(|()| target.flush()));
            match progress.check_running().and(is_there).and_then(|()| watch.round(progress, access)).transpose() {
                Some(outcome) => break outcome,
                None => thread::sleep(ROUND_PAUSE),
            }
        };
        following.is_stopping.store(true, Relaxed);
        let mut endings = followers.into_iter().map(|follower| follower.join().unwrap_or(Err(Error::Defect)));
        let fault = endings.find(|ending| !matches!(ending, Err(Error::Stopped)));
        outcome.and_then(|message| fault.unwrap_or(Ok(())).map(|()| message))
    })?;
    let mut target = lock(&target)?;
    target.check_fit()?;
    target.finish()?;
    Ok((Stage::Done, message))
}

struct Watch<'a> {
    source: Source,
    primaries: &'a [Primary],
    standings: &'a [Mutex<Standing>],
    /// How far each primary had written when all last answered.
    written: Vec<u64>,
    /// How far they had when the cutover began.
    goal: Option<Vec<u64>>,
}

impl Watch<'_> {
    /// Reports how the import stands. Returns the last message once it has cut over.
    fn round(&mut self, progress: &Progress, access: &Access) -> Result<Option<String>> {
        // In this order, so that the goal covers every write from before the cutover was asked for.
        let is_cutting_over = progress.is_cutting_over.load(Relaxed);
        let silence = match self.measure() {
            Err(error @ Error::Changed(_)) => return Err(error),
            outcome => outcome.err().map(|error| error.to_string()),
        };
        let standings: Vec<_> = self.standings.iter().map(|standing| update(standing, |it| it.clone())).collect();
        if is_cutting_over && silence.is_none() && standings.iter().all(|standing| standing.trouble.is_none()) {
            self.goal.get_or_insert_with(|| self.written.clone());
        }
        let applied: Option<Vec<_>> = standings.iter().map(|standing| standing.applied).collect();
        let behind = |written: &[u64]| {
            let applied = applied.as_ref().filter(|applied| applied.len() == written.len())?;
            Some(written.iter().zip(applied).map(|(written, applied)| written.saturating_sub(*applied)).sum::<u64>())
        };
        let is_gone = silence.is_some() && standings.iter().all(|standing| standing.trouble.is_some());
        match &self.goal {
            Some(goal) if behind(goal) == Some(0) => return Ok(Some("cut over with every write of the source".into())),
            None if is_cutting_over && is_gone && behind(&self.written) == Some(0) => {
                return Ok(Some("cut over with every write that the source had when it last answered".into()));
            }
            _ => {}
        }
        let trouble = standings.into_iter().find_map(|standing| standing.trouble).or(silence.clone());
        progress.update(|report| {
            report.stage = if applied.is_some() { Stage::Following } else { Stage::Copying };
            report.lag_bytes = behind(&self.written).filter(|_| silence.is_none());
            report.message = trouble.map(|trouble| access.without_secrets(&trouble)).unwrap_or_default();
        });
        Ok(None)
    }

    /// Also tells the followers of a failover.
    fn measure(&mut self) -> Result<()> {
        let current = self.source.primaries()?;
        if !current.iter().map(|it| &it.slots).eq(self.primaries.iter().map(|it| &it.slots)) {
            return Err(Error::Changed("slots have moved between the source's shards".into()));
        }
        for (primary, standing) in current.iter().zip(self.standings) {
            update(standing, |standing| standing.address.clone_from(&primary.address));
        }
        self.written = current.iter().map(|primary| self.source.offset(&primary.address)).collect::<Result<_>>()?;
        Ok(())
    }
}

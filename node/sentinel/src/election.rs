//! Electing the one sentinel that may fail a primary over in an epoch.

use crate::failover::{Failover, Stage};
use crate::group::{Group, Who};
use crate::output::{Outbox, Severity};
use crate::selection::{self, Choice};
use crate::sentinel::Identity;
use crate::settings::Settings;
use crate::{MAX_EPOCH, Millis, detector};

/// Sentinels take their turns in the order of their ids, this far apart.
const STAGGER_MS: Millis = 200;
/// The most that is added at random to a wait, so that the same sentinels do not collide again.
const JITTER_MS: Millis = 1000;
const MIN_FAST_PAUSE_MS: Millis = 2000;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Vote {
    /// Only the epoch is kept across a restart.
    pub leader: Option<String>,
    pub epoch: u64,
}

pub(crate) enum Tally {
    Open,
    Won,
    /// Nobody can win this epoch any more.
    Split,
}

/// How long a failover, this sentinel's or another's, is left alone before the next is tried.
pub(crate) fn pause_ms(group: &Group, settings: &Settings) -> Millis {
    let usual_ms = 2 * group.options.failover_timeout_ms;
    let fast_ms = group.options.down_after_ms.max(MIN_FAST_PAUSE_MS);
    if settings.host.fast_failover { usual_ms.min(fast_ms) } else { usual_ms }
}

/// Gives this epoch's vote to the first who asks.
pub(crate) fn vote(
    now: Millis,
    group: &mut Group,
    (candidate, epoch): (&str, u64),
    me: &mut Identity,
    settings: &Settings,
    out: &mut Outbox,
) {
    me.raise_epoch(epoch, out);
    if epoch <= group.vote.epoch || epoch < me.epoch {
        return;
    }
    group.vote = Vote { leader: Some(candidate.to_owned()), epoch };
    group.abstains_until = now + pause_ms(group, settings) + me.rng.u64(..JITTER_MS);
    out.mark_changed();
    group.announce_text((Severity::Warning, "+vote-for-leader"), format!("{candidate} {epoch}"), out);
}

/// How long this sentinel leaves to those before it a task that all of them see at once.
pub(crate) fn stagger_ms(group: &Group, me: &Identity) -> Millis {
    group.peers.iter().filter(|peer| !peer.is_down() && peer.id < me.id).count() as Millis * STAGGER_MS
}

pub(crate) fn is_time_to_stand(now: Millis, group: &Group, me: &Identity, settings: &Settings) -> bool {
    let Some(since) = group.odown_since.filter(|_| group.failover.is_none()) else { return false };
    // A sentinel that has just started may not have heard of the others yet.
    let may_be_ignorant =
        settings.host.safe_restart && group.peers.is_empty() && now <= me.started_at + settings.periods.publish_ms;
    now >= since.max(group.abstains_until) + stagger_ms(group, me)
        && !may_be_ignorant
        && !detector::seems_to_be_back(now, group, settings)
        && selection::choose(now, group, settings) != Choice::Wait
}

/// Opens a new epoch and votes for this sentinel. A forced failover needs no other vote.
pub(crate) fn stand(
    now: Millis,
    group: &mut Group,
    is_forced: bool,
    me: &mut Identity,
    settings: &Settings,
    out: &mut Outbox,
) {
    let epoch = (me.epoch + 1).min(MAX_EPOCH);
    me.raise_epoch(epoch, out);
    group.announce((Severity::Warning, "+try-failover"), Who::Primary, "", settings, out);
    vote(now, group, (&me.id.clone(), epoch), me, settings, out);
    let revision = out.revision;
    group.failover =
        Some(Failover { epoch, stage: Stage::Electing, since: now, is_forced, revision, chosen: None, told_at: None });
    group.peers.iter_mut().for_each(|peer| peer.peer.next_question_at = 0);
}

pub(crate) fn tally(group: &Group, epoch: u64, my_id: &str) -> Tally {
    let votes = group.peers.iter().filter_map(|peer| peer.peer.vote.as_ref()).chain([&group.vote]);
    let cast: Vec<&str> = votes.filter(|vote| vote.epoch == epoch).filter_map(|vote| vote.leader.as_deref()).collect();
    let count = |id: &str| cast.iter().filter(|leader| **leader == id).count();
    let needed = group.majority().max(group.options.quorum);
    let has_voted = |vote: &Vote| vote.epoch == epoch;
    let undecided =
        group.peers.iter().filter(|peer| !peer.is_down() && !peer.peer.vote.as_ref().is_some_and(has_voted));
    let most = cast.iter().map(|leader| count(leader)).max().unwrap_or(0);
    if count(my_id) >= needed {
        Tally::Won
    } else if count(my_id) < cast.len() && most + undecided.count() < needed {
        Tally::Split
    } else {
        Tally::Open
    }
}

/// After a split vote there is no failover to leave alone.
pub(crate) fn retry_soon(now: Millis, group: &mut Group, me: &mut Identity) {
    group.abstains_until = now + me.rng.u64(..JITTER_MS / 4);
}

//! Spreads the slots evenly over the shards that the spec asks for, by moving as few as it can.
//!
//! Slots move in rounds. A round starts when no move runs and every node agrees on the owners, and
//! is worked out afresh from them. So the spec may change, and any node may die, at any moment.

use std::cmp::Reverse;

use super::survey::{Node, ShardSurvey, Survey};
use crate::model::{SLOT_COUNT, Slots};
use crate::{Action, Finding, Reason, Step};

/// A move that fails starts over, and an edit to the spec waits for the round to end.
const MAX_SLOTS_PER_MOVE: u32 = 1024;
/// Each move takes one of the five snapshots that its source has for moves, and a share of both executors.
const MAX_MOVES_PER_NODE: usize = 3;
/// After each failure a source rests twice as long, up to this.
const MAX_REST_SECONDS: u64 = 32;
const FAILURES_THAT_STALL: u32 = 6;

#[derive(Default)]
pub(super) struct Reshard {
    pub actions: Vec<Action>,
    pub findings: Vec<Finding>,
    pub slots_to_move: Option<u32>,
}

/// Slots that go from one shard to another.
#[derive(Debug, PartialEq)]
pub(super) struct Transfer {
    pub from: usize,
    pub to: usize,
    pub slots: Slots,
}

pub(super) fn plan(survey: &Survey) -> Reshard {
    let owned = survey.shards.iter().map(|shard| shard.primary.map(|node| node.slots().clone()).unwrap_or_default());
    let owned: Vec<_> = owned.collect();
    let going = format!("going to {} shards", survey.goal.shards);
    if survey.claimed.count() != SLOT_COUNT || owned.iter().map(Slots::count).sum::<u32>() != SLOT_COUNT {
        let findings = survey.is_moving.then(|| Reason::Resharding.because(going));
        return Reshard { findings: findings.into_iter().collect(), ..Reshard::default() };
    }
    let transfers = transfers(&owned, survey.goal.shards);
    let left: u32 = transfers.iter().map(|transfer| transfer.slots.count()).sum();
    let mut reshard = Reshard { slots_to_move: Some(left), ..Reshard::default() };
    if left == 0 && !survey.is_moving {
        return reshard;
    }
    reshard.findings.push(Reason::Resharding.because(format!("{going}: {left} slots are left to move")));
    let sources = survey.shards.iter().filter(|shard| transfers.iter().any(|it| it.from == shard.number as usize));
    reshard.findings.extend(sources.filter_map(|shard| keeps_failing(shard.primary?)));
    if survey.is_agreed && !survey.goal.is_refused {
        match overflow(survey, &transfers) {
            Some(finding) => reshard.findings.push(finding),
            None => reshard.actions = round(survey, &transfers).unwrap_or_default(),
        }
    }
    reshard
}

/// The fewest slots whose moves leave the first `shards` within one slot of each other.
pub(super) fn transfers(owned: &[Slots], shards: u32) -> Vec<Transfer> {
    let mut quotas = vec![0; owned.len()];
    let mut largest_first: Vec<_> = (0..owned.len().min(shards as usize)).collect();
    largest_first.sort_by_key(|&shard| Reverse(owned[shard].count()));
    for (rank, shard) in (0..).zip(largest_first) {
        quotas[shard] = SLOT_COUNT / shards + u32::from(rank < SLOT_COUNT % shards);
    }
    let mut lacks: Vec<_> =
        owned.iter().zip(&quotas).map(|(slots, quota)| quota.saturating_sub(slots.count())).collect();
    let mut transfers = Vec::new();
    for (from, slots) in owned.iter().enumerate() {
        let mut spare = slots.last(slots.count().saturating_sub(quotas[from]));
        for (to, lack) in lacks.iter_mut().enumerate().filter(|(_, lack)| **lack > 0) {
            if spare.is_empty() {
                break;
            }
            let slots = spare.last(*lack);
            (*lack, spare) = (*lack - slots.count(), spare.without(&slots));
            transfers.push(Transfer { from, to, slots });
        }
    }
    transfers
}

/// Nothing moves until every target can keep what it gets, so a shard that never starts is removed
/// again at no cost.
fn round(survey: &Survey, transfers: &[Transfer]) -> Option<Vec<Action>> {
    let mut pairs = Vec::new();
    for transfer in transfers {
        let source = survey.shards[transfer.from].firm_primary()?;
        pairs.push((source, ready_target(survey, &survey.shards[transfer.to])?, &transfer.slots));
    }
    let lacks_functions = |source: Node, target: Node| {
        !target.leads() && target.view.function_libraries == 0 && source.view.function_libraries > 0
    };
    if let Some((source, target, _)) = pairs.iter().find(|(source, target, _)| lacks_functions(*source, *target)) {
        return Some(vec![target.does(Step::CopyFunctions { from: source.member.place })]);
    }
    let (mut actions, mut busy) = (Vec::new(), Vec::new());
    for (source, target, slots) in pairs {
        let has_room = |node: Node| busy.iter().filter(|id| **id == node.id()).count() < MAX_MOVES_PER_NODE;
        if has_room(source) && has_room(target) && is_rested(source) {
            busy.extend([source.id(), target.id()]);
            let (id, name) = (target.id().to_owned(), target.member.name.clone());
            actions.push(source.does(Step::Move { slots: slots.last(MAX_SLOTS_PER_MOVE), id, name }));
        }
    }
    Some(actions)
}

fn ready_target<'a>(survey: &Survey<'a>, shard: &ShardSurvey<'a>) -> Option<Node<'a>> {
    let head = shard.firm_head()?;
    let has_copy = survey.goal.replicas == 0 || !survey.heirs(shard, head).is_empty();
    (has_copy && head.cluster.is_ok && survey.voters_agree_about(head)).then_some(head)
}

fn is_rested(source: Node) -> bool {
    let moves = &source.cluster.moves;
    moves.quiet_seconds >= (2_u64.saturating_pow(moves.failures) / 2).min(MAX_REST_SECONDS)
}

fn keeps_failing(source: Node) -> Option<Finding> {
    let moves = &source.cluster.moves;
    (moves.failures >= FAILURES_THAT_STALL && moves.quiet_seconds <= 2 * MAX_REST_SECONDS).then(|| {
        Reason::MoveFailing.because(format!("{} cannot move its slots: {}", source.member.name, moves.failure))
    })
}

/// Refuses a scale-in that would fill a shard. It takes a source's slots to be of one size.
fn overflow(survey: &Survey, transfers: &[Transfer]) -> Option<Finding> {
    let incoming = |transfer: &Transfer| {
        let source = survey.shards[transfer.from].primary.filter(|node| node.view.keys > 0)?;
        Some(source.view.data_bytes / u64::from(source.slots().count()) * u64::from(transfer.slots.count()))
    };
    if !transfers.iter().any(|transfer| survey.shards[transfer.from].is_surplus) {
        return None;
    }
    survey.shards.iter().find_map(|shard| {
        let free = shard.head?.view.free_bytes?;
        let needed: u64 = transfers.iter().filter(|it| it.to == shard.number as usize).filter_map(incoming).sum();
        (needed > free).then(|| {
            Reason::InsufficientMemory.because(format!(
                "with {} shards, shard {} would take in about {} and has {} free; raise the memory limit or \
                 maxmemory, delete keys, or keep more shards",
                survey.goal.shards,
                shard.number,
                roughly(needed),
                roughly(free),
            ))
        })
    })
}

/// Two significant digits, so that status does not follow every write.
fn roughly(bytes: u64) -> String {
    let tenths = bytes / ((1 << 20) / 10);
    let step = 10_u64.pow(tenths.max(10).ilog10() - 1);
    format!("{} MiB", (tenths / step * step) as f64 / 10.0)
}

//! Gives up the places that the spec no longer asks for, once their data is elsewhere: first their
//! nodes are forgotten, so that none can be elected, then their pods go, and then their volumes.

use super::survey::{Node, ShardSurvey, Survey};
use crate::change::{self, Copies};
use crate::model::SLOT_COUNT;
use crate::{Action, Step};

/// A drained shard goes on answering MOVED for this long. Clients commonly refresh their maps every five seconds.
const LINGER_SECONDS: u64 = 6;

/// How many members the shard should run now, and the steps towards fewer.
pub(super) fn resize(survey: &Survey, shard: &ShardSurvey, copies: &Copies) -> (u32, Vec<Action>) {
    if !shard.is_shrinking {
        return (change::size_for_volumes(shard.team).max(shard.wanted), Vec::new());
    }
    let unchanged = shard.team.size.max(shard.wanted);
    if !may_retire(survey, shard, copies) {
        return (unchanged, Vec::new());
    }
    let mut forgets = Vec::new();
    for retiring in shard.nodes.iter().filter(|node| shard.is_retiring(node.member)) {
        let id = retiring.id();
        let knowers = survey.staying().filter(|node| node.cluster.peer(id).is_some() && node.follows() != Some(id));
        forgets.extend(knowers.map(|node| node.does(Step::Forget { id: id.to_owned() })));
    }
    if forgets.is_empty() {
        (shard.wanted, change::discard_volumes(shard.team, shard.wanted).collect())
    } else {
        (unchanged, forgets)
    }
}

fn may_retire(survey: &Survey, shard: &ShardSurvey, copies: &Copies) -> bool {
    match shard.primary {
        Some(primary) => copies.fit_in(shard.wanted) && survey.voters_agree_about(primary),
        None if shard.is_vacant => {
            let kept = survey.shards.iter().filter(|shard| !shard.is_surplus).filter_map(|shard| shard.primary);
            let is_drained = kept.map(|primary| primary.slots().count()).sum::<u32>() == SLOT_COUNT;
            let has_lingered =
                !shard.is_surplus || shard.nodes.iter().all(|node| node.cluster.moves.is_long_past(LINGER_SECONDS));
            survey.is_agreed && is_drained && has_lingered && stranded(shard).next().is_none()
        }
        // No slot has been given out yet, and these places are known to be unused.
        None => true,
    }
}

/// The retiring members that have keys of their own. Those that a move left behind are soon deleted.
pub(super) fn stranded<'a>(shard: &ShardSurvey<'a>) -> impl Iterator<Item = Node<'a>> {
    let retiring = shard.nodes.iter().copied().filter(|node| shard.is_retiring(node.member));
    retiring.filter(|node| node.follows().is_none() && node.view.keys > 0)
}

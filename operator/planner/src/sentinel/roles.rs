//! Giving servers their roles, where the sentinels will not.

use std::cmp::Reverse;

use keyfleet_position::Ranking;

use super::survey::{Server, Survey};
use crate::model::{Replication, Standing, State};
use crate::{Action, Promotion, Step};

/// Picks a primary when none of the `size` servers leads or can be leading.
pub(super) fn appoint(survey: &Survey, size: u32) -> Option<Action> {
    let is_leaderless = survey.answering.iter().all(|server| match server.standing {
        Standing::Awaiting => true,
        Standing::Following(_) => server.view.replication != Replication::Linked,
        Standing::Leading | Standing::HandingOver => false,
    });
    let mut absent = survey.servers.members.iter().filter(|member| member.view().is_none());
    if !is_leaderless || survey.servers.size < size || !absent.clone().all(|it| matches!(it.state, State::Stopped)) {
        return None;
    }
    let is_complete = absent.all(|member| member.is_blank());
    // Sentinels break a tie in the same way, so the two never pick different servers.
    let is_expected =
        |server: &Server| survey.named.map_or(server.member.place.index == 0, |_| survey.is_named(server.member));
    let staying = survey.answering.iter().filter(|server| !server.member.leaving);
    let ranking = Ranking::among(survey.answering.iter().map(|server| server.view.position));
    let rank = |server: &Server| ranking.rank(server.view.position);
    let best = staying.max_by_key(|it| {
        (it.has_data(), rank(it), is_expected(it), !it.view.is_aof_incomplete, Reverse(it.member.place))
    })?;
    let promotion = if !survey.answering.iter().any(|server| server.has_data()) {
        let promotion = if survey.has_led() { Promotion::TakeoverEmpty } else { Promotion::TakeoverVacant };
        (is_complete && is_expected(best)).then_some(promotion)
    } else {
        // A replica that was following until the end has what the stopped ones have.
        let was_following = survey.answering.iter().any(|server| server.view.replication == Replication::LinkLost);
        let is_newest = survey.answering.iter().all(|server| rank(server) <= rank(best)) && best.has_data();
        (!survey.can_decide() && is_newest && (is_complete || was_following)).then_some(Promotion::Takeover)
    };
    Some(best.member.does(Step::Promote(promotion?)))
}

/// Sentinels are slow to mend a server that follows the wrong address, and cannot while most of them are away.
pub(super) fn attach(survey: &Survey) -> Vec<Action> {
    let Some(primary) = survey.settled_primary() else { return Vec::new() };
    let strays = survey.answering.iter().filter(|server| match server.standing {
        Standing::Awaiting | Standing::Following(_) => !server.follows(primary) && !server.member.leaving,
        Standing::Leading | Standing::HandingOver => false,
    });
    let step = Step::Follow { address: primary.view.address, name: primary.member.name.clone() };
    strays.map(|server| server.member.does(step.clone())).collect()
}

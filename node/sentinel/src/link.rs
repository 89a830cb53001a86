//! One connection, and the requests on it that await their replies.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};

use crate::Millis;
use crate::group::GroupKey;
use crate::output::{Action, Outbox};

/// With this many requests unanswered, the periodic ones are left out.
const MAX_PENDING: usize = 100;
/// The pause before the second try at a lost link. It doubles with each further one.
const FIRST_RETRY_MS: Millis = 25;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkId {
    pub(crate) group: GroupKey,
    number: u64,
}

impl LinkId {
    /// No two links of one process share it.
    pub fn number(self) -> u64 {
        self.number
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// A status or a string.
    Text(Vec<u8>),
    Error(String),
    Integer(i64),
    List(Vec<Reply>),
    Nothing,
}

/// What a request was for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Ask {
    /// Its effect shows in a later INFO.
    Unheeded,
    Identity,
    Subscription,
    Ping,
    Info,
    Opinion,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Stage {
    #[default]
    Closed,
    Dialing,
    /// Connected, but not yet known to reach the right peer, or to be subscribed.
    Greeting,
    Up,
}

#[derive(Debug, Default)]
pub(crate) struct Link {
    pub id: Option<LinkId>,
    pub stage: Stage,
    pub dialed_at: Millis,
    pub heard_at: Millis,
    pub retry_at: Millis,
    pub local_ip: Option<IpAddr>,
    /// Each with the time at which it was sent.
    pub pending: VecDeque<(Ask, Millis)>,
    /// Tries since the peer last gave a good answer.
    pub tries: u32,
}

impl Link {
    pub fn is_up(&self) -> bool {
        self.stage == Stage::Up
    }

    pub fn has_room(&self) -> bool {
        self.is_up() && self.pending.len() < MAX_PENDING
    }

    pub fn awaits(&self, ask: Ask) -> bool {
        self.pending.iter().any(|pending| pending.0 == ask)
    }

    pub fn dial(
        &mut self,
        now: Millis,
        group: GroupKey,
        target: SocketAddr,
        longest_pause_ms: Millis,
        out: &mut Outbox,
    ) {
        let id = LinkId { group, number: out.next_link_number() };
        (self.id, self.stage, self.dialed_at) = (Some(id), Stage::Dialing, now);
        self.retry_at = now + (FIRST_RETRY_MS << self.tries.min(16)).min(longest_pause_ms);
        self.tries = self.tries.saturating_add(1);
        out.push(Action::Connect(id, target));
    }

    pub fn send(&mut self, now: Millis, ask: Ask, request: Vec<Vec<u8>>, out: &mut Outbox) {
        if let Some(id) = self.id {
            self.pending.push_back((ask, now));
            out.push(Action::Send(id, request));
        }
    }

    /// The replies on their way were asked for before something changed, so they would mislead.
    pub fn disregard(&mut self, ask: Ask) {
        self.pending.iter_mut().filter(|pending| pending.0 == ask).for_each(|pending| pending.0 = Ask::Unheeded);
    }

    pub fn close(&mut self, out: &mut Outbox) {
        out.actions.extend(self.id.take().map(Action::Close));
        self.stage = Stage::Closed;
        self.pending.clear();
    }
}

//! Talks to nodes. A pass keeps the connections that it observed through and acts through them, so
//! an action reaches the very process that it was planned for, or fails.

mod act;
mod link;

use std::collections::BTreeMap;

use futures::StreamExt;

use crate::model::{Endpoint, Observation, Place, State};
use crate::passwords::Passwords;
use crate::plan::Action;
pub use link::Error;
use link::Link;

const MAX_PARALLEL_PROBES: usize = 64;

pub struct Nodes {
    links: BTreeMap<Place, Link>,
    passwords: Passwords,
}

impl Nodes {
    /// Asks every endpoint for its view at once, and records the answers in `observation`.
    pub async fn observe(
        observation: &mut Observation,
        endpoints: BTreeMap<Place, Endpoint>,
        passwords: &Passwords,
    ) -> Self {
        let probe = |(place, endpoint)| async move { (place, Link::open(endpoint, passwords).await) };
        let probes = futures::stream::iter(endpoints).map(probe);
        let mut answers: BTreeMap<_, _> = probes.buffer_unordered(MAX_PARALLEL_PROBES).collect().await;
        let mut links = BTreeMap::new();
        for member in observation.shards.iter_mut().flat_map(|shard| &mut shard.members) {
            match answers.remove(&member.place) {
                Some(Ok((link, view))) => {
                    links.insert(member.place, link);
                    member.state = State::Answering(Box::new(view));
                }
                Some(Err(Error::Loading)) => member.state = State::Loading,
                Some(Err(error)) if !matches!(member.state, State::Stopped) => {
                    member.state = State::Silent(error.to_string());
                }
                _ => {}
            }
        }
        Self { links, passwords: passwords.clone() }
    }

    /// Carries out an action that is a command to a node. Replacing one is the platform's job.
    pub async fn act(&mut self, action: &Action) -> Result<(), Error> {
        let link = self.links.get_mut(&action.at).ok_or(Error::Unreachable)?;
        let result = act::perform(link, &action.step, &self.passwords).await;
        if matches!(result, Err(Error::Unreachable)) {
            self.links.remove(&action.at);
        }
        result
    }
}

//! Talks to nodes. A pass keeps the connections that it observed through and acts through them, so
//! an action reaches the very process that it was planned for, or fails.

mod access;
mod act;
mod link;
mod probe;

use std::collections::BTreeMap;
use std::net::SocketAddr;

use futures::StreamExt;
use keyfleet_client::Command;
use keyfleet_client::tls::Peer;
pub use keyfleet_control::Error;
use keyfleet_control::Link as _;
use keyfleet_planner::model::{Observation, Place, State};
use keyfleet_planner::{Action, Step};

use crate::access::Credentials;
use crate::node_config::Directives;
use crate::topology::Mode;
use link::Link;

const MAX_PARALLEL_PROBES: usize = 64;

/// How to reach a member, and what to expect of it.
pub struct Endpoint {
    pub address: SocketAddr,
    pub identity: Identity,
    pub mode: Mode,
    /// The live directives that it should have.
    pub directives: Directives,
}

/// How to tell the member from another server that has taken its address.
pub enum Identity {
    Hostname(String),
    ProcessId(u32),
}

#[derive(Default)]
pub struct Nodes {
    links: BTreeMap<Place, (Link, Endpoint)>,
    credentials: Credentials,
}

impl Nodes {
    /// Asks every endpoint for its view at once, and records the answers in `observation`.
    pub async fn observe(
        observation: &mut Observation,
        endpoints: BTreeMap<Place, Endpoint>,
        credentials: &Credentials,
    ) -> Self {
        let tls = &credentials.tls.as_ref().and_then(|identity| identity.client_config(Peer::Node).ok());
        let probe = |(place, endpoint)| async move {
            (place, (probe::probe(&endpoint, credentials, tls.clone()).await, endpoint))
        };
        let probes = futures::stream::iter(endpoints).map(probe);
        let mut answers: BTreeMap<_, _> = probes.buffer_unordered(MAX_PARALLEL_PROBES).collect().await;
        let mut links = BTreeMap::new();
        for member in observation.members_mut() {
            match answers.remove(&member.place) {
                Some((Ok((link, view)), endpoint)) => {
                    links.insert(member.place, (link, endpoint));
                    member.state = State::Answering(Box::new(view));
                }
                Some((Err(Error::Loading), _)) => member.state = State::Loading,
                Some((Err(error), _)) if !matches!(member.state, State::Stopped) => {
                    member.state = State::Silent(error.to_string());
                }
                _ => {}
            }
        }
        Self { links, credentials: credentials.clone() }
    }

    /// Carries out an action that is a command to a node. The others are the platform's job.
    pub async fn act(&mut self, action: &Action) -> Result<(), Error> {
        if let Step::CopyFunctions { from } = action.step {
            let libraries: Vec<u8> = self.link(from)?.ask(Command::new("FUNCTION").arg("DUMP")).await?;
            return self
                .link(action.at)?
                .ask(Command::new("FUNCTION").arg("RESTORE").arg(libraries).arg("REPLACE"))
                .await;
        }
        let (link, endpoint) = self.links.get_mut(&action.at).ok_or(Error::Unreachable)?;
        let result = act::perform(link, endpoint, &action.step, &self.credentials).await;
        if matches!(result, Err(Error::Unreachable)) {
            self.links.remove(&action.at);
        }
        result
    }

    fn link(&mut self, place: Place) -> Result<&mut Link, Error> {
        self.links.get_mut(&place).map(|(link, _)| link).ok_or(Error::Unreachable)
    }
}

//! Gives a node its users, and asks nodes what only they can judge.

use std::collections::BTreeMap;

use futures::StreamExt;
use keyfleet_client::Command;
use keyfleet_client::tls::{Identity, Peer};
use keyfleet_control::{DEADLINE, Error, Link as _, set_sentinel_login};

use super::link::Link;
use super::{MAX_PARALLEL_PROBES, Nodes};
use crate::access::Credentials;
use crate::access::accounts::{OPERATOR_USER, REPLICATION_USER};
use crate::topology::Mode;

/// It has no password, so nobody can log in as it.
const TRIAL_USER: &str = "keyfleet-trial";

pub(super) async fn list_users(link: &mut Link) -> Result<Vec<String>, Error> {
    link.ask(Command::new("ACL").arg("LIST")).await
}

/// The fingerprint comes last, since it says that all the rest is there.
pub(super) async fn grant(link: &mut Link, mode: Mode, credentials: &Credentials) -> Result<(), Error> {
    let is_sentinel = mode == Mode::Sentinel;
    let present = list_users(link).await?;
    for (name, rules) in credentials.users(is_sentinel) {
        link.ask::<()>(Command::new("ACL").arg("SETUSER").arg(&name).args(rules)).await?;
        // A link that came in as the default user is about to lose its rights.
        if name == OPERATOR_USER {
            link.log_in(credentials).await?;
        }
    }
    for name in credentials.removed_users(&present) {
        link.ask::<()>(Command::new("ACL").arg("DELUSER").arg(name)).await?;
    }
    let password = credentials.own_password(REPLICATION_USER);
    let login = ["masteruser", REPLICATION_USER, "masterauth", &password, "cluster-secret", &credentials.bus_secret];
    let outcome = match is_sentinel {
        true => set_sentinel_login(link, REPLICATION_USER, &password).await,
        false => link.ask(Command::new("CONFIG").arg("SET").args(login)).await,
    };
    outcome.map_err(|error| match error {
        // An error reply may quote the arguments.
        Error::Refused(_) => Error::Refused("an error to the login for replication".to_owned()),
        other => other,
    })?;
    let addresses = credentials.client_addresses();
    let config = if is_sentinel { Command::new("SENTINEL").arg("CONFIG") } else { Command::new("CONFIG") };
    let settings = [("client-addresses", addresses.as_str()), ("client-addresses-except", OPERATOR_USER)];
    match link.ask(config.arg("SET").args(settings)).await {
        // A node of an older version has none to remove.
        Err(Error::Refused(_)) if addresses.is_empty() => {}
        outcome => outcome?,
    }
    link.ask(Command::new("ACL").arg("SETUSER").arg(OPERATOR_USER).arg(credentials.fingerprint(is_sentinel))).await
}

impl Nodes {
    fn servers(&mut self) -> impl Iterator<Item = &mut Link> {
        self.links.values_mut().filter(|(_, endpoint)| endpoint.mode != Mode::Sentinel).map(|(link, _)| link)
    }

    pub fn all_know_the_operator(&self) -> bool {
        !self.links.is_empty() && self.links.values().all(|(link, _)| link.is_operator)
    }

    /// Has a node apply the rules to a user that is removed again.
    pub async fn try_rules(&mut self, rules: &str) -> Result<(), Error> {
        let link = self.servers().next().ok_or(Error::Unreachable)?;
        let rules = rules.split_whitespace();
        link.ask::<()>(Command::new("ACL").arg("SETUSER").arg(TRIAL_USER).arg("reset").args(rules)).await?;
        link.ask(Command::new("ACL").arg("DELUSER").arg(TRIAL_USER)).await
    }

    /// Whether some nodes with data answer, and all of those have the directive.
    pub async fn all_know(&mut self, directive: &str) -> bool {
        let mut answers = Vec::new();
        for link in self.servers().collect::<Vec<_>>() {
            answers.push(link.ask::<BTreeMap<String, String>>(Command::new("CONFIG").arg("GET").arg(directive)).await);
        }
        !answers.is_empty() && answers.iter().all(|answer| answer.as_ref().is_ok_and(|values| !values.is_empty()))
    }

    /// Whether every node that answers would let in a peer with this certificate.
    pub async fn all_accept(&self, identity: &Identity) -> bool {
        let (tls, credentials) = (identity.client_config(Peer::Node).ok(), &self.credentials);
        let addresses: Vec<_> = self.links.values().map(|(_, endpoint)| endpoint.address).collect();
        let attempts = futures::stream::iter(addresses).map(|address| {
            let tls = tls.clone();
            tokio::time::timeout(DEADLINE, async move { Link::open(address, tls).await?.log_in(credentials).await })
        });
        let outcomes: Vec<_> = attempts.buffer_unordered(MAX_PARALLEL_PROBES).collect().await;
        outcomes.iter().all(|outcome| matches!(outcome, Ok(Ok(()))))
    }
}

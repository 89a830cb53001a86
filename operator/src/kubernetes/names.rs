//! Sentinels send clients to a pod's name, and for a while DNS answers that with its last pod's address.

use std::collections::BTreeMap;
use std::time::Duration;

use k8s_openapi::jiff::{SignedDuration, Timestamp};
use keyfleet_planner::model::{Observation, Place};

use super::children::Children;
use crate::nodes::{Endpoint, Identity};
use crate::topology::Mode;

/// The usual 30 s that a cluster's DNS keeps an answer, and a pod's time to get its address. An older
/// pod's name is not looked up, so a roll goes on without DNS.
const CACHE_TIME: SignedDuration = SignedDuration::from_secs(35);
const LOOKUP_DEADLINE: Duration = Duration::from_millis(250);

/// Looks at the servers that a roll has just replaced.
pub(super) async fn note_stale(
    observation: &mut Observation,
    endpoints: &BTreeMap<Place, Endpoint>,
    children: &Children,
) {
    if !observation.members().any(|member| member.outdated) {
        return;
    }
    for member in observation.members_mut().filter(|member| member.ready && !member.outdated) {
        let created = children.pods.get(&member.place).and_then(|pod| pod.metadata.creation_timestamp.as_ref());
        if let Some(Endpoint { address, identity: Identity::Hostname(name), mode: Mode::Replicated, .. }) =
            endpoints.get(&member.place)
            && created.is_some_and(|at| Timestamp::now().duration_since(at.0) < CACHE_TIME)
        {
            let lookup = tokio::time::timeout(LOOKUP_DEADLINE, tokio::net::lookup_host((&name[..], address.port())));
            member.has_stale_name = !lookup.await.into_iter().flatten().flatten().any(|found| found == *address);
        }
    }
}

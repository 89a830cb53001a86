//! Keeps the Secret that nodes start from in step with the spec and the Secrets that it names.

use keyfleet_crds::Auth;
use keyfleet_planner::Finding;
use keyfleet_planner::model::Observation;

use super::{Platform, Resource};
use crate::access::{self, Credentials, Keys, PASSWORD_KEY, Wanted};
use crate::nodes::Nodes;

/// In the nodes' Secret, the name of the Secret that the password was copied from.
const SOURCE_KEY: &str = "source";

/// The Secret with the password of a resource that names none.
pub fn generated_secret_name(resource: &str) -> String {
    format!("{resource}-auth")
}

/// What the nodes have been given so far.
pub fn current(platform: &impl Platform) -> Option<Credentials> {
    platform.nodes_secret().ok()?.as_ref().map(Credentials::read)
}

/// Brings the nodes' Secret up to date as far as that can be done, and returns what stands in the way.
pub async fn refresh(
    platform: &mut impl Platform,
    resource: &Resource<'_>,
    observation: &Observation,
    nodes: &mut Nodes,
) -> Vec<Finding> {
    let old_keys = match platform.nodes_secret() {
        Ok(keys) => keys,
        Err(finding) => return vec![finding],
    };
    let old = old_keys.as_ref().map(Credentials::read);
    let old_keys = old_keys.unwrap_or_default();
    let (password, source) = match wanted_password(platform, resource, &old_keys).await {
        Ok((password, source)) => (Ok(password), source.into_bytes()),
        Err(finding) => (Err(finding), old_keys.get(SOURCE_KEY).cloned().unwrap_or_default()),
    };
    let exposure = platform.exposure(observation, old.as_ref().map(|old| &old.state.addresses));
    let wanted = Wanted {
        name: resource.name,
        common: resource.common(),
        status: resource.status,
        password,
        addresses: exposure.addresses,
        hostnames: exposure.hostnames,
    };
    let (new, mut findings) = Credentials::refresh(old.as_ref(), wanted, platform, nodes).await;
    if let Some(new) = new {
        let mut keys = new.keys();
        keys.insert(SOURCE_KEY.to_owned(), source);
        findings.extend(platform.write_nodes_secret(keys).await.err());
    }
    findings.extend(exposure.unreachable);
    findings
}

/// The default user's password, which is generated if need be, and the name of its Secret. Both are
/// empty if clients need none.
async fn wanted_password(
    platform: &impl Platform,
    resource: &Resource<'_>,
    old_keys: &Keys,
) -> Result<(Vec<u8>, String), Finding> {
    let name = match &resource.common().auth {
        Some(Auth { enabled: false, .. }) => return Ok(Default::default()),
        Some(Auth { secret_name: Some(name), .. }) => {
            let keys = platform.require("spec.auth.secretName", name).await?;
            return Ok((access::password_in(name, &keys)?, name.clone()));
        }
        _ => generated_secret_name(resource.name),
    };
    if let Some(keys) = platform.get(&name).await? {
        return Ok((access::password_in(&name, &keys)?, name));
    }
    // If the Secret was deleted, clients still hold its password, so that is what comes back.
    let was_deleted = old_keys.get(SOURCE_KEY).is_some_and(|source| source == name.as_bytes());
    let password = match old_keys.get(PASSWORD_KEY) {
        Some(password) if was_deleted => password.clone(),
        _ => access::generate().into(),
    };
    platform.put(&name, [(PASSWORD_KEY.to_owned(), password.clone())].into()).await?;
    Ok((password, name))
}

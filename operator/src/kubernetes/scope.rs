//! Which namespaces the operator watches.

use std::collections::BTreeSet;

use kube::api::{ApiResource, DynamicObject};
use kube::{Api, Client};

/// Each has watches and controllers of its own, so a Role in one namespace is all that it needs.
#[derive(Clone)]
pub(super) enum Scope {
    Everywhere,
    Namespace(String),
}

impl Scope {
    /// No names stand for all namespaces.
    pub fn list(namespaces: Vec<String>) -> Vec<Self> {
        match namespaces.is_empty() {
            true => vec![Self::Everywhere],
            false => BTreeSet::from_iter(namespaces).into_iter().map(Self::Namespace).collect(),
        }
    }

    pub fn api(&self, client: &Client, kind: &ApiResource) -> Api<DynamicObject> {
        match self {
            Self::Everywhere => Api::all_with(client.clone(), kind),
            Self::Namespace(name) => Api::namespaced_with(client.clone(), name, kind),
        }
    }
}

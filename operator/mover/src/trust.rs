//! Whom the mover trusts over TLS.

use std::sync::Arc;

pub use keyfleet_client::tls::Identity;
use keyfleet_client::tls::{Authorities, ClientConfig, Peer, Unusable};
use rustls::pki_types::ServerName;

use crate::error::{Error, Result};

/// For the resource's own nodes.
pub(crate) fn of_nodes(identity: &Identity) -> Result<Arc<ClientConfig>> {
    identity.client_config(Peer::Node).map_err(bad_secret)
}

/// For a bucket or the source of an import, whose certificate may name `alias` in place of the host that is dialled.
/// The public authorities are trusted if the Secret lists none.
pub(crate) fn of_outside(identity: &Identity, alias: Option<&str>) -> Result<Arc<ClientConfig>> {
    let peer = Peer::Outside { alias: alias.and_then(|name| ServerName::try_from(name.to_owned()).ok()) };
    let config = if identity.authorities.is_empty() {
        identity.client_config_trusting(Authorities::of_roots(webpki_roots::TLS_SERVER_ROOTS), peer)
    } else {
        identity.client_config(peer)
    };
    config.map_err(bad_secret)
}

fn bad_secret(why: Unusable) -> Error {
    Error::BadInput(format!("the Secret {why}"))
}

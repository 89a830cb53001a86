//! A certificate's way to the nodes, which read their files again while they run.

use std::collections::BTreeSet;
use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use keyfleet_client::tls::{Authorities, Identity, Peer, Validity, Verifier, certificates, provider};
use keyfleet_crds::{Common, Tls};
use keyfleet_planner::{Finding, Reason};
use rustls::pki_types::UnixTime;
use rustls::{CertificateError, Error};

use super::{Credentials, Secrets, Wanted, authority};
use crate::nodes::Nodes;

/// Time for every kubelet to bring the new certificate, before the old authority is dropped.
const OLD_AUTHORITY_SECONDS: i64 = 600;

/// The arguments of a node whose certificates are in `folder`. They must follow its `--port`.
pub fn arguments(common: &Common, folder: &str, port: u16) -> Vec<String> {
    let Some(tls) = common.tls.as_ref().filter(|tls| tls.enabled) else { return Vec::new() };
    let directives = [
        ("port", "0".to_owned()),
        ("tls-port", port.to_string()),
        ("tls-cert-file", format!("{folder}/tls.crt")),
        ("tls-key-file", format!("{folder}/tls.key")),
        ("tls-ca-cert-file", format!("{folder}/ca.crt")),
        ("tls-replication", "yes".to_owned()),
        ("tls-cluster", "yes".to_owned()),
        ("tls-auth-clients", if tls.client_certificates { "yes" } else { "optional" }.to_owned()),
    ];
    directives.into_iter().flat_map(|(name, value)| [format!("--{name}"), value]).collect()
}

impl Credentials {
    /// A new authority takes three steps, so that no link between two nodes is ever refused: all trust
    /// both, then all show the new certificate, and then the old authority goes.
    pub(super) async fn take_certificate(
        &mut self,
        tls: &Tls,
        wanted: &Wanted<'_>,
        secrets: &impl Secrets,
        nodes: &Nodes,
        now: i64,
    ) -> Result<(), Finding> {
        let new = match &tls.secret_name {
            Some(name) => {
                let keys = secrets.require("spec.tls.secretName", name).await?;
                let given = Identity::read(|key| keys.get(key).cloned().unwrap_or_default());
                check(&given, now).map_err(|why| Reason::SecretUnusable.because(format!("Secret {name} {why}")))?;
                given
            }
            None => {
                let outside = wanted.addresses.values().filter_map(|address| Some(address.rsplit_once(':')?.0));
                let names =
                    wanted.hostnames.iter().map(String::as_str).chain(outside).chain(["localhost", "127.0.0.1"]);
                let names: BTreeSet<_> = names.map(str::to_owned).collect();
                authority::certificate(wanted.name, &names, secrets, now).await?
            }
        };
        let current = self.tls.get_or_insert_with(|| new.clone());
        let authorities = |identity: &Identity| certificates(&identity.authorities, "ca.crt").unwrap_or_default();
        let (trusted, has_expired) = (authorities(current), check(current, now).is_err());
        if authorities(&new).iter().any(|authority| !trusted.contains(authority)) {
            current.authorities = [&current.authorities, &b"\n"[..], &new.authorities].concat();
        }
        let next = Identity { authorities: current.authorities.clone(), ..new.clone() };
        if next != *current {
            if !has_expired && !nodes.all_accept(&next).await {
                return Err(
                    Reason::Reconfiguring.because("some nodes do not yet trust the new certificate's authority")
                );
            }
            (*current, self.state.certificate_changed_at) = (next, now);
        } else if now > self.state.certificate_changed_at + OLD_AUTHORITY_SECONDS {
            *current = new;
        }
        Ok(())
    }
}

fn unix(second: i64) -> UnixTime {
    UnixTime::since_unix_epoch(Duration::from_secs(second.unsigned_abs()))
}

/// When the first certificate expires, in seconds since 1970.
pub fn expiry(pem: &[u8]) -> Option<i64> {
    let chain = certificates(pem, "tls.crt").ok()?;
    Validity::of(&chain[0]).ok()?.not_after.as_secs().try_into().ok()
}

/// Whether nodes that all have these files could start and reach each other. The error follows the Secret's name.
pub fn check(identity: &Identity, now: i64) -> Result<(), String> {
    let chain = certificates(&identity.certificate, "tls.crt").map_err(|why| why.to_string())?;
    let listed = certificates(&identity.authorities, "ca.crt").map_err(|why| why.to_string())?;
    identity.client_config(Peer::Node).map_err(|why| why.to_string())?;
    let mut authorities = Authorities::default();
    for certificate in listed {
        authorities.add(certificate).map_err(|_| "has a damaged certificate in ca.crt")?;
    }
    let verifier = Verifier::new(authorities, Peer::Node, &provider());
    let date = |time: UnixTime| Timestamp::from_second(time.as_secs() as i64).unwrap_or(Timestamp::MAX);
    let cause = match verifier.verify_both_usages(&chain[0], &chain[1..], unix(now)) {
        Ok(()) => return Ok(()),
        Err(Error::InvalidCertificate(error)) => match error {
            CertificateError::ExpiredContext { not_after, .. } => format!("expired at {}", date(not_after)),
            CertificateError::NotValidYetContext { not_before, .. } => {
                format!("is not valid before {}", date(not_before))
            }
            CertificateError::UnknownIssuer | CertificateError::BadSignature => "is not signed by its ca.crt".into(),
            CertificateError::InvalidPurposeContext { .. } => "needs both usages, server auth and client auth".into(),
            other => format!("is refused: {other}"),
        },
        Err(other) => format!("is refused: {other}"),
    };
    Err(format!("has a certificate that {cause}"))
}

//! From the files of a Secret to a client's settings.

use std::sync::Arc;

use rustls::ClientConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::{Authorities, Peer, Verifier, provider};

/// The three files of a `kubernetes.io/tls` Secret, in PEM form. Deliberately not `Debug`.
#[derive(Clone, Default, PartialEq)]
pub struct Identity {
    pub certificate: Vec<u8>,
    pub key: Vec<u8>,
    pub authorities: Vec<u8>,
}

/// Each message follows the Secret's name, and never quotes a file.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Unusable {
    #[error("has no certificate in PEM form under the key {0}")]
    NoCertificate(&'static str),
    #[error("has no unencrypted private key in PEM form under the key tls.key")]
    NoKey,
    #[error("has a tls.key that does not match its tls.crt, or is of a kind that is not supported")]
    WrongKey,
}

impl Identity {
    /// Takes the files by their names in a Secret.
    pub fn read(mut file: impl FnMut(&str) -> Vec<u8>) -> Self {
        Self { certificate: file("tls.crt"), key: file("tls.key"), authorities: file("ca.crt") }
    }

    pub fn files(&self) -> [(&'static str, &[u8]); 3] {
        [("tls.crt", &self.certificate), ("tls.key", &self.key), ("ca.crt", &self.authorities)]
    }

    /// For a client that trusts the authorities of `ca.crt`, and nobody if that is empty.
    pub fn client_config(&self, peer: Peer) -> Result<Arc<ClientConfig>, Unusable> {
        let mut authorities = Authorities::default();
        if !self.authorities.is_empty() {
            for certificate in certificates(&self.authorities, "ca.crt")? {
                // One damaged certificate in a bundle does not spoil the others.
                _ = authorities.add(certificate);
            }
        }
        self.client_config_trusting(authorities, peer)
    }

    /// For a client that trusts these authorities instead. It shows a certificate if `tls.crt` is not empty.
    pub fn client_config_trusting(&self, authorities: Authorities, peer: Peer) -> Result<Arc<ClientConfig>, Unusable> {
        let provider = provider();
        let verifier = Verifier::new(authorities, peer, &provider);
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .expect("ring has both versions")
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        if self.certificate.is_empty() {
            return Ok(builder.with_no_client_auth().into());
        }
        let key = PrivateKeyDer::from_pem_slice(&self.key).map_err(|_| Unusable::NoKey)?;
        let chain = certificates(&self.certificate, "tls.crt")?;
        builder.with_client_auth_cert(chain, key).map(Arc::new).map_err(|_| Unusable::WrongKey)
    }
}

/// The certificates under one key of a Secret. There is at least one.
pub fn certificates(pem: &[u8], key: &'static str) -> Result<Vec<CertificateDer<'static>>, Unusable> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
    all.ok().filter(|all| !all.is_empty()).ok_or(Unusable::NoCertificate(key))
}

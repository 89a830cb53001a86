//! The client's side of TLS.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

/// The three files of a `kubernetes.io/tls` Secret, in PEM form. Deliberately not `Debug`.
#[derive(Clone, Default, PartialEq)]
pub struct Identity {
    pub certificate: Vec<u8>,
    pub key: Vec<u8>,
    pub authorities: Vec<u8>,
}

/// The messages never quote a file.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Unusable {
    #[error("has no certificate in PEM form under the key {0}")]
    NoCertificate(&'static str),
    #[error("has no unencrypted private key in PEM form under the key tls.key")]
    NoKey,
    #[error("has a tls.key that does not match its tls.crt, or is of a kind that is not supported")]
    WrongKey,
}

/// Which names a server's certificate must have.
#[derive(Clone, Debug)]
pub enum Names {
    /// Our own nodes are reached by address, and their authority signs for them alone.
    Any,
    /// The one that was dialled, or this one: a cluster may name its members by addresses.
    DialledOr(Option<ServerName<'static>>),
}

impl Identity {
    /// Takes the files by their names in a Secret.
    pub fn read(mut file: impl FnMut(&str) -> Vec<u8>) -> Self {
        Self { certificate: file("tls.crt"), key: file("tls.key"), authorities: file("ca.crt") }
    }

    pub fn files(&self) -> [(&'static str, &[u8]); 3] {
        [("tls.crt", &self.certificate), ("tls.key", &self.key), ("ca.crt", &self.authorities)]
    }

    /// With no authorities it trusts the public ones, and with no certificate it shows none.
    pub fn client_config(&self, names: Names) -> Result<Arc<ClientConfig>, Unusable> {
        let mut roots = RootCertStore { roots: Vec::new() };
        let listed = if self.authorities.is_empty() { Vec::new() } else { certificates(&self.authorities, "ca.crt")? };
        roots.add_parsable_certificates(listed.iter().cloned());
        if listed.is_empty() {
            roots.roots = webpki_roots::TLS_SERVER_ROOTS.to_vec();
        }
        let builder = ClientConfig::builder_with_provider(provider());
        let builder = builder.with_safe_default_protocol_versions().expect("ring has both versions");
        let verifier = Verifier { roots, listed, names, provider: provider() };
        let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
        if self.certificate.is_empty() {
            return Ok(builder.with_no_client_auth().into());
        }
        let key = PrivateKeyDer::from_pem_slice(&self.key).map_err(|_| Unusable::NoKey)?;
        let config = builder.with_client_auth_cert(certificates(&self.certificate, "tls.crt")?, key);
        config.map(Arc::new).map_err(|_| Unusable::WrongKey)
    }
}

#[allow(deprecated, reason = "ring has no post-quantum algorithms")]
pub fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

/// At least one.
pub fn certificates(pem: &[u8], key: &'static str) -> Result<Vec<CertificateDer<'static>>, Unusable> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
    all.ok().filter(|all| !all.is_empty()).ok_or(Unusable::NoCertificate(key))
}

#[derive(Debug)]
struct Verifier {
    roots: RootCertStore,
    /// A self-signed certificate may be a server's own too, which path building does not accept.
    listed: Vec<CertificateDer<'static>>,
    names: Names,
    provider: Arc<CryptoProvider>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        dialled: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if !self.listed.contains(&shown.clone().into_owned()) {
            let (shown, algorithms) =
                (ParsedCertificate::try_from(shown)?, self.provider.signature_verification_algorithms);
            verify_server_cert_signed_by_trust_anchor(&shown, &self.roots, chain, now, algorithms.all)?;
            match &self.names {
                Names::Any => {}
                Names::DialledOr(Some(name)) if verify_server_name(&shown, name).is_ok() => {}
                Names::DialledOr(_) => verify_server_name(&shown, dialled)?,
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        signed: &[u8],
        signer: &CertificateDer<'_>,
        proof: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(signed, signer, proof, &self.provider.signature_verification_algorithms)
    }

    fn verify_tls13_signature(
        &self,
        signed: &[u8],
        signer: &CertificateDer<'_>,
        proof: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(signed, signer, proof, &self.provider.signature_verification_algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}

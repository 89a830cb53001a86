//! Judging a peer's certificate. As in Redis, it must come from a trusted authority and its names
//! are not looked at, since nodes know each other by addresses that change.

use std::sync::Arc;

use anyhow::{Context, ensure};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme};

use super::certificates;
use super::files::Files;

#[derive(Clone, Debug)]
pub struct Trust {
    roots: Arc<RootCertStore>,
    listed: Arc<[CertificateDer<'static>]>,
    /// Absent when there is no authority.
    of_clients: Option<Arc<dyn ClientCertVerifier>>,
    algorithms: WebPkiSupportedAlgorithms,
    is_optional: bool,
}

impl Trust {
    pub fn new(files: &Files, provider: &Arc<CryptoProvider>) -> anyhow::Result<Self> {
        let (mut roots, mut listed) = (RootCertStore::empty(), Vec::new());
        let named = files.authorities.iter().map(|file| (file, certificates::parse_some(file)));
        for (file, found) in named.chain(files.folder.iter().map(|file| (file, certificates::parse(file)))) {
            for certificate in found? {
                ensure!(roots.add(certificate.clone()).is_ok(), "{}: a certificate in it is damaged", file.origin);
                listed.push(certificate);
            }
        }
        let roots = Arc::new(roots);
        let verifier = || WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build();
        let of_clients = (!roots.is_empty()).then(verifier).transpose().context("tls-ca-cert-file")?;
        let algorithms = provider.signature_verification_algorithms;
        Ok(Self { roots, listed: listed.into(), of_clients, algorithms, is_optional: false })
    }

    pub fn is_empty(&self) -> bool {
        self.roots.is_empty()
    }

    /// Lets a client go without a certificate.
    pub fn optional(&self) -> Self {
        Self { is_optional: true, ..self.clone() }
    }

    /// One self-signed certificate often serves as the authority and as every node's own. OpenSSL
    /// takes that, and rustls's path building does not.
    fn is_listed(&self, certificate: &CertificateDer<'_>, now: UnixTime) -> Result<bool, Error> {
        if !self.listed.iter().any(|listed| listed == certificate) {
            return Ok(false);
        }
        certificates::date_error(&ParsedCertificate::try_from(certificate)?, now)
            .map_or(Ok(true), |error| Err(error.into()))
    }
}

/// The part that the two traits have in common.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls12_signature(message, certificate, signature, &self.algorithms)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify_tls13_signature(message, certificate, signature, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if !self.is_listed(certificate, now)? {
            let parsed = ParsedCertificate::try_from(certificate)?;
            verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, intermediates, now, self.algorithms.all)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for Trust {
    fn client_auth_mandatory(&self) -> bool {
        !self.is_optional
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.of_clients.as_ref().map_or(&[], |verifier| verifier.root_hint_subjects())
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        if self.is_listed(certificate, now)? {
            return Ok(ClientCertVerified::assertion());
        }
        self.of_clients.as_ref().ok_or(CertificateError::UnknownIssuer)?.verify_client_cert(
            certificate,
            intermediates,
            now,
        )
    }

    signature_checks!();
}

//! Judges a peer's certificate.
//!
//! A certificate passes if a trusted authority has signed it, or if it is itself listed among the authorities.
//! One self-signed certificate often serves as the authority and as every node's own. OpenSSL takes that, and
//! rustls's path building does not. In both cases the peer must prove that it has the certificate's key.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, TrustAnchor, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme};

use super::Validity;

/// Who is at the other end, which decides what its certificate must show.
#[derive(Clone, Debug)]
pub enum Peer {
    /// A node, or a client of one. As in Redis its names are not looked at, since nodes are reached by addresses
    /// that change.
    Node,
    /// A server that others run. Its certificate must have the name that was dialled, or else `alias`, since a
    /// cluster may name its members by addresses. A listed certificate is pinned: it passes whatever its names
    /// and dates are.
    Outside { alias: Option<ServerName<'static>> },
}

/// The certificates that are trusted. The default trusts nobody.
#[derive(Clone, Debug)]
pub struct Authorities {
    roots: RootCertStore,
    listed: Vec<CertificateDer<'static>>,
}

impl Default for Authorities {
    fn default() -> Self {
        Self::of_roots(&[])
    }
}

impl Authorities {
    pub fn of_roots(roots: &[TrustAnchor<'static>]) -> Self {
        Self { roots: RootCertStore { roots: roots.to_vec() }, listed: Vec::new() }
    }

    /// Fails if the certificate is damaged.
    pub fn add(&mut self, certificate: CertificateDer<'static>) -> Result<(), Error> {
        self.roots.add(certificate.clone())?;
        self.listed.push(certificate);
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.roots.is_empty()
    }
}

/// It judges servers for a client, and clients for a server.
#[derive(Clone, Debug)]
pub struct Verifier {
    roots: Arc<RootCertStore>,
    listed: Arc<[CertificateDer<'static>]>,
    peer: Peer,
    /// Absent when there is no authority.
    of_clients: Option<Arc<dyn ClientCertVerifier>>,
    algorithms: WebPkiSupportedAlgorithms,
    is_optional: bool,
}

impl Verifier {
    pub fn new(authorities: Authorities, peer: Peer, provider: &Arc<CryptoProvider>) -> Self {
        let roots = Arc::new(authorities.roots);
        Self {
            of_clients: WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build().ok(),
            roots,
            listed: authorities.listed.into(),
            peer,
            algorithms: provider.signature_verification_algorithms,
            is_optional: false,
        }
    }

    /// Lets a client go without a certificate.
    pub fn optional(&self) -> Self {
        Self { is_optional: true, ..self.clone() }
    }

    /// Whether a node that shows this certificate would pass both as a server and as a client.
    pub fn verify_both_usages(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), Error> {
        if !self.is_listed(certificate, now)? {
            self.verify_server_chain(&ParsedCertificate::try_from(certificate)?, intermediates, now)?;
        }
        self.verify_client_cert(certificate, intermediates, now).map(drop)
    }

    /// Fails if the certificate is listed, but cannot be used at this time.
    fn is_listed(&self, certificate: &CertificateDer<'_>, now: UnixTime) -> Result<bool, Error> {
        if !self.listed.iter().any(|listed| listed == certificate) {
            return Ok(false);
        }
        if let Peer::Node = self.peer {
            // This names the cause, such as X.509 version 1, before the handshake's signature fails for it.
            ParsedCertificate::try_from(certificate)?;
            Validity::of(certificate)?.check(now)?;
        }
        Ok(true)
    }

    fn verify_server_chain(
        &self,
        certificate: &ParsedCertificate<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), Error> {
        verify_server_cert_signed_by_trust_anchor(certificate, &self.roots, intermediates, now, self.algorithms.all)
    }

    fn verify_name(&self, certificate: &ParsedCertificate<'_>, dialled: &ServerName<'_>) -> Result<(), Error> {
        match &self.peer {
            Peer::Node => Ok(()),
            Peer::Outside { alias: Some(alias) } if verify_server_name(certificate, alias).is_ok() => Ok(()),
            Peer::Outside { .. } => verify_server_name(certificate, dialled),
        }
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

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        dialled: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if !self.is_listed(certificate, now)? {
            let parsed = ParsedCertificate::try_from(certificate)?;
            self.verify_server_chain(&parsed, intermediates, now)?;
            self.verify_name(&parsed, dialled)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for Verifier {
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
        let verifier = self.of_clients.as_ref().ok_or(CertificateError::UnknownIssuer)?;
        verifier.verify_client_cert(certificate, intermediates, now)
    }

    signature_checks!();
}

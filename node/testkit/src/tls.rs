//! Certificates for tests.

use std::path::PathBuf;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, date_time_ymd};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore};

use crate::Server;

/// A certificate authority with a folder: `ca.crt`, and `node.crt` with `node.key`.
pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    dir: tempfile::TempDir,
}

impl Default for Authority {
    fn default() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, format!("Authority {}", fastrand::u32(..)));
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let authority = Self { issuer, dir: tempfile::tempdir().expect("a temporary folder") };
        std::fs::write(authority.path("ca.crt"), authority.issuer.pem()).unwrap();
        authority.issue("node", 2020..2100);
        authority
    }
}

impl Authority {
    pub fn path(&self, name: &str) -> String {
        self.dir.path().join(name).display().to_string()
    }

    /// Writes `NAME.crt` and `NAME.key`, for localhost and 127.0.0.1, valid in these years.
    pub fn issue(&self, name: &str, years: std::ops::Range<i32>) {
        let mut params = CertificateParams::new(["localhost".into(), "127.0.0.1".into()]).unwrap();
        params.distinguished_name.push(DnType::CommonName, name);
        (params.not_before, params.not_after) = (date_time_ymd(years.start, 1, 1), date_time_ymd(years.end, 1, 1));
        let key = KeyPair::generate().unwrap();
        let certificate = params.signed_by(&key, &self.issuer).unwrap();
        std::fs::write(self.path(&format!("{name}.crt")), certificate.pem()).unwrap();
        std::fs::write(self.path(&format!("{name}.key")), key.serialize_pem()).unwrap();
    }

    /// For a client that trusts this authority, and shows the certificate `NAME` of any one.
    pub fn client_config(&self, identity: Option<(&Self, &str)>) -> Arc<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add(self.issuer.der().clone()).unwrap();
        // This is rustls's own verifier, as a user's client would have, so that it checks the node's names too.
        let builder = ClientConfig::builder_with_provider(keyfleet_client::tls::provider());
        let builder = builder.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots);
        let Some((owner, name)) = identity else { return builder.with_no_client_auth().into() };
        let certificate = CertificateDer::from_pem_file(owner.path(&format!("{name}.crt"))).unwrap();
        let key = PrivateKeyDer::from_pem_file(owner.path(&format!("{name}.key"))).unwrap();
        builder.with_client_auth_cert(vec![certificate], key).unwrap().into()
    }

    /// Not started yet. Its port speaks TLS, as do its clients and the links that it opens.
    pub fn server(&self, program: impl Into<PathBuf>, args: &[&str]) -> Server {
        let mut server = Server::new(program, args);
        let options = [
            ("--port", "0".into()),
            ("--tls-port", server.port.to_string()),
            ("--tls-cert-file", self.path("node.crt")),
            ("--tls-key-file", self.path("node.key")),
            ("--tls-ca-cert-file", self.path("ca.crt")),
            ("--tls-replication", "yes".into()),
            ("--tls-cluster", "yes".into()),
        ];
        let after_file = usize::from(args.first().is_some_and(|first| !first.starts_with('-')));
        server.args.splice(after_file..after_file, options.into_iter().flat_map(|(name, value)| [name.into(), value]));
        server.tls = Some(self.client_config(Some((self, "node"))));
        server
    }

    #[track_caller]
    pub fn start(&self, program: impl Into<PathBuf>, args: &[&str]) -> Server {
        let mut server = self.server(program, args);
        server.restart();
        server
    }

    /// Those of [`crate::peers`] that were built with TLS. It says which are skipped.
    pub fn peers(&self) -> Vec<PathBuf> {
        let has_tls = |peer: &PathBuf| {
            let mut server = self.server(peer, &[]);
            server.spawn();
            crate::wait_until("it listens or ends", || server.connect().is_ok() || server.exit_status().is_some());
            let has_tls = server.exit_status().is_none();
            if !has_tls {
                crate::skip("tls-peer", &format!("{} has no TLS", peer.display()));
            }
            has_tls
        };
        crate::peers().into_iter().filter(has_tls).collect()
    }
}

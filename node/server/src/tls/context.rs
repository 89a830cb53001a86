//! From the directives and their files to rustls's settings.

use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context as _, ensure};
use keyfleet_client::tls::{Peer, Verifier, provider};
use keyfleet_config::{ClientCertificates, Config};
use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoClientAuth, NoServerSessionStorage};
use rustls::sign::SingleCertAndKey;
use rustls::{ClientConfig, ServerConfig};

use super::files::{self, Files};
use super::sessions::Sessions;
use super::{certificates, ciphers};

pub struct Context {
    pub(super) settings: Arc<Config>,
    pub(super) files: Files,
    pub(super) for_clients: Arc<ServerConfig>,
    pub(super) for_members: Arc<ServerConfig>,
    pub(super) for_dialing: Arc<ClientConfig>,
    pub(super) expiry: SystemTime,
}

impl Context {
    /// `None` when no directive turns TLS on. Then, as in Redis, the others are not looked at.
    pub fn load(config: &Config) -> anyhow::Result<Option<Self>> {
        if config.tls_port == 0 && !config.tls_replication && !config.tls_cluster {
            return Ok(None);
        }
        let settings = Arc::new(files::with_absolute_paths(config));
        let files = Files::read(&settings)?;
        Self::build(settings, files).map(Some)
    }

    pub(super) fn build(settings: Arc<Config>, files: Files) -> anyhow::Result<Self> {
        let versions = ciphers::versions(&settings.tls_protocols)?;
        let cipher_suites = ciphers::suites(&settings.tls_ciphers, &settings.tls_ciphersuites)?;
        let provider = Arc::new(CryptoProvider { cipher_suites, ..Arc::unwrap_or_clone(provider()) });
        let server = certificates::load(&files.server, &provider)?;
        let client = files.client.as_ref().map_or(Ok(server.clone()), |files| certificates::load(files, &provider))?;
        let authorities = certificates::authorities(&files)?;
        ensure!(
            !authorities.is_empty()
                || !settings.tls_cluster
                    && !settings.tls_replication
                    && settings.tls_auth_clients == ClientCertificates::No,
            "tls-ca-cert-file or tls-ca-cert-dir must give an authority's certificate, \
             unless tls-auth-clients, tls-replication and tls-cluster are all no"
        );
        let verifier = Verifier::new(authorities, Peer::Node, &provider);

        let accepting = |verifier: Arc<dyn ClientCertVerifier>, resumes: bool| {
            let mut config = ServerConfig::builder_with_provider(provider.clone())
                .with_protocol_versions(&versions)
                .context("tls-protocols")?
                .with_client_cert_verifier(verifier)
                .with_cert_resolver(Arc::new(SingleCertAndKey::from(server.0.clone())));
            config.ignore_client_order = settings.tls_prefer_server_ciphers;
            config.send_tls13_tickets = resumes.into();
            config.session_storage =
                if resumes { Arc::new(Sessions::new(&settings)) } else { Arc::new(NoServerSessionStorage {}) };
            anyhow::Ok(Arc::new(config))
        };
        let of_clients: Arc<dyn ClientCertVerifier> = match settings.tls_auth_clients {
            ClientCertificates::Yes => Arc::new(verifier.clone()),
            ClientCertificates::Optional => Arc::new(verifier.optional()),
            ClientCertificates::No => Arc::new(NoClientAuth),
        };
        let for_clients = accepting(of_clients, settings.tls_session_caching)?;
        let for_members = accepting(Arc::new(verifier.clone()), false)?;

        let mut for_dialing = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&versions)
            .context("tls-protocols")?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(client.0)));
        for_dialing.resumption = Resumption::disabled();
        let expiry = server.1.min(client.1);
        Ok(Self { settings, files, for_clients, for_members, for_dialing: Arc::new(for_dialing), expiry })
    }
}

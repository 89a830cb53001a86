//! TLS, with rustls. Certificates follow their files; links that are open keep what they agreed on.
//!
//! | Module | Job |
//! |---|---|
//! | `files` | Reads the files that the directives name |
//! | `context` | Makes rustls's settings of them, or says what is wrong |
//! | `certificates` | This node's certificates, and the authorities that it trusts |
//! | `ciphers`, `sessions` | `tls-protocols` and the cipher lists; resumption |
//! | `stream` | One connection |

mod certificates;
mod ciphers;
mod context;
mod files;
mod sessions;
mod stream;

use std::io;
use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

pub use context::Context;
use files::Files;
use keyfleet_config::Config;
use keyfleet_platform::Socket;
use rustls::pki_types::ServerName;
use rustls::{ClientConnection, ServerConfig, ServerConnection};
pub use stream::TlsStream;

use crate::process;

const LOOK_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Default)]
struct Shared {
    context: Option<Arc<Context>>,
    is_watched: bool,
}

/// The certificates in force. Every clone sees a change.
#[derive(Clone, Default)]
pub struct Tls(Arc<Mutex<Shared>>);

impl Tls {
    pub fn start(config: &Config) -> anyhow::Result<Self> {
        let tls = Self::default();
        tls.install(Context::load(config)?);
        Ok(tls)
    }

    /// `None` is for a node that uses no TLS.
    pub fn install(&self, context: Option<Context>) {
        let mut shared = self.lock();
        shared.context = context.map(Arc::new);
        if shared.context.is_some() && !shared.is_watched {
            let tls = self.clone();
            let spawned = process::spawn("certificates", move || tls.watch());
            shared.is_watched =
                spawned.inspect_err(|error| tracing::warn!("Cannot watch the TLS files: {error}")).is_ok();
        }
    }

    /// For a socket that this node has opened. `host` is only a hint for proxies (SNI).
    pub fn connect(&self, socket: Box<dyn Socket>, host: &str) -> io::Result<Box<TlsStream>> {
        let name = ServerName::try_from(host.to_owned()).unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        let session = ClientConnection::new(self.context()?.for_dialing.clone(), name).map_err(io::Error::other)?;
        Ok(Box::new(TlsStream::new(socket, session.into())))
    }

    /// For a socket of `tls-port`, where `tls-auth-clients` says who needs a certificate.
    pub fn accept_client(&self, socket: Box<dyn Socket>) -> io::Result<Box<TlsStream>> {
        accept(socket, &self.context()?.for_clients)
    }

    /// For a socket of the cluster bus, where every peer needs one.
    pub fn accept_member(&self, socket: Box<dyn Socket>) -> io::Result<Box<TlsStream>> {
        accept(socket, &self.context()?.for_members)
    }

    /// When the first of the node's own certificates expires.
    pub fn expiry(&self) -> Option<SystemTime> {
        self.context().ok().map(|context| context.expiry)
    }

    fn lock(&self) -> MutexGuard<'_, Shared> {
        self.0.lock().expect("a panic ends the process")
    }

    fn context(&self) -> io::Result<Arc<Context>> {
        self.lock().context.clone().ok_or_else(|| io::Error::other("TLS is not configured"))
    }

    fn watch(&self) {
        let (mut last_seen, mut last_complaint) = (None, None);
        loop {
            std::thread::sleep(LOOK_INTERVAL);
            let Ok(context) = self.context() else { continue };
            let seen = Files::read(&context.settings).map_err(|error| format!("{error:#}"));
            // Files that are still being replaced get until the next look.
            if last_seen.replace(seen.clone()).as_ref() != Some(&seen) {
                continue;
            }
            let complaint = match seen.and_then(|files| self.reload(&context, files)) {
                Err(cause) => Some(format!("Keeping the TLS certificates that are in use: {cause}")),
                Ok(()) => self.expiry().filter(|expiry| *expiry < SystemTime::now()).map(|expiry| {
                    format!("This node's TLS certificate expired on {}. Replace its file.", certificates::date(expiry))
                }),
            };
            if complaint != last_complaint {
                complaint.iter().for_each(|complaint| tracing::warn!("{complaint}"));
                last_complaint = complaint;
            }
        }
    }

    fn reload(&self, old: &Arc<Context>, files: Files) -> Result<(), String> {
        if files == old.files {
            return Ok(());
        }
        let new = Context::build(old.settings.clone(), files).map_err(|error| format!("{error:#}"))?;
        // A CONFIG SET may have come meanwhile.
        if let Some(current) = self.lock().context.as_mut().filter(|current| Arc::ptr_eq(current, old)) {
            tracing::info!("Reloaded the TLS certificates, which are valid until {}", certificates::date(new.expiry));
            *current = Arc::new(new);
        }
        Ok(())
    }
}

fn accept(socket: Box<dyn Socket>, config: &Arc<ServerConfig>) -> io::Result<Box<TlsStream>> {
    let session = ServerConnection::new(config.clone()).map_err(io::Error::other)?;
    Ok(Box::new(TlsStream::new(socket, session.into())))
}

//! `/healthz`, `/readyz` and `/metrics`, on a thread of their own. Probes are answered from what the
//! executor last reported, so a node that is loading or running a long command is never taken for dead.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Context;
use keyfleet_config::Config;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::metrics::{self, Metrics};
use crate::{net, process};

const MAX_REQUEST_BYTES: usize = 8192;
const MAX_HEADERS: usize = 64;
const MAX_CONNECTIONS: usize = 256;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(10);
/// Far fewer than connections, so that slow scrapers leave room for probes.
const MAX_SCRAPES: usize = 16;

type UnreadyReason = Option<&'static str>;

pub struct Probes {
    reported: UnreadyReason,
    shared: Arc<Mutex<UnreadyReason>>,
}

struct Site {
    reason: Arc<Mutex<UnreadyReason>>,
    metrics: Metrics,
    scrapes: Semaphore,
}

impl Probes {
    pub fn start(config: &Config, metrics: Metrics) -> anyhow::Result<Self> {
        let reported = Some("starting");
        let shared = Arc::new(Mutex::new(reported));
        if config.http_port != 0 {
            let listeners = net::bind_all(config, config.http_port)?;
            let site = Site { reason: shared.clone(), metrics, scrapes: Semaphore::new(MAX_SCRAPES) };
            serve(listeners, site.into()).context("Cannot start the HTTP server")?;
        }
        Ok(Self { reported, shared })
    }

    pub fn report(&mut self, reason: UnreadyReason) {
        if std::mem::replace(&mut self.reported, reason) != reason {
            *self.shared.lock().expect("a panic ends the process") = reason;
        }
    }
}

fn serve(listeners: Vec<std::net::TcpListener>, site: Arc<Site>) -> io::Result<()> {
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_io().enable_time().max_blocking_threads(1).build()?;
    for listener in listeners {
        let _inside = runtime.enter();
        runtime.spawn(accept(TcpListener::from_std(listener)?, site.clone()));
    }
    process::spawn("http", move || runtime.block_on(std::future::pending::<()>())).map(drop)
}

async fn accept(listener: TcpListener, site: Arc<Site>) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            // Most likely the process is out of descriptors.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let site = site.clone();
        tokio::spawn(async move {
            _ = timeout(RESPONSE_TIMEOUT, answer(stream, &site)).await;
            drop(place);
        });
    }
}

/// The method and path, or `None` for something that is not HTTP.
async fn read_request(stream: &mut TcpStream) -> io::Result<Option<(String, String)>> {
    let mut bytes = Vec::with_capacity(MAX_REQUEST_BYTES);
    loop {
        let has_ended = bytes.len() >= MAX_REQUEST_BYTES || stream.read_buf(&mut bytes).await? == 0;
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        match (request.parse(&bytes), request.method, request.path) {
            (Ok(httparse::Status::Partial), ..) if !has_ended => {}
            (Ok(httparse::Status::Complete(_)), Some(method), Some(target)) => {
                return Ok(Some((method.into(), target.split('?').next().unwrap_or_default().into())));
            }
            _ => return Ok(None),
        }
    }
}

async fn answer(mut stream: TcpStream, site: &Site) -> io::Result<()> {
    let request = timeout(REQUEST_TIMEOUT, read_request(&mut stream)).await??;
    let (method, path) = request.as_ref().map_or(("", ""), |(method, path)| (method.as_str(), path.as_str()));
    let is_scrape = matches!((method, path), ("GET" | "HEAD", "/metrics"));
    let place = is_scrape.then(|| site.scrapes.try_acquire().ok()).flatten();
    let (status, content_type, body) = if place.is_some() {
        ("200 OK", metrics::CONTENT_TYPE, site.metrics.scrape().await)
    } else {
        let (status, line) = route(method, path, *site.reason.lock().expect("a panic ends the process"));
        (status, "text/plain", format!("{line}\n"))
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    stream.write_all(if method == "HEAD" { head } else { head + &body }.as_bytes()).await
}

fn route(method: &str, path: &str, reason: UnreadyReason) -> (&'static str, &'static str) {
    match (path, reason) {
        _ if method.is_empty() => ("400 Bad Request", "this port speaks HTTP/1.1"),
        _ if !matches!(method, "GET" | "HEAD") => ("405 Method Not Allowed", "use GET"),
        ("/healthz", _) | ("/readyz", None) => ("200 OK", "ok"),
        ("/readyz", Some(reason)) => ("503 Service Unavailable", reason),
        ("/metrics", _) => ("503 Service Unavailable", "too many scrapes at once"),
        _ => ("404 Not Found", "try /healthz, /readyz or /metrics"),
    }
}

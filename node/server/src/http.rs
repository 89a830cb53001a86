//! `/healthz`, `/readyz` and `/metrics`, on a thread of their own. Probes are answered from what the
//! executor last reported, so a node that is loading or running a long command is never taken for dead.

use std::convert::Infallible;
use std::io;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use anyhow::Context;
use hyper::body::Incoming;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use keyfleet_config::Config;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, SemaphorePermit};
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
            _ = timeout(RESPONSE_TIMEOUT, serve_connection(stream, &site)).await;
            drop(place);
        });
    }
}

/// Answers one request. hyper itself refuses what is not HTTP, or is too large.
async fn serve_connection(stream: TcpStream, site: &Site) -> hyper::Result<()> {
    // A scrape keeps its place until its page has been sent, so that slow readers hold a bounded number of pages.
    let scrape_place = OnceLock::new();
    let service = service_fn(|request| answer(request, site, &scrape_place));
    let connection = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .title_case_headers(true)
        .auto_date_header(false)
        .max_buf_size(MAX_REQUEST_BYTES)
        .max_headers(MAX_HEADERS)
        .timer(TokioTimer::new())
        .header_read_timeout(REQUEST_TIMEOUT)
        .serve_connection(TokioIo::new(stream), service);
    connection.await
}

async fn answer<'a>(
    request: Request<Incoming>,
    site: &'a Site,
    scrape_place: &OnceLock<SemaphorePermit<'a>>,
) -> Result<Response<String>, Infallible> {
    if !matches!(*request.method(), Method::GET | Method::HEAD) {
        return Ok(line(StatusCode::METHOD_NOT_ALLOWED, "use GET"));
    }
    let unready_reason = *site.reason.lock().expect("a panic ends the process");
    Ok(match (request.uri().path(), unready_reason) {
        ("/healthz", _) | ("/readyz", None) => line(StatusCode::OK, "ok"),
        ("/readyz", Some(reason)) => line(StatusCode::SERVICE_UNAVAILABLE, reason),
        ("/metrics", _) => match site.scrapes.try_acquire() {
            Ok(place) => {
                scrape_place.get_or_init(|| place);
                response(StatusCode::OK, metrics::CONTENT_TYPE, site.metrics.scrape().await)
            }
            Err(_) => line(StatusCode::SERVICE_UNAVAILABLE, "too many scrapes at once"),
        },
        _ => line(StatusCode::NOT_FOUND, "try /healthz, /readyz or /metrics"),
    })
}

fn line(status: StatusCode, text: &str) -> Response<String> {
    response(status, "text/plain", format!("{text}\n"))
}

fn response(status: StatusCode, content_type: &'static str, body: String) -> Response<String> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

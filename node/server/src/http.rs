//! `/healthz` and `/readyz`. They are answered by a thread of their own from what the executor last
//! reported, so a node that is loading or running a long command is never taken for dead.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Context;
use keyfleet_config::Config;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

use crate::{net, process};

const MAX_REQUEST_BYTES: usize = 8192;
const MAX_HEADERS: usize = 64;
const MAX_CONNECTIONS: usize = 256;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);

type UnreadyReason = Option<&'static str>;

pub struct Probes {
    reported: UnreadyReason,
    shared: Arc<Mutex<UnreadyReason>>,
}

impl Probes {
    pub fn start(config: &Config) -> anyhow::Result<Self> {
        let reported = Some("starting");
        let shared = Arc::new(Mutex::new(reported));
        if config.http_port != 0 {
            let listeners = net::bind_all(config, config.http_port)?;
            serve(listeners, shared.clone()).context("Cannot start the HTTP server")?;
        }
        Ok(Self { reported, shared })
    }

    pub fn report(&mut self, reason: UnreadyReason) {
        if std::mem::replace(&mut self.reported, reason) != reason {
            *self.shared.lock().expect("a panic ends the process") = reason;
        }
    }
}

fn serve(listeners: Vec<std::net::TcpListener>, reason: Arc<Mutex<UnreadyReason>>) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().enable_time().build()?;
    for listener in listeners {
        let _inside = runtime.enter();
        runtime.spawn(accept(TcpListener::from_std(listener)?, reason.clone()));
    }
    process::spawn("http", move || runtime.block_on(std::future::pending::<()>())).map(drop)
}

async fn accept(listener: TcpListener, reason: Arc<Mutex<UnreadyReason>>) {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            // Most likely the process is out of descriptors.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let reason = reason.clone();
        tokio::spawn(async move {
            _ = tokio::time::timeout(REQUEST_TIMEOUT, answer(stream, &reason)).await;
            drop(place);
        });
    }
}

async fn answer(mut stream: TcpStream, reason: &Mutex<UnreadyReason>) -> io::Result<()> {
    let mut bytes = Vec::with_capacity(MAX_REQUEST_BYTES);
    let (status, body, is_head) = loop {
        let has_ended = bytes.len() >= MAX_REQUEST_BYTES || stream.read_buf(&mut bytes).await? == 0;
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        match (request.parse(&bytes), request.method, request.path) {
            (Ok(httparse::Status::Partial), ..) if !has_ended => {}
            (Ok(httparse::Status::Complete(_)), Some(method), Some(path)) => {
                let (status, body) = route(method, path, *reason.lock().expect("a panic ends the process"));
                break (status, body, method == "HEAD");
            }
            _ => break ("400 Bad Request", "this port speaks HTTP/1.1", false),
        }
    };
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len() + 1
    );
    stream.write_all(if is_head { head } else { format!("{head}{body}\n") }.as_bytes()).await
}

fn route(method: &str, path: &str, reason: UnreadyReason) -> (&'static str, &'static str) {
    match (path.split('?').next().unwrap_or_default(), reason) {
        _ if !matches!(method, "GET" | "HEAD") => ("405 Method Not Allowed", "use GET"),
        ("/healthz", _) | ("/readyz", None) => ("200 OK", "ok"),
        ("/readyz", Some(reason)) => ("503 Service Unavailable", reason),
        _ => ("404 Not Found", "try /healthz or /readyz"),
    }
}

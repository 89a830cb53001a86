//! `keyfleet-operator move`: the program of a mover's pod, and the operator's way to ask it.
//!
//! ```text
//! request = | "report" or "cut-over" | " " | proof | "\n" |      reply = the report in JSON, then the end
//! ```

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use keyfleet_mover::trust::Identity;
use keyfleet_mover::{Access, Mover, Report};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use crate::access::accounts::OPERATOR_USER;
use crate::access::{Keys, OPERATOR_PASSWORD_KEY};
use crate::digest;

pub(crate) const PORT: u16 = 9122;
pub(crate) const NODES_DIR: &str = "/etc/keyfleet/nodes";
pub(crate) const SECRET_DIR: &str = "/etc/keyfleet/secret";
pub(crate) const VOLUME_DIR: &str = "/backup";
const LAST_REPORT_FILE: &str = "/dev/termination-log";
const DEADLINE: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(50);
const MAX_MESSAGE_BYTES: u64 = 4096;
const MAX_CONNECTIONS: usize = 64;

#[derive(clap::Args)]
pub struct Options {
    /// The task, in JSON
    task: String,
}

/// A failure of the work is a report like any other.
pub async fn run(options: Options) -> io::Result<()> {
    let (stop, task) = (crate::signals::stop_requested()?, serde_json::from_str(&options.task)?);
    let mut own = read_folder(NODES_DIR)?;
    let password = own.remove(OPERATOR_PASSWORD_KEY).unwrap_or_default();
    let access = Access {
        user: OPERATOR_USER.to_owned(),
        password: password.clone(),
        tls: (!own.is_empty()).then(|| Identity::read(|key| own.remove(key).unwrap_or_default())),
        keys: read_folder(SECRET_DIR)?,
        file_root: Path::new(VOLUME_DIR).is_dir().then(|| VOLUME_DIR.into()),
    };
    let listener = match TcpListener::bind((Ipv6Addr::UNSPECIFIED, PORT)).await {
        Ok(listener) => listener,
        Err(_) => TcpListener::bind((Ipv4Addr::UNSPECIFIED, PORT)).await?,
    };
    let mover = Arc::new(Mover::start(task, access));
    tokio::spawn(serve(listener, mover.clone(), password));
    let end = async || {
        while !mover.report().stage.has_ended() {
            sleep(POLL).await;
        }
    };
    tokio::select! {
        () = end() => {}
        () = stop => mover.stop(),
    }
    end().await;
    let report = mover.report();
    tracing::info!("{:?}: {}", report.stage, report.message);
    fs::write(LAST_REPORT_FILE, serde_json::to_vec(&report)?)
}

/// A mounted Secret, or nothing if none is mounted there.
fn read_folder(path: &str) -> io::Result<Keys> {
    let files = fs::read_dir(path).into_iter().flatten().flatten().filter(|entry| entry.path().is_file());
    files.map(|file| Ok((file.file_name().to_string_lossy().into_owned(), fs::read(file.path())?))).collect()
}

/// The link is not encrypted, so the line shows nothing of the password, and a proof fits one verb only.
fn request(verb: &str, password: &[u8]) -> String {
    let key = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, password);
    format!("{verb} {}\n", digest::hex(ring::hmac::sign(&key, verb.as_bytes()).as_ref()))
}

async fn serve(listener: TcpListener, mover: Arc<Mover>, password: Vec<u8>) {
    // Compared as digests, so that timing tells nothing.
    let verbs = [("report", false), ("cut-over", true)];
    let known =
        Arc::new(BTreeMap::from(verbs.map(|(verb, cuts)| (digest::of(&request(verb, &password).into()), cuts))));
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((mut stream, _)) = listener.accept().await else {
            sleep(POLL).await;
            continue;
        };
        let (mover, known) = (mover.clone(), known.clone());
        tokio::spawn(timeout(DEADLINE, async move {
            let (_place, mut line) = (place, String::new());
            BufReader::new((&mut stream).take(MAX_MESSAGE_BYTES)).read_line(&mut line).await?;
            if *known.get(&digest::of(&line.into())).ok_or(io::ErrorKind::PermissionDenied)? {
                mover.cut_over();
            }
            stream.write_all(&serde_json::to_vec(&mover.report())?).await
        }));
    }
}

pub(crate) async fn ask(address: IpAddr, password: &str, cut_over: bool) -> Option<Report> {
    let exchange = async {
        let (mut stream, mut reply) = (TcpStream::connect((address, PORT)).await?, Vec::new());
        stream.write_all(request(if cut_over { "cut-over" } else { "report" }, password.as_bytes()).as_bytes()).await?;
        stream.take(MAX_MESSAGE_BYTES).read_to_end(&mut reply).await?;
        io::Result::Ok(serde_json::from_slice(&reply)?)
    };
    timeout(DEADLINE, exchange).await.ok()?.ok()
}

//! `keyfleet-operator move`: the program of a mover's pod. The operator asks it through `protocol`.

pub(crate) mod protocol;

use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use keyfleet_mover::trust::Identity;
use keyfleet_mover::{Access, Mover};
use tokio::net::TcpListener;
use tokio::time::sleep;

use crate::access::accounts::OPERATOR_USER;
use crate::access::{Keys, OPERATOR_PASSWORD_KEY};
use protocol::Verb;

pub(crate) const PORT: u16 = 9122;
pub(crate) const NODES_DIR: &str = "/etc/keyfleet/nodes";
pub(crate) const SECRET_DIR: &str = "/etc/keyfleet/secret";
pub(crate) const VOLUME_DIR: &str = "/backup";
const LAST_REPORT_FILE: &str = "/dev/termination-log";
const POLL: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub struct Options {
    /// The task, in JSON
    task: String,
}

/// A failure of the work is a report like any other.
pub async fn run(options: Options) -> io::Result<()> {
    let stop = crate::signals::stop_requested()?;
    let task = serde_json::from_str(&options.task)?;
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
    let asked = mover.clone();
    tokio::spawn(protocol::serve(listener, password, move |verb| {
        if verb == Verb::CutOver {
            asked.cut_over();
        }
        asked.report()
    }));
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

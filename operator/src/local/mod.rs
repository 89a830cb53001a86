//! Runs nodes as processes on the loopback address, with the same pass as on Kubernetes.

mod backups;
mod fleet;
mod folder;
mod manifest;
mod movers;
mod platform;
mod process;
mod secrets;

use std::io;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use keyfleet_crds::{Invalid, Status};
use keyfleet_planner::model::Observation;
use keyfleet_planner::{Finding, Reason};
use tracing::{info, warn};

use crate::nodes::Nodes;
use crate::pass::{self, Resource, credentials};
use fleet::Fleet;
use folder::Folder;
use manifest::Manifest;
use platform::Processes;

/// Edits and dead processes are found by looking, so no pause is longer than this.
const MAX_PAUSE: Duration = Duration::from_millis(500);
const NODE_PROGRAM: &str = "keyfleet-node";

#[derive(clap::Args)]
pub struct Options {
    /// A YAML file with one RedisCluster or RedisSentinel, and the Secrets that it names
    file: PathBuf,

    /// Where data, logs and the password are kept, in a folder with the resource's name
    #[arg(long, default_value = ".keyfleet", value_name = "FOLDER")]
    data_dir: PathBuf,

    /// The first node's port. Node I of shard S listens on PORT + 10 * S + I, and 10000 above that
    #[arg(long, default_value_t = 7000, value_parser = clap::value_parser!(u16).range(1..))]
    port: u16,

    /// The node's program [default: keyfleet-node beside this program, or else on PATH]
    #[arg(long, value_name = "FILE")]
    node_binary: Option<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}: {problem}", path.display())]
    File { path: PathBuf, problem: String },
    #[error("another keyfleet-operator is using {}; stop it, or choose another --data-dir", .0.display())]
    Locked(PathBuf),
    #[error("cannot listen on port {0} ({1}); choose another --port")]
    Port(u32, io::Error),
    #[error("cannot start {} ({why}); build it with `cargo build -p keyfleet-node`, or name it with --node-binary", program.display())]
    Start { program: PathBuf, why: io::Error },
    #[error("cannot listen for signals")]
    Signals(#[from] io::Error),
}

impl Error {
    fn file(path: &Path, problem: impl ToString) -> Self {
        Self::File { path: path.to_owned(), problem: problem.to_string() }
    }
}

/// A file that cannot be used during a pass needs a person, but is no reason to stop the nodes.
impl From<Error> for Finding {
    fn from(error: Error) -> Self {
        Reason::Refused.because(error)
    }
}

/// Runs until a signal asks it to stop, and then stops every node.
pub async fn run(options: Options) -> Result<(), Error> {
    let stop = crate::signals::stop_requested()?;
    let mut run = Run::start(options).await?;
    let outcome = tokio::select! {
        Err(error) = run.keep_passing() => Err(error),
        () = stop => Ok(()),
    };
    info!("stopping");
    run.platform.fleet.stop_all(&run.platform.status).await;
    outcome
}

struct Run {
    file: PathBuf,
    generation: i64,
    platform: Processes,
}

impl Run {
    async fn start(options: Options) -> Result<Self, Error> {
        let manifest = Rc::new(Manifest::read(&options.file)?);
        let folder = Folder::open(&options.data_dir.join(&manifest.name))?;
        if let Some(old) = folder.last_spec()? {
            let advice = |invalid| format!("{invalid}; to start afresh, delete {}", folder.path().display());
            manifest.spec.validate_change(&old).map_err(|invalid| Error::file(&options.file, advice(invalid)))?;
        }
        let beside_us = std::env::current_exe().ok().map(|us| us.with_file_name(NODE_PROGRAM));
        let program = options.node_binary.or(beside_us.filter(|it| it.exists())).unwrap_or(NODE_PROGRAM.into());
        let fleet = Fleet::new(&manifest, &folder, program, options.port)?;
        let mut run =
            Self { file: options.file, generation: 1, platform: Processes::new(manifest.clone(), folder, fleet)? };

        // The first processes start before the first pass, so their files are written here.
        let status = Status::default();
        let resource = run.resource(&manifest, &status);
        let findings =
            credentials::refresh(&mut run.platform, &resource, &Observation::default(), &mut Nodes::default()).await;
        if let Some(finding) = findings.iter().find(|finding| finding.reason.stalls()) {
            return Err(Error::file(&run.file, &finding.message));
        }
        let folder = &run.platform.folder;
        folder.write_directives(&manifest)?;
        folder.write_spec(&manifest.spec)?;
        folder.write_status(&status)?;
        Ok(run)
    }

    fn resource<'a>(&self, manifest: &'a Manifest, status: &'a Status) -> Resource<'a> {
        Resource {
            name: &manifest.name,
            generation: self.generation,
            topology: manifest.topology(),
            config: Some(&manifest.config),
            refusal: None,
            status,
            selector: String::new(),
        }
    }

    /// Ends only if a process cannot be started at all.
    async fn keep_passing(&mut self) -> Result<(), Error> {
        loop {
            let refusal = self.follow_edits().err();
            self.platform.fleet.supervise()?;
            let manifest = self.platform.manifest.clone();
            let old_status = self.platform.status.clone();
            let resource = Resource { refusal, ..self.resource(&manifest, &old_status) };
            let pause = match pass::run(&mut self.platform, &resource).await {
                Ok(outcome) => outcome.pause.min(MAX_PAUSE),
                Err(error) => {
                    warn!("{error}");
                    pass::RETRY_AFTER
                }
            };
            self.narrate(&old_status);
            tokio::time::sleep(pause).await;
        }
    }

    /// An edit that is refused leaves the cluster running from the version before it.
    fn follow_edits(&mut self) -> Result<(), Finding> {
        let refuse = |error: Error| Reason::InvalidSpec.because(error);
        let Processes { manifest, folder, fleet, .. } = &mut self.platform;
        let edited = Manifest::read(&self.file).map_err(refuse)?;
        if edited == **manifest {
            return Ok(());
        }
        let allowed = match edited.name == manifest.name {
            true => edited.spec.validate_change(&manifest.spec),
            false => Err(Invalid::new("metadata.name", "cannot be changed while the cluster runs")),
        };
        allowed.map_err(|invalid| refuse(Error::file(&self.file, invalid)))?;
        fleet.check_range(&edited).map_err(refuse)?;
        folder.write_spec(&edited.spec).map_err(refuse)?;
        *manifest = Rc::new(edited);
        self.generation += 1;
        info!("{} has changed", self.file.display());
        Ok(())
    }

    /// Tells the person at the terminal how status has changed, and how to connect.
    fn narrate(&self, old: &Status) {
        let Processes { manifest, status: new, folder, fleet, .. } = &self.platform;
        let summary =
            |status: &Status| status.condition("Ready").map(|ready| format!("{}: {}", ready.reason, ready.message));
        if let Some(line) = summary(new).filter(|line| summary(old).as_ref() != Some(line)) {
            info!("{line}");
        }
        if !new.is("Ready") || (old.is("Ready") && old.shards == new.shards) {
            return;
        }
        let mut client = manifest.topology().client_command(fleet.first_port());
        if credentials::current(&self.platform).is_some_and(|credentials| !credentials.password.is_empty()) {
            client = format!("REDISCLI_AUTH=$(cat {}) {client}", folder::shell_word(&folder.password_file()));
        }
        if manifest.spec.common().has_tls() {
            client += &format!(" --tls --cacert {}", folder::shell_word(&folder.path().join("ca.crt")));
        }
        info!("\n{} is Ready.\n\n{}\nConnect with:\n  {client}\n\nCtrl-C stops it.", manifest.name, fleet.table(new));
    }
}

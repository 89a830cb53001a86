//! Runs nodes as processes on the loopback address, with the same planner as on Kubernetes.

mod fleet;
mod folder;
mod manifest;
mod movers;
mod process;
mod secrets;

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use keyfleet_crds::{Invalid, Status};
use keyfleet_planner::{Finding, Plan, Reason, Step};
use tracing::{debug, info, warn};

use crate::access::Credentials;
use crate::nodes::Nodes;
use crate::status;
use crate::transfer::{Scene, backup, bootstrap};
use fleet::Fleet;
use folder::Folder;
use manifest::Manifest;
use movers::{Running, Threads};
use secrets::Files;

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

/// Runs until a signal asks it to stop, and then stops every node.
pub async fn run(options: Options) -> Result<(), Error> {
    let stop = crate::signals::stop_requested()?;
    let mut run = Run::start(options).await?;
    let outcome = tokio::select! {
        Err(error) = run.keep_passing() => Err(error),
        () = stop => Ok(()),
    };
    info!("stopping");
    run.fleet.stop_all(&run.status).await;
    outcome
}

struct Run {
    file: PathBuf,
    /// The last version of the file that was accepted.
    manifest: Manifest,
    generation: i64,
    credentials: Option<Credentials>,
    movers: Running,
    status: Status,
    folder: Folder,
    fleet: Fleet,
}

impl Run {
    async fn start(options: Options) -> Result<Self, Error> {
        let manifest = Manifest::read(&options.file)?;
        let folder = Folder::open(&options.data_dir.join(&manifest.name))?;
        if let Some(old) = folder.last_spec()? {
            let advice = |invalid| format!("{invalid}; to start afresh, delete {}", folder.path().display());
            manifest.spec.validate_change(&old).map_err(|invalid| Error::file(&options.file, advice(invalid)))?;
        }
        let beside_us = std::env::current_exe().ok().map(|us| us.with_file_name(NODE_PROGRAM));
        let program = options.node_binary.or(beside_us.filter(|it| it.exists())).unwrap_or(NODE_PROGRAM.into());
        let fleet = Fleet::new(&manifest, &folder, program, options.port)?;
        let (secrets, status) = (Files { manifest: &manifest, folder: &folder }, Status::default());
        let mut credentials = secrets.credentials()?;
        let findings = secrets.refresh(&mut credentials, &status, &mut Nodes::default()).await?;
        if let Some(finding) = findings.iter().find(|finding| finding.reason.stalls()) {
            return Err(Error::file(&options.file, &finding.message));
        }
        folder.accept(&manifest)?;
        folder.write_status(&status)?;
        Ok(Self {
            file: options.file,
            manifest,
            generation: 1,
            credentials,
            movers: Running::new(),
            status,
            folder,
            fleet,
        })
    }

    async fn keep_passing(&mut self) -> Result<(), Error> {
        loop {
            let pause = self.pass().await?;
            tokio::time::sleep(pause.min(MAX_PAUSE)).await;
        }
    }

    async fn pass(&mut self) -> Result<Duration, Error> {
        let refusal = self.follow_edits().err();
        let paused = self.manifest.spec.common().paused;
        self.fleet.supervise(&self.manifest)?;

        let (mut observation, endpoints) = self.fleet.find(&self.manifest, &self.status)?;
        let credentials = &self.credentials.clone().unwrap_or_default();
        let mut nodes = Nodes::observe(&mut observation, endpoints, credentials).await;
        let now = Timestamp::now();
        let for_backup = movers::wants_backup(&self.status, now).then(|| "a backup runs".to_owned());
        observation.hold = bootstrap::hold(&self.status).or(for_backup);
        let mut plan = self.manifest.topology().plan(false, &observation);
        let scene = &Scene::of(&observation, &plan);
        plan.findings.extend(refusal);
        let acted = !paused && self.act(&mut plan, &mut nodes).await?;

        let (secrets, old) = (&Files { manifest: &self.manifest, folder: &self.folder }, &self.status);
        if !paused {
            plan.findings.extend(secrets.refresh(&mut self.credentials, old, &mut nodes).await?);
        }
        let (name, common, is_closed) = (&self.manifest.name, self.manifest.spec.common(), credentials.state.is_closed);
        let movers = &mut Threads { running: &mut self.movers, secrets, credentials };
        let (filled, finding) = bootstrap::Pass { name, common, old, scene, is_closed, movers, now }.run().await;
        let mut summary = old.backup.clone().unwrap_or_default();
        plan.findings.extend(
            movers.back_up(&self.manifest, old, &mut summary, scene, now).await.err().into_iter().chain(finding),
        );

        let mut new = Status { bootstrap: filled, ..status::report(old, &plan, self.generation, paused, now) };
        backup::note(&mut new, old, summary, now);
        credentials.note(&mut new);
        status::note_directives(&mut new, &self.manifest.config);
        if new != self.status {
            self.folder.write_status(&new)?;
            self.narrate(&new);
            self.status = new;
        }
        Ok(status::next_pass(&self.status, acted, Timestamp::now()))
    }

    /// Says whether anything was done.
    async fn act(&mut self, plan: &mut Plan, nodes: &mut Nodes) -> Result<bool, Error> {
        let mut acted = self.fleet.resize(&plan.sizes);
        for action in &plan.actions {
            let sentence = format!("{} {}", action.at.name(&self.manifest.name), action.step);
            match action.step {
                Step::Replace => self.fleet.replace(action.at),
                Step::DiscardVolume if self.fleet.runs(action.at) => continue,
                Step::DiscardVolume => self.fleet.wipe(action.at)?,
                _ => {
                    if let Err(error) = nodes.act(action).await {
                        plan.findings.push(status::failed_command(action, &sentence, &error));
                        warn!("failed: {sentence}: {error}");
                        continue;
                    }
                }
            }
            acted = true;
            if action.step.reason().is_some() { info!("{sentence}") } else { debug!("{sentence}") }
        }
        Ok(acted)
    }

    /// An edit that is refused leaves the cluster running from the version before it.
    fn follow_edits(&mut self) -> Result<(), Finding> {
        let refuse = |error: Error| Reason::InvalidSpec.because(error);
        let edited = Manifest::read(&self.file).map_err(refuse)?;
        if edited == self.manifest {
            return Ok(());
        }
        let allowed = match edited.name == self.manifest.name {
            true => edited.spec.validate_change(&self.manifest.spec),
            false => Err(Invalid::new("metadata.name", "cannot be changed while the cluster runs")),
        };
        allowed.map_err(|invalid| refuse(Error::file(&self.file, invalid)))?;
        self.fleet.check_range(&edited).map_err(refuse)?;
        self.folder.accept(&edited).map_err(refuse)?;
        self.manifest = edited;
        self.generation += 1;
        info!("{} has changed", self.file.display());
        Ok(())
    }

    fn narrate(&self, new: &Status) {
        let summary =
            |status: &Status| status.condition("Ready").map(|ready| format!("{}: {}", ready.reason, ready.message));
        if let Some(line) = summary(new).filter(|line| summary(&self.status).as_ref() != Some(line)) {
            info!("{line}");
        }
        if new.is("Ready") {
            let login = match self.credentials.iter().all(|it| it.password.is_empty()) {
                true => String::new(),
                false => format!("REDISCLI_AUTH=$(cat {}) ", folder::shell_word(&self.folder.password_file())),
            };
            let (name, table) = (&self.manifest.name, self.fleet.table(new));
            let mut client = self.manifest.topology().client_command(self.fleet.first_port());
            if self.manifest.spec.common().has_tls() {
                client += &format!(" --tls --cacert {}", folder::shell_word(&self.folder.path().join("ca.crt")));
            }
            info!("\n{name} is Ready.\n\n{table}\nConnect with:\n  {login}{client}\n\nCtrl-C stops it.");
        }
    }
}

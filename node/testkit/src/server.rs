//! One server process, in a folder of its own.

use std::fs::File;
use std::net::{Ipv4Addr, TcpListener};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;

use rustix::process::{Pid, Signal, kill_process};

use crate::{Client, Reply, wait_until};

/// These, and the bus ports 10,000 above them, are below those that the system gives to clients.
const PORTS: std::ops::Range<u16> = 18_000..22_000;

/// A free port, and the bus port above it. No other test on the machine takes it while this lives.
pub struct Port {
    pub number: u16,
    _claim: UnixListener,
}

impl Port {
    pub fn claim() -> Self {
        let is_free = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok();
        let claim = |number| {
            let name = SocketAddr::from_abstract_name(format!("keyfleet-test-port-{number}")).ok()?;
            let claim = UnixListener::bind_addr(&name).ok()?;
            (is_free(number) && is_free(number + 10_000)).then_some(Self { number, _claim: claim })
        };
        PORTS.map(|_| fastrand::u16(PORTS)).find_map(claim).expect("a port is free")
    }
}

/// `KEYFLEET_NODE` names another build to test in place of the one that Cargo made.
fn chosen_build(program: PathBuf) -> PathBuf {
    match std::env::var_os("KEYFLEET_NODE") {
        Some(other) if program.ends_with("keyfleet-node") => other.into(),
        _ => program,
    }
}

/// Killed when it is dropped.
pub struct Server {
    pub program: PathBuf,
    /// They follow the defaults, so they override them. A change counts from the next start.
    pub args: Vec<String>,
    pub env: Vec<(&'static str, PathBuf)>,
    pub port: u16,
    /// What its clients use, if its port speaks TLS.
    pub tls: Option<Arc<rustls::ClientConfig>>,
    process: Option<Child>,
    dir: tempfile::TempDir,
    _port: Port,
}

impl Server {
    /// Not started yet, so that files can be put in its folder. It has no `save` rules, syncs
    /// replicas without delay, and allows DEBUG.
    pub fn new(program: impl Into<PathBuf>, args: &[&str]) -> Self {
        let (port, dir) = (Port::claim(), tempfile::tempdir().expect("a temporary folder"));
        let args = args.iter().map(|&arg| arg.to_owned()).collect();
        Self {
            program: chosen_build(program.into()),
            args,
            env: Vec::new(),
            port: port.number,
            tls: None,
            process: None,
            dir,
            _port: port,
        }
    }

    #[track_caller]
    pub fn start(program: impl Into<PathBuf>, args: &[&str]) -> Self {
        let mut server = Self::new(program, args);
        server.restart();
        server
    }

    /// Starts the process and returns at once.
    pub fn spawn(&mut self) {
        self.kill();
        let log = File::options().append(true).create(true).open(self.path("log")).expect("a log file");
        let mut command = Command::new(&self.program);
        let (file, options) =
            self.args.split_at(usize::from(self.args.first().is_some_and(|first| !first.starts_with('-'))));
        command.args(file).args(["--bind", "127.0.0.1", "--port", &self.port.to_string()]);
        command.args(["--save", "", "--repl-diskless-sync-delay", "0", "--enable-debug-command", "yes"]).args(options);
        command.envs(self.env.iter().cloned());
        command.current_dir(self.dir()).stdin(Stdio::null()).stdout(log.try_clone().expect("a descriptor")).stderr(log);
        self.process = Some(command.spawn().unwrap_or_else(|error| panic!("{}: {error}", self.program.display())));
    }

    /// Kills the process if it is running, starts it, and waits until it has loaded its data.
    #[track_caller]
    pub fn restart(&mut self) {
        self.spawn();
        wait_until("the server answers", || {
            assert!(self.exit_status().is_none(), "the server ended");
            let reply = self.connect().and_then(|mut client| client.try_run("PING"));
            reply.is_ok_and(|reply| !reply.text().starts_with("-LOADING"))
        });
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            _ = process.kill();
            _ = process.wait();
        }
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().expect("the server is running").id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.process.as_ref().expect("the server is running")), signal)
            .expect("it is our child");
    }

    /// Makes writes beyond this size of file fail, as they do on a full disk.
    pub fn limit_file_size(&self, bytes: Option<u64>) {
        let limit = rustix::process::Rlimit { current: bytes, maximum: None };
        rustix::process::prlimit(Pid::from_raw(self.pid() as i32), rustix::process::Resource::Fsize, limit)
            .expect("it is our child");
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.process.as_mut()?.try_wait().expect("it is our child")
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_until("the server exits", || self.exit_status().is_some());
        self.process.take().and_then(|mut process| process.wait().ok()).expect("it has exited")
    }

    /// Sends SIGTERM and waits for the exit.
    #[track_caller]
    pub fn stop(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.wait_for_exit()
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir().join(name)
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.path("log")).unwrap_or_default()).into_owned()
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        self.connect().expect("the server listens")
    }

    pub fn connect(&self) -> std::io::Result<Client> {
        self.tls.clone().map_or_else(|| Client::connect(self.port), |tls| Client::connect_tls(self.port, tls))
    }

    /// Runs a line on a new connection.
    #[track_caller]
    pub fn run(&self, line: &str) -> Reply {
        self.client().run(line)
    }

    #[track_caller]
    pub fn info(&self, name: &str) -> String {
        self.client().info(name)
    }

    /// A field of INFO that is a count.
    #[track_caller]
    pub fn number(&self, name: &str) -> usize {
        self.info(name).parse().unwrap_or_else(|_| panic!("INFO has no number {name}"))
    }

    /// The most memory that the process has had resident, since it started or [`Self::reset_peak`].
    pub fn peak_bytes(&self) -> usize {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid())).expect("the server is running");
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).expect("Linux reports it");
        line.trim().trim_end_matches(" kB").parse::<usize>().expect("it is a number") * 1024
    }

    /// Lowers the peak to the memory that is resident now, and returns that.
    pub fn reset_peak(&self) -> usize {
        std::fs::write(format!("/proc/{}/clear_refs", self.pid()), "5").expect("it is our child");
        self.peak_bytes()
    }

    /// Makes this a replica, and waits until it has caught up.
    #[track_caller]
    pub fn follow(&self, primary: &Self) {
        assert_eq!(self.run(&format!("REPLICAOF 127.0.0.1 {}", primary.port)), "OK");
        self.wait_for_sync(primary);
    }

    #[track_caller]
    pub fn wait_for_sync(&self, primary: &Self) {
        let (mut own, mut theirs) = (self.client(), primary.client());
        wait_until("the replica has caught up", || {
            own.info("master_link_status") == "up"
                && ["master_replid", "master_repl_offset"].iter().all(|field| own.info(field) == theirs.info(field))
        });
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let log = self.log();
            let tail: Vec<_> = log.lines().rev().take(40).collect();
            eprintln!("--- the end of the log of {} on port {}", self.program.display(), self.port);
            tail.iter().rev().for_each(|line| eprintln!("{line}"));
        }
    }
}

//! A server program, started on a core that the load generator does not use.

use std::path::PathBuf;

use anyhow::Context;
use keyfleet_testkit::Server;
use rustix::thread::{CpuSet, sched_setaffinity};

pub const SERVER_CORE: &[usize] = &[0];
pub const CLIENT_CORE: &[usize] = &[1];
pub const BOTH_CORES: &[usize] = &[0, 1];

pub struct Contender {
    /// With its version, as the server gives them.
    pub name: String,
    program: PathBuf,
}

impl Contender {
    pub fn meet(program: PathBuf) -> anyhow::Result<Self> {
        let program = program.canonicalize().with_context(|| format!("cannot find {}", program.display()))?;
        pin(CLIENT_CORE).context("the benchmark needs cores 0 and 1")?;
        let info = Server::start(&program, &[]).run("INFO server").text();
        let name = ["Keyfleet", "Valkey", "Redis"].iter().find_map(|family| {
            let prefix = format!("{}_version:", family.to_lowercase());
            Some(format!("{family} {}", info.lines().find_map(|line| line.strip_prefix(&prefix))?.trim()))
        });
        Ok(Self { name: name.with_context(|| format!("{} gives no version", program.display()))?, program })
    }

    pub fn start(&self, args: &[&str]) -> Server {
        self.start_on(SERVER_CORE, args)
    }

    pub fn start_on(&self, cores: &[usize], args: &[&str]) -> Server {
        inheriting(cores, || Server::start(&self.program, args))
    }
}

/// A process that `work` starts gets these cores.
pub fn inheriting<T>(cores: &[usize], work: impl FnOnce() -> T) -> T {
    pin(cores).expect("the cores were there at the start");
    let result = work();
    pin(CLIENT_CORE).expect("the cores were there at the start");
    result
}

fn pin(cores: &[usize]) -> rustix::io::Result<()> {
    let mut set = CpuSet::new();
    cores.iter().for_each(|&core| set.set(core));
    sched_setaffinity(None, &set)
}

pub fn thread_cpu_seconds(server: &Server, thread: u32) -> f64 {
    let text = std::fs::read_to_string(format!("/proc/{}/task/{thread}/schedstat", server.pid())).unwrap_or_default();
    text.split(' ').next().and_then(|nanos| nanos.parse::<f64>().ok()).unwrap_or(0.0) / 1e9
}

/// Of all its threads, in the kernel too.
pub fn cpu_seconds(server: &Server) -> f64 {
    let tasks = std::fs::read_dir(format!("/proc/{}/task", server.pid())).expect("the server is running");
    let threads = tasks.flatten().filter_map(|task| task.file_name().to_str()?.parse().ok());
    threads.map(|thread| thread_cpu_seconds(server, thread)).sum()
}

/// Its proportional set size: what the system has really given it.
pub fn memory_bytes(server: &Server) -> f64 {
    let text = std::fs::read_to_string(format!("/proc/{}/smaps_rollup", server.pid())).expect("the server is running");
    let kilobytes = text.lines().find_map(|line| line.strip_prefix("Pss:")?.trim_end_matches("kB").trim().parse().ok());
    kilobytes.map(|kilobytes: f64| kilobytes * 1024.0).expect("Linux gives a Pss")
}

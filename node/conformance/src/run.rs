//! Running one file of the suite, in a folder laid out as its harness expects.

use std::fs::File;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, ensure};

use crate::plan::TestFile;

const FIRST_PORT: u16 = 11_111;
const PORTS_PER_WORKER: u16 = 2000;
/// The harness gives up on a file in which no test has ended for this long.
const STALL_SECONDS: &str = "180";

pub struct Report {
    pub passed: usize,
    pub skipped: usize,
    pub failures: Vec<String>,
}

fn lay_out(root: &Path, node: &Path, suite: &Path) -> anyhow::Result<()> {
    ensure!(
        Command::new("cp").arg("-r").arg(suite.join("tests")).arg(root).status()?.success(),
        "cannot copy the suite"
    );
    std::fs::create_dir(root.join("src"))?;
    for name in ["server", "sentinel", "check-aof", "check-rdb"] {
        symlink(node, root.join(format!("src/valkey-{name}")))?;
    }
    for tool in ["cli", "benchmark"] {
        let folders = std::env::var_os("PATH").unwrap_or_default();
        let mut paths = ["valkey", "redis"]
            .into_iter()
            .flat_map(|family| std::env::split_paths(&folders).map(move |dir| dir.join(format!("{family}-{tool}"))));
        symlink(
            paths.find(|path| path.is_file()).with_context(|| format!("redis-{tool} is not on PATH"))?,
            root.join(format!("src/valkey-{tool}")),
        )?;
    }
    Ok(())
}

pub fn run(file: &TestFile, node: &Path, suite: &Path, worker: u16) -> anyhow::Result<Report> {
    let root = tempfile::tempdir()?;
    lay_out(root.path(), node, suite)?;
    let log_path = node.with_file_name(format!("conformance-{}.log", file.name.replace('/', "-")));
    let log = File::create(&log_path)?;
    let mut harness = Command::new("tclsh");
    harness.args([
        "tests/test_helper.tcl",
        "--single",
        file.name,
        "--clients",
        "1",
        "--durable",
        "--timeout",
        STALL_SECONDS,
    ]);
    harness.args(["--baseport", &(FIRST_PORT + worker * PORTS_PER_WORKER).to_string(), "--portcount", "1000"]);
    harness.args(file.skipped.iter().flat_map(|test| ["--skiptest", test]));
    harness.current_dir(root.path()).env("TERM", "dumb").stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
    let status = harness.status().context("cannot run tclsh")?;

    let output = String::from_utf8_lossy(&std::fs::read(&log_path)?).into_owned();
    let is_failure = |line: &&str| ["[err]", "[exception]", "[TIMEOUT]"].iter().any(|mark| line.starts_with(mark));
    let mut failures: Vec<String> =
        output.lines().filter(is_failure).map(|line| format!("{line} (see {})", log_path.display())).collect();
    if failures.is_empty() && !status.success() {
        failures.push(format!("the harness ended with {status} (see {})", log_path.display()));
    }
    let count = |mark| output.lines().filter(|line| line.starts_with(mark)).count();
    Ok(Report { passed: count("[ok]"), skipped: count("[skip]"), failures })
}

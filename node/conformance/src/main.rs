//! Runs the files of Valkey 8.1's Tcl suite that `suite.txt` lists, and fails if any test that is not
//! skipped there fails. The suite is not part of this repository.

mod plan;
mod run;

use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::{bail, ensure};
use plan::TestFile;
use run::Report;

const WORKERS: u16 = 3;

fn main() -> anyhow::Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [node, suite, prefixes @ ..] = &arguments[..] else {
        bail!("usage: keyfleet-conformance KEYFLEET-NODE VALKEY-SOURCE [FILE-PREFIX...]");
    };
    let (node, suite) = (std::path::absolute(node)?, PathBuf::from(suite));
    ensure!(
        suite.join("tests/test_helper.tcl").is_file(),
        "{} is not Valkey's source: set VALKEY_SOURCE",
        suite.display()
    );
    let mut files = plan::parse(include_str!("../suite.txt"))?;
    for prefix in prefixes {
        ensure!(
            files.iter().any(|file| file.name.starts_with(prefix)),
            "suite.txt lists no file that starts with {prefix}"
        );
    }
    files.retain(|file| prefixes.is_empty() || prefixes.iter().any(|prefix| file.name.starts_with(prefix)));

    let queue = Mutex::new(files.iter());
    let reports = std::thread::scope(|scope| {
        let (queue, node, suite) = (&queue, &node, &suite);
        let workers: Vec<_> =
            (0..WORKERS).map(|worker| scope.spawn(move || work(queue, node, suite, worker))).collect();
        workers
            .into_iter()
            .map(|worker| worker.join().expect("a worker does not panic"))
            .collect::<anyhow::Result<Vec<_>>>()
    })?;
    let total = |count: fn(&Report) -> usize| reports.iter().flatten().map(count).sum::<usize>();
    let (passed, skipped) = (total(|report| report.passed), total(|report| report.skipped));
    let failed = total(|report| report.failures.len());
    println!("{passed} passed, {failed} failed, {skipped} skipped");
    ensure!(failed == 0 && passed > 0, "the suite did not pass");
    Ok(())
}

fn work(
    queue: &Mutex<std::slice::Iter<'_, TestFile>>,
    node: &Path,
    suite: &Path,
    worker: u16,
) -> anyhow::Result<Vec<Report>> {
    let mut reports = Vec::new();
    let next = || queue.lock().expect("a worker does not panic").next();
    while let Some(file) = next() {
        let report = run::run(file, node, suite, worker)?;
        println!("{}: {} passed", file.name, report.passed);
        report.failures.iter().for_each(|failure| println!("    {failure}"));
        reports.push(report);
    }
    Ok(reports)
}

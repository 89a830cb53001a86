//! Replays one seed with every node's log, or runs many.

#![expect(clippy::disallowed_methods, reason = "this is the real program around the simulation")]

use std::io::Write;
use std::ops::Range;
use std::process::{Command, ExitCode, Stdio};
use std::sync::Mutex;
use std::time::Instant;

use keyfleet_simulation::{Tally, simulate};

const USAGE: &str = "\
Usage: keyfleet-simulation SEED          plays one seed, and prints the log of every host
       keyfleet-simulation FIRST..END    plays those seeds on every core, and prints the failures";

/// Each start of a node leaks its command table, so a child process plays only so many seeds.
const MAX_SEEDS_PER_CHILD: u64 = 50;

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let has_passed = match &arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["--child", seeds] => parse_range(seeds).map(play_as_child),
        [seeds] => seeds.parse().ok().map(replay).or_else(|| parse_range(seeds).map(run_campaign)),
        _ => None,
    };
    if has_passed.is_none() {
        eprintln!("{USAGE}");
    }
    if has_passed == Some(true) { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn parse_range(text: &str) -> Option<Range<u64>> {
    let (first, end) = text.split_once("..")?;
    Some(first.parse().ok()?..end.parse().ok()?)
}

fn replay(seed: u64) -> bool {
    let run = simulate(seed);
    let log: String = run.log.iter().map(|line| format!("{line}\n")).collect();
    let verdict =
        run.outcome.as_ref().map_or_else(|problem| format!("seed {seed} failed: {problem}\n"), Tally::to_string);
    // The reader may be `head`.
    _ = write!(std::io::stdout(), "{log}trace {:016x}\n{verdict}", run.trace_hash);
    run.outcome.is_ok()
}

/// Prints a line for each seed, and then the tally.
fn play_as_child(seeds: Range<u64>) -> bool {
    let mut total = Tally::default();
    for seed in seeds {
        let run = simulate(seed);
        total.add("simulated seconds", run.duration.as_secs());
        match run.outcome {
            Ok(tally) => {
                println!("seed {seed} passed");
                total.merge(&tally);
            }
            Err(problem) => println!("seed {seed} failed: {}", problem.replace('\n', " ")),
        }
    }
    print!("{total}");
    true
}

#[derive(Default)]
struct Campaign {
    next_seed: u64,
    failures: u64,
    tally: Tally,
}

fn run_campaign(seeds: Range<u64>) -> bool {
    let started = Instant::now();
    let campaign = Mutex::new(Campaign { next_seed: seeds.start, ..Campaign::default() });
    let workers = std::thread::available_parallelism().map_or(1, usize::from) as u64;
    let batch_size = (seeds.clone().count() as u64).div_ceil(workers).min(MAX_SEEDS_PER_CHILD);
    let next_batch = || {
        let mut campaign = campaign.lock().expect("no worker panics");
        let first = campaign.next_seed;
        campaign.next_seed = seeds.end.min(first + batch_size);
        Some(first..campaign.next_seed).filter(|batch| !batch.is_empty())
    };
    std::thread::scope(|scope| {
        for _ in 0..workers {
            scope.spawn(|| {
                while let Some(mut batch) = next_batch() {
                    while !batch.is_empty() {
                        let output = run_child(&batch);
                        campaign.lock().expect("no worker panics").read(&output, &mut batch);
                    }
                }
            });
        }
    });
    let Campaign { failures, tally, .. } = campaign.into_inner().expect("no worker panics");
    print!("{tally}");
    println!("{failures} of {} seeds failed, in {:.0?}", seeds.count(), started.elapsed());
    failures == 0
}

fn run_child(batch: &Range<u64>) -> String {
    let mut child = Command::new(std::env::current_exe().expect("the program has a path"));
    child.args(["--child", &format!("{batch:?}")]).stderr(Stdio::inherit());
    String::from_utf8_lossy(&child.output().expect("the program can start itself").stdout).into_owned()
}

impl Campaign {
    /// Takes the seeds that the child has played out of `batch`, and the one at which it died, if it did.
    fn read(&mut self, output: &str, batch: &mut Range<u64>) {
        for line in output.lines() {
            match line.trim_start().split_once(' ') {
                Some(("seed", rest)) => {
                    batch.start += 1;
                    if !rest.ends_with(" passed") {
                        self.fail(line);
                    }
                }
                Some((count, name)) => self.tally.add(name, count.parse().unwrap_or(0)),
                None => {}
            }
        }
        if let Some(seed) = batch.next() {
            self.fail(&format!("seed {seed} failed: the simulation itself has crashed"));
        }
    }

    fn fail(&mut self, line: &str) {
        println!("{line}");
        self.failures += 1;
    }
}

//! Runs every example, feeds it keys, and keeps its answers.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{env, mem, thread};

use crate::deployment::Deployment;
use crate::eventually;

const JAVA: &str = "java -XX:TieredStopAtLevel=1 -XX:+UseSerialGC -cp java/target/classes:java/target/dependency/*";
/// Each one's name, and its command in two parts.
const PROGRAMS: [(&str, &str, &str); 7] = [
    ("jedis", JAVA, "example.JedisExample"),
    ("jedis-pool", JAVA, "example.JedisPoolExample"),
    ("lettuce", JAVA, "example.LettuceExample"),
    ("spring", JAVA, "example.SpringExample"),
    ("redis-py", "redis-py/target/bin/python", "redis-py/example.py"),
    ("ioredis", "node", "ioredis/target/example.js"),
    ("go-redis", "go-redis/target/example", ""),
];

/// So many good answers in a row reach every shard.
const STREAK: usize = 40;
const PAUSE: Duration = Duration::from_millis(25);

#[derive(Clone, Copy, PartialEq)]
pub enum Promise {
    /// Every client works again, and has all that was written before.
    Recovery,
    /// Also, no write that was acknowledged meanwhile is lost.
    NoLoss,
    /// Also, no program sees an error.
    NoError,
}

#[derive(Default)]
struct Answers {
    stored: Vec<String>,
    errors: Vec<String>,
    streak: usize,
}

struct Example {
    name: &'static str,
    process: Child,
    log: PathBuf,
    answers: Arc<Mutex<Answers>>,
}

pub struct Examples {
    running: Vec<Example>,
    /// The keys that must never be lost.
    owed: Vec<String>,
}

impl Examples {
    /// `CLIENTS` may name those to run.
    pub fn start(nodes: &Deployment) -> Self {
        let chosen = env::var("CLIENTS").unwrap_or_default();
        let programs = PROGRAMS.iter().filter(|it| chosen.is_empty() || chosen.split(' ').any(|name| name == it.0));
        let running = programs.map(|(name, first, last)| Example::start(name, &format!("{first} {last}"), nodes));
        let mut examples = Self { running: running.collect(), owed: Vec::new() };
        assert!(!examples.running.is_empty(), "CLIENTS takes some of {:?}", PROGRAMS.map(|it| it.0));
        examples.check("the start", nodes, Promise::NoError);
        examples
    }

    pub fn await_progress(&self, event: &str) {
        self.running.iter().for_each(|example| example.answers.lock().unwrap().streak = 0);
        for Example { name, answers, log, .. } in &self.running {
            let works = || answers.lock().unwrap().streak >= STREAK;
            // The thread that feeds a program holds its answers until the program exits.
            if !(eventually(|| works() || Arc::strong_count(answers) == 1) && works()) {
                let (log, last) = (fs::read_to_string(log).unwrap(), answers.lock().unwrap().errors.pop());
                panic!("{name} does not work after {event}. Its last error: {last:?}\n{log}");
            }
        }
    }

    /// Judges the answers since the last check.
    pub fn check(&mut self, event: &str, nodes: &Deployment, promise: Promise) {
        self.await_progress(event);
        println!("{}: {event}", nodes.mode);
        for Example { name, answers, .. } in &self.running {
            let Answers { stored, errors, .. } = mem::take(&mut *answers.lock().unwrap());
            let kinds: BTreeSet<_> = errors.iter().collect();
            assert!(promise != Promise::NoError || kinds.is_empty(), "{name}, during {event}: {kinds:#?}");
            if !errors.is_empty() {
                let kinds: Vec<_> = kinds.iter().take(3).map(|it| it.chars().take(160).collect::<String>()).collect();
                println!("    {name}: {} of {} failed: {kinds:?}", errors.len(), errors.len() + stored.len());
            }
            // Of those written around a fault, only the last are sure to have reached the new primary.
            let first_owed = if promise == Promise::Recovery { stored.len().saturating_sub(STREAK) } else { 0 };
            self.owed.extend_from_slice(&stored[first_owed..]);
        }
        assert_eq!(nodes.missing(&self.owed), [""; 0], "keys are missing after {event}");
    }
}

impl Example {
    fn start(name: &'static str, line: &str, nodes: &Deployment) -> Self {
        let (words, log): (Vec<_>, _) = (line.split_whitespace().collect(), nodes.path(&format!("{name}.errors")));
        // Cargo runs tests in the package's folder.
        let folder = fs::canonicalize("clients").unwrap();
        let mut command = Command::new(if words[0].contains('/') { folder.join(words[0]) } else { words[0].into() });
        command.args(&words[1..]).current_dir(folder).env("REDIS_MODE", nodes.mode).env("REDIS_HOST", "127.0.0.1");
        command.env("REDIS_PORT", nodes.port().to_string()).env("REDIS_PASSWORD", nodes.password());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(File::create(&log).unwrap());
        let mut process = command.spawn().unwrap_or_else(|error| panic!("cannot run {line}: {error}"));

        let (mut input, output) = (process.stdin.take().unwrap(), process.stdout.take().unwrap());
        let answers = Arc::<Mutex<Answers>>::default();
        let (kept, mut lines) = (answers.clone(), BufReader::new(output).lines());
        thread::spawn(move || {
            for key in (0..).map(|number: u64| format!("{name}:{number}")) {
                let (Ok(()), Some(Ok(answer))) = (writeln!(input, "{key}"), lines.next()) else { return };
                kept.lock().unwrap().note(key, answer);
                thread::sleep(PAUSE);
            }
        });
        Self { name, process, log, answers }
    }
}

impl Answers {
    fn note(&mut self, key: String, answer: String) {
        if answer == key {
            self.streak += 1;
            self.stored.push(key);
        } else {
            self.streak = 0;
            self.errors.push(answer);
        }
    }
}

impl Drop for Example {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

//! A client in a pod that keeps writing, and in the end checks what it was told had been written.

use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Instant;

use crate::cluster::Cluster;

pub struct Load {
    writer: Child,
    output: Lines<BufReader<ChildStdout>>,
    began: Instant,
}

impl Cluster {
    /// For a planned change, which may lose no acknowledged write.
    pub fn load(&self) -> Load {
        self.start_load("load", "cache")
    }

    /// For a fault, which may lose no write that a replica has confirmed.
    pub fn confirmed_load(&self) -> Load {
        self.start_load("confirm", "cache")
    }

    /// Returns once it is writing. `verb` and `host` are the client's.
    pub fn start_load(&self, verb: &str, host: &str) -> Load {
        static RUNS: AtomicU32 = AtomicU32::new(0);
        let prefix = format!("load{}", RUNS.fetch_add(1, Ordering::Relaxed));
        let mut command = Command::new("kubectl");
        command.args([
            "-n",
            &self.namespace,
            "exec",
            "-i",
            "client",
            "--",
            "/client",
            verb,
            host,
            &self.password(),
            &prefix,
        ]);
        let mut writer = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut output = BufReader::new(writer.stdout.take().unwrap()).lines();
        output.next().expect("no write was acknowledged").unwrap();
        Load { writer, output, began: Instant::now() }
    }
}

impl Load {
    /// Ends the load, and prints its figures.
    #[track_caller]
    pub fn check(mut self, what: &str) {
        let took = self.began.elapsed();
        drop(self.writer.stdin.take());
        let line = self.output.next().expect("the client gave up").unwrap();
        let [lost, written, longest_ms] = line.split(' ').collect::<Vec<_>>()[..] else { panic!("it printed {line}") };
        eprintln!("{what}: {took:.1?}; {lost} of {written} writes lost; the longest took {longest_ms} ms");
        assert_eq!(lost, "0", "writes were lost");
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        let _ = self.writer.kill().and_then(|()| self.writer.wait());
    }
}

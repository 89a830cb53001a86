//! Runs kubectl.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use serde::de::DeserializeOwned;

/// For a tunnel to open, and for a node to answer.
pub const DEADLINE: Duration = Duration::from_secs(15);

/// Runs kubectl until its input closes, which also happens if this program is killed.
const TIED_TO_INPUT: &str = r#"exec 3<&0; (read -r _ <&3; kill $$) >/dev/null 2>&1 & exec kubectl "$@" </dev/null"#;

#[derive(Clone, Default)]
pub struct Kubectl {
    flags: Vec<String>,
}

impl Kubectl {
    pub fn new(flags: Vec<String>) -> Self {
        Self { flags }
    }

    pub fn within(&self, namespace: &str) -> Self {
        Self { flags: [self.flags.clone(), vec![format!("--namespace={namespace}")]].concat() }
    }

    pub fn run(&self, arguments: &[&str], input: &str) -> Result<String> {
        let mut command = Command::new("kubectl");
        command.args(&self.flags).args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().context("cannot run kubectl; put it on PATH")?;
        // If kubectl has failed before it read this, its own message says why.
        _ = child.stdin.take().map(|mut stdin| stdin.write_all(input.as_bytes()));
        let output = child.wait_with_output()?;
        if !output.status.success() {
            bail!(complaint(&output.stderr));
        }
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    pub fn json<T: DeserializeOwned>(&self, arguments: &[&str], input: &str) -> Result<T> {
        let printed = self.run(&[arguments, &["--output=json"]].concat(), input)?;
        serde_json::from_str(&printed).with_context(|| format!("cannot read what `kubectl {}` printed", arguments[0]))
    }

    /// Forwards a free port of the loopback address to a port of a pod.
    pub fn tunnel(&self, pod: &str, port: u16) -> Result<Tunnel> {
        let mut command = Command::new("sh");
        command.args(["-c", TIED_TO_INPUT, "sh"]).args(&self.flags);
        command.args(["port-forward", "--address=127.0.0.1", &format!("pod/{pod}"), &format!(":{port}")]);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut tunnel = Tunnel { process: command.spawn().context("cannot run sh")?, port: 0 };
        let output = tunnel.process.stdout.take().expect("it is piped");
        let mut errors = tunnel.process.stderr.take().expect("it is piped");

        let (announce, announced) = mpsc::channel();
        thread::spawn(move || {
            // It prints a line for each connection, and would block if nobody read them.
            for line in BufReader::new(output).lines().map_while(Result::ok) {
                let port = line.strip_prefix("Forwarding from 127.0.0.1:").and_then(|rest| rest.split(' ').next());
                _ = port.and_then(|port| port.parse().ok()).map(|port| announce.send(Ok(port)));
            }
            let mut printed = Vec::new();
            _ = errors.read_to_end(&mut printed);
            _ = announce.send(Err(anyhow!(complaint(&printed))));
        });
        let opened = announced.recv_timeout(DEADLINE).unwrap_or_else(|_| Err(anyhow!("its host does not answer")));
        tunnel.port = opened.with_context(|| format!("cannot forward a port to {pod}"))?;
        Ok(tunnel)
    }
}

/// kubectl ends with its message, after any lines of its log.
fn complaint(errors: &[u8]) -> String {
    let errors = String::from_utf8_lossy(errors);
    let is_log = |line: &&str| line.contains(".go:") && line.starts_with(['E', 'I', 'W']);
    let message = errors.lines().filter(|line| !is_log(line)).collect::<Vec<_>>().join("\n");
    message.trim().trim_start_matches("error: ").to_owned()
}

pub struct Tunnel {
    process: Child,
    port: u16,
}

impl Tunnel {
    pub fn connect(&self) -> std::io::Result<TcpStream> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port))?;
        stream.set_read_timeout(Some(DEADLINE))?;
        stream.set_nodelay(true)?;
        Ok(stream)
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        // This closes its input first.
        _ = self.process.wait();
    }
}

//! A server of the S3 protocol, which checks signatures: `rclone serve s3`.

use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use crate::{Port, program, skip, wait_until};

const KEY_ID: &str = "keyfleet-test-id";
const SECRET_KEY: &str = "keyfleet-test-secret";

/// It has the bucket `backups`, and is killed when it is dropped.
pub struct S3 {
    endpoint: String,
    process: Child,
    dir: tempfile::TempDir,
    _port: Port,
}

impl S3 {
    /// None, with a note that the test is skipped, without rclone 1.65 or later.
    pub fn start(host: &str) -> Option<Self> {
        let rclone = program("rclone")?;
        let help = Command::new(&rclone).args(["serve", "s3", "--help"]).output().expect("rclone runs");
        if !String::from_utf8_lossy(&help.stdout).contains("--auth-key") {
            skip("rclone", "this rclone cannot serve S3");
            return None;
        }
        let (port, dir) = (Port::claim(), tempfile::tempdir().expect("a temporary folder"));
        std::fs::create_dir(dir.path().join("backups")).expect("a folder");
        let (address, keys) = (format!("{host}:{}", port.number), format!("{KEY_ID},{SECRET_KEY}"));
        let mut command = Command::new(rclone);
        // Its folder cache stays on. With `--dir-cache-time 0` its clean-up timer spins, and deadlocks with uploads.
        command.args(["serve", "s3", "--config", "", "--addr", &address, "--auth-key", &keys]);
        let process = command.arg(dir.path()).stdin(Stdio::null()).stderr(Stdio::null()).spawn().expect("rclone runs");
        let server = Self { endpoint: format!("http://{address}"), process, dir, _port: port };
        wait_until("the S3 server listens", || TcpStream::connect(&address).is_ok());
        Some(server)
    }

    /// The keys of a Secret that opens it.
    pub fn secret(&self) -> [(&str, &str); 3] {
        [("AWS_ACCESS_KEY_ID", KEY_ID), ("AWS_SECRET_ACCESS_KEY", SECRET_KEY), ("AWS_ENDPOINT_URL", &self.endpoint)]
    }

    /// The file or folder behind an `s3://` URL. Only read it, since the server would not notice a change.
    pub fn path(&self, url: &str) -> PathBuf {
        self.dir.path().join(url.trim_start_matches("s3://"))
    }
}

impl Drop for S3 {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

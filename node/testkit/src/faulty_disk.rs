//! A disk on which writes stall, or an fsync of the AOF fails, when a test says so.

use std::path::PathBuf;
use std::process::Command;

use crate::Server;

const LIBRARY_SOURCE: &str = include_str!("../examples/disk_faults.rs");

/// The orders for one server, which are files in its folder.
pub struct FaultyDisk(PathBuf);

impl FaultyDisk {
    /// It counts from the server's next start.
    pub fn install(server: &mut Server) -> Self {
        let source = server.path("disk_faults.rs");
        let library = server.path("disk_faults.so");
        std::fs::write(&source, LIBRARY_SOURCE).expect("the folder is writable");
        let mut rustc = Command::new("rustc");
        rustc.args(["--edition", "2024", "--crate-type", "cdylib", "-o"]).args([&library, &source]);
        assert!(rustc.status().expect("rustc is on PATH").success());
        server.env.push(("LD_PRELOAD", library));
        server.env.push(("KEYFLEET_DISK_FAULTS", server.dir().into()));
        Self(server.dir().into())
    }

    /// Stalls the writes to files whose path has `name` in it.
    pub fn stall_writes(&self, name: &str) {
        std::fs::write(self.0.join("stall-writes"), name).expect("the folder is writable");
    }

    pub fn resume_writes(&self) {
        std::fs::remove_file(self.0.join("stall-writes")).expect("writes were stalled");
    }

    pub fn fail_next_sync(&self) {
        std::fs::write(self.0.join("fail-sync"), "").expect("the folder is writable");
    }
}

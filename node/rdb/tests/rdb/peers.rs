//! Files that pass through real servers.
//!
//! `KEYFLEET_PEERS` lists server programs, separated by colons; the default is `redis-server`.
//! `KEYFLEET_RDB_SAMPLES` names a folder of RDB files from elsewhere; the default is `../shared/rdb-samples`.

use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use std::{env, fs};

use keyfleet_client::{Connection, Limits as ReplyLimits};
use keyfleet_rdb::{Record, Version, WriteOptions, Writer};
use keyfleet_testkit::{peers, shared_folder, skip};
use tempfile::TempDir;

use crate::values::{assert_same, entries, read, read_records, write};

struct Peer {
    process: Child,
    folder: TempDir,
}

impl Peer {
    /// `None` when the server refuses the file.
    fn load(program: &Path, file: &[u8]) -> Option<Self> {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("dump.rdb"), file).unwrap();
        let arguments =
            "--port 0 --logfile log --unixsocket socket --enable-debug-command yes --sanitize-dump-payload yes";
        let mut command = Command::new(program);
        command.args(arguments.split(' ')).current_dir(&folder).stdout(Stdio::null());
        let mut peer = Self { process: command.spawn().unwrap(), folder };
        while peer.call("PING").is_none_or(|reply| reply != b"+PONG\r\n") {
            if peer.process.try_wait().unwrap().is_some() {
                println!("{}", fs::read_to_string(peer.folder.path().join("log")).unwrap_or_default());
                return None;
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        Some(peer)
    }

    fn call(&self, command: &str) -> Option<Vec<u8>> {
        let socket = UnixStream::connect(self.folder.path().join("socket")).ok()?;
        let words: Vec<_> = command.split(' ').collect();
        let reply = Connection::new(socket, ReplyLimits::DEFAULT).call(&words).ok()?;
        Some(reply.into_bytes())
    }

    fn save(&self) -> Vec<u8> {
        assert_eq!(self.call("SAVE").unwrap(), b"+OK\r\n");
        fs::read(self.folder.path().join("dump.rdb")).unwrap()
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

#[test]
fn a_real_server_loads_our_files_and_saves_the_same_data_in_its_own_encodings() {
    for program in peers() {
        for version in [Version::V10, Version::V11, Version::V12] {
            let options = WriteOptions { version, ..Default::default() };
            if version > Version::V10 && Peer::load(&program, &write(&[], options)).is_none() {
                eprintln!("{program:?} does not read {version:?}");
                continue;
            }
            let entries = entries(7, 120, 300, version);
            let peer = Peer::load(&program, &write(&entries, options)).expect("the file loads");
            assert_same(read(&peer.save()).unwrap(), &entries);
        }
    }
}

#[test]
fn a_real_server_loads_strings_that_were_compressed_in_windows() {
    let entries = crate::large::long_strings();
    for program in peers() {
        let peer = Peer::load(&program, &write(&entries, WriteOptions::default())).expect("the file loads");
        crate::large::assert_same_bytes(&read(&peer.save()).unwrap(), &entries);
    }
}

fn rewritten(records: &[Record]) -> Vec<u8> {
    let needed = |record: &Record| match record {
        Record::Entry(entry) => Version::needed_for(entry.value.as_value()),
        _ => Version::V10,
    };
    let version = records.iter().map(needed).max().unwrap_or(Version::V10);
    let mut writer = Writer::new(Vec::new(), WriteOptions { version, ..Default::default() });
    for record in records {
        match record {
            Record::SelectDb(db) => writer.select_db(*db as usize),
            Record::Entry(entry) => {
                writer.entry(&entry.key, entry.value.as_value(), entry.expires_at_ms, entry.usage).unwrap()
            }
            _ => {}
        }
    }
    writer.finish().unwrap()
}

#[test]
fn every_sample_file_loads_to_what_a_real_server_loads() {
    let named = env::var_os("KEYFLEET_RDB_SAMPLES").map(PathBuf::from);
    let Some(folder) = named.or_else(|| shared_folder("rdb-samples")) else { return };
    let peers = peers();
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    for path in paths.filter(|path| path.extension().is_some_and(|extension| extension == "rdb")) {
        let original = fs::read(&path).unwrap();
        let ours = rewritten(&read_records(&original).unwrap_or_else(|error| panic!("{path:?}: {error}")));
        let digest = |program: &Path, file: &[u8]| Peer::load(program, file)?.call("DEBUG DIGEST");
        match peers.iter().find_map(|program| Some((digest(program, &original)?, digest(program, &ours)?))) {
            Some((expected, found)) => assert_eq!(found, expected, "{path:?}"),
            None => skip("newer-peer", &format!("{path:?} loads, but no peer reads both it and our copy")),
        }
    }
}

//! Runs each service's command line as a process, with a folder for its volume. The host's network is
//! what the services use too, so only the container is left out.

use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::{env, fs};

use redis::Commands;
use serde_json::Value;

use crate::read;

/// The first three digits of each port in the file.
const PORTS: &str = "700";

struct Running(Vec<Child>);

impl Drop for Running {
    fn drop(&mut self) {
        // As `docker compose down` does.
        _ = Command::new("kill").args(self.0.iter().map(|process| process.id().to_string())).status();
        self.0.iter_mut().for_each(|process| _ = process.wait());
    }
}

fn start(name: &str, service: &Value, volumes: &Path, ports: &str) -> Child {
    let line = [&service["entrypoint"], &service["command"]].map(|it| it.as_str().unwrap()).join(" ");
    let words: Vec<_> = line.split(' ').map(|word| word.replace(PORTS, ports)).collect();
    assert_eq!((&*words[0], &service["network_mode"]), ("/usr/local/bin/keyfleet-node", &"host".into()));
    fs::create_dir_all(volumes.join(name)).unwrap();
    // This test is in the folder `deps`, below the programs.
    let mut command = Command::new(env::current_exe().unwrap().ancestors().nth(2).unwrap().join("keyfleet-node"));
    let log = if name == "create" { Stdio::inherit() } else { Stdio::null() };
    command.args(&words[1..]).current_dir(volumes.join(name)).stdout(log).spawn().unwrap()
}

fn up(volumes: &Path, ports: &str) -> Running {
    let services = read("deploy/compose.yaml").remove(0)["services"].take();
    let nodes = services.as_object().unwrap().iter().filter(|(name, _)| *name != "create");
    let running = Running(nodes.map(|(name, service)| start(name, service, volumes, ports)).collect());
    assert!(start("create", &services["create"], volumes, ports).wait().unwrap().success());
    running
}

#[test]
#[ignore = "needs keyfleet-node"]
fn the_compose_file_makes_a_cluster_that_has_its_keys_after_down_and_up() {
    let is_free = |port: u16| [port, port + 10_000].iter().all(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok());
    let ports = (900..1000).find(|tens| (1..=6).all(|last| is_free(tens * 10 + last))).unwrap().to_string();
    let volumes = tempfile::tempdir().unwrap();
    let client = redis::cluster::ClusterClient::new([format!("redis://127.0.0.1:{ports}1")]).unwrap();

    let running = up(volumes.path(), &ports);
    let mut connection = client.get_connection().unwrap();
    (0..100).for_each(|key| connection.set(key, key).unwrap());
    drop(running);

    let _running = up(volumes.path(), &ports);
    let mut connection = client.get_connection().unwrap();
    (0..100).for_each(|key| assert_eq!(connection.get(key), Ok(key)));
}

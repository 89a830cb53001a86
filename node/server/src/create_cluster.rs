//! `create-cluster`: joins new nodes into a cluster, where there is neither an operator nor redis-cli.
//!
//! Each step is skipped if it has been done, so it can run at every start and after an interruption.

use std::ffi::OsString;
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use keyfleet_client::{Connection, Error, Frame, Limits, SLOT_COUNT, connect_tcp};

const USAGE: &str = "Usage: keyfleet-node create-cluster [--replicas COUNT] HOST:PORT ...";
const SLOTS: usize = SLOT_COUNT as usize;
/// For nodes to start, and to agree.
const PATIENCE: Duration = Duration::from_secs(60);
const REPLY_DEADLINE: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: usize = 16 << 20;

pub fn run(arguments: &[OsString]) -> Result<()> {
    let words: Vec<_> = arguments.iter().map(|word| word.to_str()).collect::<Option<_>>().context(USAGE)?;
    let (replicas, addresses) = match &words[..] {
        ["--replicas", count, rest @ ..] => (usize::from(count.parse::<u8>().ok().context(USAGE)?), rest),
        all => (0, all),
    };
    let has_port = |word: &&str| word.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    ensure!(!addresses.is_empty() && addresses.iter().all(has_port), USAGE);
    let (count, shards) = (addresses.len(), addresses.len() / (replicas + 1));
    ensure!(count.is_multiple_of(replicas + 1), "{count} nodes do not make shards of {} each", replicas + 1);

    let mut nodes = addresses.iter().map(|address| Member::reach(address)).collect::<Result<Vec<_>>>()?;
    let ids: Vec<_> = nodes.iter().map(|node| node.view.id.clone()).collect();
    if let Some(twice) = (0..count).find(|&at| ids[..at].contains(&ids[at])) {
        bail!("{} is given twice", addresses[twice]);
    }
    let knows_all = |view: &View| ids.iter().all(|id| view.known.contains(id));
    if !nodes.iter().all(|node| knows_all(&node.view)) || count == 1 {
        if let Some(node) = nodes.iter().find(|node| node.view.known.iter().any(|id| !ids.contains(id))) {
            bail!("{} is in a cluster with nodes that are not given; nothing was changed", node.address);
        }
        share_slots(&mut nodes, shards)?;
        let (first, others) = nodes.split_first_mut().expect("there is an address");
        for other in others {
            let (ip, port) = (other.address.ip().to_string(), other.address.port().to_string());
            first.ask(&["CLUSTER", "MEET", &ip, &port, &other.view.bus_port])?;
        }
    }
    for (at, node) in nodes.iter_mut().enumerate() {
        node.wait_until("it knows every node", |node| Ok(knows_all(node.look()?)))?;
        if at >= shards && node.view.is_primary && node.view.slots.is_empty() {
            node.ask(&["CLUSTER", "REPLICATE", &ids[at % shards]])?;
        }
    }
    for node in &mut nodes {
        node.wait_until("it serves", |node| Ok(node.ask(&["CLUSTER", "INFO"])?.contains("cluster_state:ok")))?;
    }
    println!("The cluster of {count} nodes is ready");
    Ok(())
}

/// The first nodes lead. All have their slots before any two meet.
fn share_slots(nodes: &mut [Member], shards: usize) -> Result<()> {
    let share = |at: usize| (at < shards).then(|| (at * SLOTS / shards, (at + 1) * SLOTS / shards - 1));
    for (at, node) in nodes.iter().enumerate() {
        let expected = share(at).map(|(first, last)| format!("{first}-{last}")).unwrap_or_default();
        let View { slots, .. } = &node.view;
        ensure!(slots.is_empty() || *slots == expected, "{} has slots {slots}; nothing was changed", node.address);
    }
    for (at, node) in nodes.iter_mut().enumerate().filter(|(_, node)| node.view.slots.is_empty()) {
        if let Some((first, last)) = share(at) {
            node.ask(&["CLUSTER", "ADDSLOTSRANGE", &first.to_string(), &last.to_string()])?;
        }
    }
    Ok(())
}

/// From CLUSTER NODES.
#[derive(Default)]
struct View {
    id: String,
    bus_port: String,
    is_primary: bool,
    slots: String,
    known: Vec<String>,
}

struct Member {
    address: SocketAddr,
    connection: Connection<TcpStream>,
    view: View,
}

impl Member {
    fn reach(name: &str) -> Result<Self> {
        let start = Instant::now();
        let stream = loop {
            match connect_tcp(name, REPLY_DEADLINE) {
                Ok(stream) => break stream,
                Err(_) => ensure!(start.elapsed() < PATIENCE, "cannot connect to {name}; is its node running?"),
            }
            std::thread::sleep(Duration::from_millis(100));
        };
        stream.set_read_timeout(Some(REPLY_DEADLINE))?;
        let address = stream.peer_addr()?;
        let connection = Connection::new(stream, Limits::of_size(MAX_REPLY_BYTES));
        let mut node = Self { address, connection, view: View::default() };
        if let Ok(password) = std::env::var("REDISCLI_AUTH") {
            node.ask(&["AUTH", &password])?;
        }
        node.wait_until("it has loaded its data", |node| Ok(node.ask(&["INFO"])?.contains("\nloading:0")))?;
        node.look()?;
        Ok(node)
    }

    fn look(&mut self) -> Result<&View> {
        let (lines, mut view) = (self.ask(&["CLUSTER", "NODES"])?, View::default());
        for fields in lines.lines().map(|line| line.split(' ').collect::<Vec<_>>()) {
            let [id, address, flags, _, _, _, _, _, slots @ ..] = &fields[..] else { continue };
            view.known.extend((!flags.contains("handshake")).then(|| id.to_string()));
            if flags.contains("myself") {
                let bus_port = address.split(['@', ',']).nth(1).unwrap_or_default().to_owned();
                let is_primary = flags.contains("master");
                view = View { id: id.to_string(), bus_port, is_primary, slots: slots.join(" "), ..view };
            }
        }
        self.view = view;
        Ok(&self.view)
    }

    fn wait_until(&mut self, what: &str, holds: impl Fn(&mut Self) -> Result<bool>) -> Result<()> {
        let start = Instant::now();
        while !holds(self)? {
            ensure!(start.elapsed() < PATIENCE, "gave up waiting for {} until {what}; see its log", self.address);
            std::thread::sleep(Duration::from_millis(50));
        }
        Ok(())
    }

    fn ask(&mut self, command: &[&str]) -> Result<String> {
        let address = self.address;
        let not_a_node = || anyhow!("{address} does not answer as a node would");
        self.connection.send(command).with_context(|| format!("cannot write to {address}"))?;
        let reply = self.connection.receive().map_err(|error| match error {
            Error::Io(cause) => anyhow!(cause).context(format!("{address} does not answer")),
            Error::Closed => anyhow!("{address} has closed the connection"),
            Error::Decode(_) => not_a_node(),
        })?;
        match reply.frame() {
            Frame::Status(_) | Frame::Bulk(_) => Ok(reply.text()),
            Frame::Error(text) if text.starts_with(b"NOAUTH") => {
                bail!("{address} wants a password; put it in REDISCLI_AUTH")
            }
            Frame::Error(_) => bail!("{address} replied: {}", reply.text()),
            _ => Err(not_a_node()),
        }
    }
}

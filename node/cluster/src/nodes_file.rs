//! nodes.conf, as Redis 3 to 8 and Valkey write it. A line for each node, then the epochs:
//!
//! ```text
//! ID IP:PORT@BUS,HOSTNAME,tls-port=N,shard-id=ID FLAGS PRIMARY|- PING PONG EPOCH LINK SLOTS...
//! vars currentEpoch N lastVoteEpoch N
//! ```
//!
//! A slot is `N`, `N-M`, `[N->-ID]` while migrating or `[N-<-ID]` while importing. During an atomic
//! move there is one more variable, `inTransit N-M,N`, which other servers skip.

use std::str::FromStr;

use crate::node::{Address, Liveness, Node, Role, is_valid_hostname, is_valid_human_name};
use crate::report::{Audience, node_line};
use crate::{Millis, NodeId, SLOT_COUNT, Slot, SlotSet, Topology};

/// How far above the client port the bus is when nothing says otherwise.
pub const BUS_PORT_OFFSET: u16 = 10_000;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum NodesFileError {
    #[error("line {line}: {problem}")]
    Line { line: usize, problem: String },
    #[error("no node is flagged as myself")]
    NoMyself,
}

pub(crate) fn write(topology: &Topology, is_connected: impl Fn(NodeId) -> bool) -> String {
    let lines = topology.nodes().map(|node| node_line(node, topology, is_connected(node.id), Audience::File));
    let Topology { current_epoch, last_vote_epoch, .. } = topology;
    let mut vars = format!("vars currentEpoch {current_epoch} lastVoteEpoch {last_vote_epoch}");
    if !topology.in_transit.is_empty() {
        vars = format!("{vars} inTransit {}", topology.in_transit.to_string().replace(' ', ","));
    }
    lines.chain([vars]).map(|line| line + "\n").collect()
}

pub(crate) fn read(now: Millis, text: &str, tls: bool) -> Result<Topology, NodesFileError> {
    let lines = || (1..).zip(text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>()));
    let at = |line| move |problem| NodesFileError::Line { line, problem };
    let has_flag = |words: &[&str], flag| words.get(2).is_some_and(|flags| flags.split(',').any(|word| word == flag));
    let (line, words) = lines().find(|(_, words)| has_flag(words, "myself")).ok_or(NodesFileError::NoMyself)?;
    let mut topology = Topology::alone(read_node(now, &words, tls).map_err(at(line))?);
    topology.myself.liveness = Liveness::Up;
    read_open_moves(&words[8..], &mut topology).map_err(at(line))?;

    for (line, words) in lines().filter(|(other, _)| *other != line) {
        let outcome = match words.as_slice() {
            [] => Ok(()),
            ["vars", pairs @ ..] => read_vars(pairs, &mut topology),
            _ if has_flag(&words, "handshake") => Ok(()),
            _ if has_flag(&words, "myself") => Err("a second node is flagged as myself".into()),
            _ => read_node(now, &words, tls).and_then(|node| add_peer(node, &mut topology)),
        };
        outcome.map_err(at(line))?;
    }

    let roles: Vec<_> = topology.nodes().map(|node| (node.id, node.role)).collect();
    roles.into_iter().for_each(|(id, role)| topology.set_role(id, role));
    let greatest = topology.nodes().map(|node| node.config_epoch).max().unwrap_or(0);
    topology.current_epoch = topology.current_epoch.max(greatest);
    Ok(topology)
}

fn add_peer(mut node: Node, topology: &mut Topology) -> Result<(), String> {
    if topology.get(node.id).is_some() {
        return Err(format!("node {} is listed twice", node.id));
    }
    for owner in topology.voters() {
        node.slots = node.slots.difference(&owner.slots);
    }
    topology.add(node);
    Ok(())
}

fn read_vars(pairs: &[&str], topology: &mut Topology) -> Result<(), String> {
    for pair in pairs.chunks(2) {
        match *pair {
            ["currentEpoch", value] => topology.current_epoch = number(value, "epoch")?,
            ["lastVoteEpoch", value] => topology.last_vote_epoch = number(value, "epoch")?,
            ["inTransit", runs] => topology.in_transit = read_slots(runs.split(','))?,
            [_, _] => {}
            _ => return Err("a variable has no value".into()),
        }
    }
    Ok(())
}

fn read_node(now: Millis, words: &[&str], tls: bool) -> Result<Node, String> {
    let [id, endpoint, flags, primary, _ping, _pong, epoch, _link, slots @ ..] = words else {
        return Err(format!("a node needs 8 fields, not {}", words.len()));
    };
    let mut node = Node::new(node_id(id)?, Address::default());
    read_endpoint(endpoint, tls, &mut node)?;
    for flag in flags.split(',') {
        match flag {
            "slave" | "replica" => {
                let primary = (*primary != "-").then(|| node_id(primary)).transpose()?;
                node.role = Role::Replica(primary);
            }
            "fail" => node.liveness = Liveness::Failed { since: now },
            "noaddr" => node.address.ip = None,
            "nofailover" => node.no_failover = true,
            // A suspicion belongs to the process that had it.
            "myself" | "master" | "primary" | "fail?" | "noflags" => {}
            _ => return Err(format!("unknown flag {flag:?}")),
        }
    }
    // A replica's line shows its primary's epoch.
    let epoch = number(epoch, "epoch")?;
    node.config_epoch = if node.is_primary() { epoch } else { 0 };
    node.slots = read_slots(slots.iter().copied().filter(|word| !word.starts_with('[')))?;
    Ok(node)
}

fn read_slots<'a>(mut runs: impl Iterator<Item = &'a str>) -> Result<SlotSet, String> {
    runs.try_fold(SlotSet::default(), |slots, run| {
        let (first, last) = run.split_once('-').unwrap_or((run, run));
        Ok(slots.union(&SlotSet::range(slot(first)?..=slot(last)?)))
    })
}

fn read_endpoint(endpoint: &str, tls: bool, node: &mut Node) -> Result<(), String> {
    let mut parts = endpoint.split(',');
    let address = parts.next().unwrap_or_default();
    let (ip, ports) = address.rsplit_once(':').ok_or(format!("{address:?} has no port"))?;
    let (port, bus_port) = match ports.split_once('@') {
        Some((port, bus_port)) => (number(port, "port")?, number(bus_port, "bus port")?),
        None => number::<u16>(ports, "port").map(|port| (port, port.saturating_add(BUS_PORT_OFFSET)))?,
    };
    node.address = Address { ip: ip.parse().ok(), port, tls_port: 0, bus_port };
    // Redis lets a name be announced in place of an IP address.
    let announced_name = Some(ip).filter(|_| node.address.ip.is_none());
    let hostname = parts.next().filter(|name| !name.is_empty()).or(announced_name);
    node.hostname = hostname.filter(|name| is_valid_hostname(name)).unwrap_or_default().into();

    let (mut tls_port, mut tcp_port) = (None, None);
    for field in parts.filter(|field| !field.is_empty()) {
        match field.split_once('=').ok_or(format!("{field:?} is not name=value"))? {
            ("shard-id", id) => node.shard = node_id(id)?,
            ("nodename", name) if is_valid_human_name(name) => node.human_name = name.into(),
            ("tls-port", value) => tls_port = Some(number(value, "TLS port")?),
            ("tcp-port", value) => tcp_port = Some(number(value, "port")?),
            _ => {}
        }
    }
    // The port before the @ is whichever the fields do not give.
    (node.address.port, node.address.tls_port) = match (tcp_port, tls_port) {
        (None, None) if tls => (0, port),
        (None, tls_port) => (port, tls_port.unwrap_or(0)),
        (Some(tcp_port), tls_port) => (tcp_port, tls_port.unwrap_or(port)),
    };
    Ok(())
}

fn read_open_moves(words: &[&str], topology: &mut Topology) -> Result<(), String> {
    for word in words.iter().filter_map(|word| word.strip_prefix('[')) {
        let inner = word.strip_suffix(']').unwrap_or_default();
        let (moves, (number, id)) = match (inner.split_once("->-"), inner.split_once("-<-")) {
            (Some(parts), _) => (&mut topology.migrating, parts),
            (_, Some(parts)) => (&mut topology.importing, parts),
            _ => return Err(format!("\"[{word}\" is not a migrating or importing slot")),
        };
        moves.insert(slot(number)?, node_id(id)?);
    }
    Ok(())
}

fn number<T: FromStr>(word: &str, what: &str) -> Result<T, String> {
    word.parse().map_err(|_| format!("{word:?} is not a valid {what}"))
}

fn slot(word: &str) -> Result<Slot, String> {
    let slot = word.parse().ok().filter(|slot| *slot < SLOT_COUNT);
    slot.ok_or(format!("{word:?} is not a valid slot"))
}

fn node_id(word: &str) -> Result<NodeId, String> {
    NodeId::parse(word.as_bytes()).ok_or(format!("{word:?} is not a valid node id"))
}

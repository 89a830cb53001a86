//! Stands in for every node: it answers the operator as a member of a healthy cluster would.

use std::collections::BTreeMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use keyfleet_client::{Connection, Limits};

pub const SHARDS: u8 = 3;
pub const COPIES: u8 = 2;
const SLOTS: [&str; SHARDS as usize] = ["0-5460", "5461-10922", "10923-16383"];
/// With these, a reply to INFO is about as long as a real one.
const FILLER_FIELDS: usize = 200;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Node {
    pub resource: u8,
    pub shard: u8,
    pub index: u8,
}

/// What the operator has set on a node.
#[derive(Default)]
struct Settings {
    directives: BTreeMap<String, String>,
    users: BTreeMap<String, Vec<String>>,
}

impl Node {
    pub fn all_of(resource: u8) -> impl Iterator<Item = Self> {
        (0..SHARDS * COPIES).map(move |number| Self { resource, shard: number / COPIES, index: number % COPIES })
    }

    pub fn name(self) -> String {
        format!("r{}-{}-{}", self.resource, self.shard, self.index)
    }

    /// `testbed bare` makes all of 10.80.0.0/16 local.
    pub fn address(self) -> Ipv4Addr {
        [10, 80, self.resource, 1 + self.shard * COPIES + self.index].into()
    }

    fn id(self) -> String {
        format!("{:040x}", self.address().to_bits())
    }

    fn cluster_nodes(self) -> String {
        let line = |node: Self| {
            let (role, primary, slots) = match node.index {
                0 => ("master", "-".to_owned(), SLOTS[usize::from(node.shard)]),
                _ => ("slave", Self { index: 0, ..node }.id(), ""),
            };
            let (id, myself, epoch) = (node.id(), if node == self { "myself," } else { "" }, node.shard + 1);
            let place = format!("{}:6379@16379,{}.r{}-nodes.default.svc", node.address(), node.name(), node.resource);
            format!("{id} {place} {myself}{role} {primary} 0 0 {epoch} connected {slots}\n")
        };
        Self::all_of(self.resource).map(line).collect()
    }

    fn answer(self, words: &[&str], settings: &mut Settings) -> String {
        match words {
            ["CLUSTER", "GETSLOTMIGRATIONS"] => list(Vec::new()),
            ["CLUSTER", "NODES"] => bulk(&self.cluster_nodes()),
            ["CLUSTER", "INFO"] => bulk("cluster_state:ok\r\ncluster_current_epoch:3\r\n"),
            ["INFO"] => {
                let link = if self.index == 0 { "" } else { "master_link_status:up\r\n" };
                bulk(&("some_other_figure:12345\r\n".repeat(FILLER_FIELDS) + link + "db0:keys=1\r\n"))
            }
            ["CONFIG", "GET", ..] => list(settings.directives.clone().into_iter().flat_map(<[_; 2]>::from).collect()),
            ["ACL", "LIST"] => {
                list(settings.users.iter().map(|(name, it)| format!("user {name} {}", it.join(" "))).collect())
            }
            ["CONFIG", "SET", pairs @ ..] => {
                settings.directives.extend(pairs.chunks(2).map(|pair| (pair[0].to_owned(), pair[1].to_owned())));
                "+OK\r\n".to_owned()
            }
            ["ACL", "SETUSER", name, rules @ ..] => {
                let user = settings.users.entry(name.to_string()).or_default();
                if rules.contains(&"reset") {
                    user.clear();
                }
                user.extend(rules.iter().map(|rule| rule.to_string()));
                "+OK\r\n".to_owned()
            }
            ["AUTH", ..] => "+OK\r\n".to_owned(),
            _ => "-ERR a healthy node needs no such command\r\n".to_owned(),
        }
    }
}

fn bulk(text: &str) -> String {
    format!("${}\r\n{text}\r\n", text.len())
}

fn list(items: Vec<String>) -> String {
    items.iter().fold(format!("*{}\r\n", items.len()), |reply, item| reply + &bulk(item))
}

pub fn serve() -> io::Result<()> {
    let (listener, all) = (TcpListener::bind((Ipv4Addr::UNSPECIFIED, 6379))?, Arc::<Mutex<_>>::default());
    thread::spawn(move || {
        for socket in listener.incoming().flatten() {
            let all = all.clone();
            thread::spawn(move || converse(socket, &all));
        }
    });
    Ok(())
}

fn converse(socket: TcpStream, all: &Mutex<BTreeMap<Node, Settings>>) -> Option<()> {
    let SocketAddr::V4(own) = socket.local_addr().ok()? else { return None };
    let node = Node::all_of(own.ip().octets()[2]).find(|node| node.address() == *own.ip())?;
    socket.set_nodelay(true).ok()?;
    // A request has the form of an array reply, so the client can read it.
    let mut connection = Connection::new(socket, Limits::DEFAULT);
    loop {
        let words: Vec<String> = connection.receive().ok()?.to()?;
        let words: Vec<_> = words.iter().map(String::as_str).collect();
        let reply = node.answer(&words, all.lock().ok()?.entry(node).or_default());
        connection.send_encoded(reply.as_bytes()).ok()?;
    }
}

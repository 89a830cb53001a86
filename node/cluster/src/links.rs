//! Bus connections. A node dials every peer and pings on that link; it answers on the links
//! that peers dial.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use crate::output::{Action, Output};
use crate::{Millis, NodeId};

/// Names a connection. Ids are never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Dialed(SocketAddr),
    Accepted { peer_ip: IpAddr, local_ip: IpAddr },
}

#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub id: LinkId,
    pub direction: Direction,
    /// Who was dialed, or who turned out to be calling.
    pub node: Option<NodeId>,
    pub created_at: Millis,
    pub(crate) heard_at: Option<Millis>,
}

impl Link {
    pub fn is_dialed(&self) -> bool {
        matches!(self.direction, Direction::Dialed(_))
    }
}

#[derive(Debug, Default)]
pub(crate) struct Links {
    all: BTreeMap<LinkId, Link>,
    dialed: BTreeMap<NodeId, LinkId>,
    accepted: BTreeMap<NodeId, LinkId>,
    last_id: u64,
}

impl Links {
    pub fn iter(&self) -> impl Iterator<Item = &Link> {
        self.all.values()
    }

    pub fn get(&self, id: LinkId) -> Option<&Link> {
        self.all.get(&id)
    }

    pub fn dialed_to(&self, node: NodeId) -> Option<&Link> {
        self.all.get(self.dialed.get(&node)?)
    }

    pub fn reaching(&self, node: NodeId) -> Option<LinkId> {
        self.dialed.get(&node).or_else(|| self.accepted.get(&node)).copied()
    }

    pub fn is_connected(&self, node: NodeId) -> bool {
        self.dialed_to(node).is_some_and(|link| link.heard_at.is_some())
    }

    /// Whether the node has spoken since `time`, on a link that is still open.
    pub fn has_heard_since(&self, node: NodeId, time: Millis) -> bool {
        self.iter().any(|link| link.node == Some(node) && link.heard_at.is_some_and(|at| at >= time))
    }

    pub fn open(&mut self, now: Millis, direction: Direction) -> LinkId {
        self.last_id += 1;
        let id = LinkId(self.last_id);
        self.all.insert(id, Link { id, direction, node: None, created_at: now, heard_at: None });
        id
    }

    pub fn dial(&mut self, now: Millis, node: NodeId, to: SocketAddr, out: &mut Output) -> LinkId {
        let id = self.open(now, Direction::Dialed(to));
        self.bind(id, node, out);
        out.push(Action::Connect(id, to));
        id
    }

    /// Notes that a packet came, and returns the link unless it is already closed.
    pub fn hear(&mut self, now: Millis, id: LinkId) -> Option<Link> {
        let link = self.all.get_mut(&id)?;
        link.heard_at = Some(now);
        Some(*link)
    }

    /// Says whose a link is, and closes the one that it replaces.
    pub fn bind(&mut self, id: LinkId, node: NodeId, out: &mut Output) {
        let Some(mut link) = self.remove(id) else { return };
        link.node = Some(node);
        self.all.insert(id, link);
        let by_node = if link.is_dialed() { &mut self.dialed } else { &mut self.accepted };
        if let Some(replaced) = by_node.insert(node, id) {
            self.all.remove(&replaced);
            out.push(Action::Close(replaced));
        }
    }

    pub fn remove(&mut self, id: LinkId) -> Option<Link> {
        let link = self.all.remove(&id)?;
        let by_node = if link.is_dialed() { &mut self.dialed } else { &mut self.accepted };
        link.node.and_then(|node| by_node.remove(&node));
        Some(link)
    }

    pub fn close(&mut self, id: LinkId, out: &mut Output) {
        if self.remove(id).is_some() {
            out.push(Action::Close(id));
        }
    }

    pub fn close_where(&mut self, out: &mut Output, doomed: impl Fn(&Link) -> bool) {
        let ids: Vec<_> = self.iter().filter(|link| doomed(link)).map(|link| link.id).collect();
        ids.into_iter().for_each(|id| self.close(id, out));
    }
}

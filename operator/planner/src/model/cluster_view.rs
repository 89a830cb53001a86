//! A node's account of its cluster, read from CLUSTER INFO, NODES and GETSLOTMIGRATIONS.

use std::net::SocketAddr;

use super::{Slots, Unreadable, field};

#[derive(Clone, Debug, Default)]
pub struct ClusterView {
    pub myself: Peer,
    pub peers: Vec<Peer>,
    pub current_epoch: u64,
    /// Whether it accepts commands on keys.
    pub is_ok: bool,
    pub moves: Moves,
}

/// The node's part in atomic slot moves.
#[derive(Clone, Debug, Default)]
pub struct Moves {
    /// Whether it is sending or receiving slots now.
    pub running: bool,
    /// How many of the moves that it sent have failed since the last one that worked.
    pub failures: u32,
    /// Why the latest of those failed.
    pub failure: String,
    /// The seconds since a move last ended, or else since the node started.
    pub quiet_seconds: u64,
    /// Whether it has taken part in a move since it started.
    pub has_moved: bool,
}

impl Moves {
    pub fn is_long_past(&self, seconds: u64) -> bool {
        !self.has_moved || self.quiet_seconds >= seconds
    }
}

/// One line of CLUSTER NODES.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Peer {
    pub id: String,
    pub address: Option<SocketAddr>,
    pub hostname: Option<String>,
    /// The id of its primary, if it is a replica.
    pub follows: Option<String>,
    pub slots: Slots,
    pub config_epoch: u64,
    /// Whether it is still being met, under a made-up id.
    pub handshake: bool,
    /// Whether it is suspected, known to have failed, or without an address.
    pub failing: bool,
}

impl ClusterView {
    pub fn parse(cluster_info: &str, nodes: &str, moves: Moves) -> Result<Self, Unreadable> {
        let (mut myself, mut peers) = (None, Vec::new());
        for line in nodes.lines().filter(|line| !line.is_empty()) {
            match Peer::parse(line).ok_or(Unreadable("CLUSTER NODES"))? {
                (peer, true) => myself = Some(peer),
                (peer, false) => peers.push(peer),
            }
        }
        let epoch = field(cluster_info, "cluster_current_epoch").and_then(|epoch| epoch.parse().ok());
        Ok(Self {
            myself: myself.ok_or(Unreadable("CLUSTER NODES"))?,
            peers,
            current_epoch: epoch.ok_or(Unreadable("CLUSTER INFO"))?,
            is_ok: field(cluster_info, "cluster_state") == Some("ok"),
            moves,
        })
    }

    pub fn peer(&self, id: &str) -> Option<&Peer> {
        self.peers.iter().find(|peer| peer.id == id)
    }
}

impl Peer {
    /// Reads `id ip:port@bus,hostname flags primary ping pong epoch link slots...`, and says whether
    /// the line is the node's own.
    fn parse(line: &str) -> Option<(Self, bool)> {
        let words: Vec<_> = line.split(' ').collect();
        let [id, location, flags, primary, _, _, epoch, _, slots @ ..] = words.as_slice() else {
            return None;
        };
        let has = |flag| flags.split(',').any(|each| each == flag);
        let mut location = location.split(',');
        let (ip, port) = location.next()?.split('@').next()?.rsplit_once(':')?;
        let port = port.parse().ok()?;
        let peer = Self {
            id: id.to_string(),
            address: ip.parse().ok().map(|ip| SocketAddr::new(ip, port)),
            hostname: location.next().filter(|name| !name.is_empty()).map(str::to_owned),
            follows: (*primary != "-").then(|| primary.to_string()),
            // Brackets mark a slot on the move, which is still listed under its owner.
            slots: Slots::parse(slots.iter().copied().filter(|word| !word.starts_with('[')))?,
            config_epoch: epoch.parse().ok()?,
            handshake: has("handshake"),
            failing: has("fail") || has("fail?") || has("noaddr"),
        };
        Some((peer, has("myself")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLUSTER_INFO: &str = "cluster_state:ok\r\ncluster_current_epoch:7\r\n";
    const NODES: &str = "\
        aa 10.0.0.1:6379@16379,cache-0-0.cache-nodes myself,slave bb 0 0 2 connected\n\
        bb fd00::2:6379@16379,,shard-id=cc master,fail? - 0 5 2 disconnected 0-10 12 [12->-dd]\n\
        dd :0@0 master,noaddr - 0 5 0 disconnected\n";

    fn parse(nodes: &str) -> Result<ClusterView, Unreadable> {
        ClusterView::parse(CLUSTER_INFO, nodes, Moves::default())
    }

    #[test]
    fn a_view_has_roles_slots_hostnames_and_both_kinds_of_address() {
        let view = parse(NODES).unwrap();
        assert_eq!((view.is_ok, view.current_epoch), (true, 7));
        assert_eq!(view.myself.hostname.as_deref(), Some("cache-0-0.cache-nodes"));
        let primary = view.peer(view.myself.follows.as_ref().unwrap()).unwrap();
        assert_eq!(primary.address, "[fd00::2]:6379".parse().ok());
        assert_eq!((primary.slots.to_string().as_str(), primary.failing), ("0-10,12", true));
        assert_eq!(view.peer("dd").unwrap().address, None);
    }

    #[test]
    fn a_reply_cut_anywhere_is_read_or_refused() {
        let refused = (0..NODES.len()).filter(|&cut| parse(&NODES[..cut]).is_err());
        assert!(refused.count() > NODES.len() / 2);
    }
}

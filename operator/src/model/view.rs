//! A node's own account of itself and its peers, read from INFO, CLUSTER INFO and CLUSTER NODES.

use std::net::SocketAddr;

use super::Slots;

#[derive(Debug, thiserror::Error)]
#[error("its reply to {0} cannot be read")]
pub struct Unreadable(&'static str);

#[derive(Clone, Debug)]
pub struct NodeView {
    /// Where the operator reached it.
    pub address: SocketAddr,
    pub myself: Peer,
    pub peers: Vec<Peer>,
    pub current_epoch: u64,
    /// Whether it accepts commands on keys.
    pub cluster_ok: bool,
    pub keys: u64,
    pub replication: Replication,
    pub offset: u64,
    /// Whether its password and its bus secret are both the current ones.
    pub has_current_password: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Replication {
    /// It has not been in sync since its process started, so its data is as old as its disk.
    NeverLinked,
    LinkLost,
    Linked,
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

impl NodeView {
    pub fn parse(address: SocketAddr, info: &str, cluster_info: &str, nodes: &str) -> Result<Self, Unreadable> {
        let (mut myself, mut peers) = (None, Vec::new());
        for line in nodes.lines().filter(|line| !line.is_empty()) {
            match Peer::parse(line).ok_or(Unreadable("CLUSTER NODES"))? {
                (peer, true) => myself = Some(peer),
                (peer, false) => peers.push(peer),
            }
        }
        let number = |text, name| Self::field(text, name)?.parse::<u64>().ok();
        let replication = if Self::field(info, "master_link_status") == Some("up") {
            Replication::Linked
        } else if number(info, "master_link_down_since_seconds").is_some() {
            Replication::LinkLost
        } else {
            Replication::NeverLinked
        };
        let keys = match Self::field(info, "db0") {
            None => Some(0),
            Some(line) => line.split(',').find_map(|part| part.strip_prefix("keys=")?.parse().ok()),
        };
        Ok(Self {
            address,
            myself: myself.ok_or(Unreadable("CLUSTER NODES"))?,
            peers,
            current_epoch: number(cluster_info, "cluster_current_epoch").ok_or(Unreadable("CLUSTER INFO"))?,
            cluster_ok: Self::field(cluster_info, "cluster_state") == Some("ok"),
            keys: keys.ok_or(Unreadable("INFO"))?,
            replication,
            offset: number(info, "slave_repl_offset").unwrap_or(0),
            has_current_password: true,
        })
    }

    /// The value of `name` in a reply made of `name:value` lines.
    pub fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
        text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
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

    fn parse(info: &str, nodes: &str) -> Result<NodeView, Unreadable> {
        NodeView::parse(([10, 0, 0, 1], 6379).into(), info, CLUSTER_INFO, nodes)
    }

    #[test]
    fn a_view_has_roles_slots_hostnames_and_both_kinds_of_address() {
        let view = parse("db0:keys=12,expires=0\r\nslave_repl_offset:99\r\n", NODES).unwrap();
        assert_eq!((view.keys, view.offset, view.current_epoch), (12, 99, 7));
        assert_eq!(view.myself.hostname.as_deref(), Some("cache-0-0.cache-nodes"));
        let primary = view.peer(view.myself.follows.as_ref().unwrap()).unwrap();
        assert_eq!(primary.address, "[fd00::2]:6379".parse().ok());
        assert_eq!((primary.slots.to_string().as_str(), primary.failing), ("0-10,12", true));
        assert_eq!(view.peer("dd").unwrap().address, None);
    }

    #[test]
    fn a_replica_that_never_synced_differs_from_one_that_lost_its_link() {
        let down_for = |seconds| {
            let info = format!("master_link_status:down\r\nmaster_link_down_since_seconds:{seconds}\r\n");
            parse(&info, NODES).unwrap().replication
        };
        assert_eq!(down_for(-1), Replication::NeverLinked);
        assert_eq!(down_for(0), Replication::LinkLost);
    }

    #[test]
    fn a_reply_cut_anywhere_is_read_or_refused() {
        let refused = (0..NODES.len()).filter(|&cut| parse("", &NODES[..cut]).is_err());
        assert!(refused.count() > NODES.len() / 2);
    }
}

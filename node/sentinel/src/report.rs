//! What a server says of itself in INFO.

use keyfleet_position::{Origin, Position, Term};

use crate::address::Address;
use crate::{Millis, number};

const DEFAULT_PRIORITY: u64 = 100;

#[derive(Clone, Debug, Default)]
pub(crate) struct Report {
    pub text: String,
    /// It describes a moment between these two.
    pub asked_at: Millis,
    pub received_at: Millis,
    pub run_id: String,
    pub uptime_ms: Millis,
    pub is_primary: bool,
    /// It has restarted under `safe-restart`, and neither leads nor follows until it is told.
    pub awaits_role: bool,
    pub is_loading: bool,
    pub has_keys: bool,
    pub upstream: Option<Address>,
    pub is_link_up: bool,
    /// `None` if the link has never been up.
    pub link_down_ms: Option<Millis>,
    pub priority: u64,
    pub is_announced: bool,
    pub offset: u64,
    pub position: Position,
    /// It shows its position itself, and so chooses a term when it is promoted.
    pub knows_terms: bool,
    /// It keeps an AOF, and has yet to write the first snapshot of its present data.
    pub is_aof_incomplete: bool,
    pub history: String,
    /// The history that it followed before its last promotion, and how far.
    pub previous: (String, u64),
    /// Those that it serves, and those that it has turned away while it awaits its role.
    pub replicas: Vec<Address>,
}

impl Report {
    /// `None` if the text names no role. In a private deployment, the replicas of others are left out.
    pub fn parse(text: String, is_private: bool, asked_at: Millis, received_at: Millis) -> Option<Self> {
        let pairs: Vec<(&str, &str)> = text.lines().filter_map(|line| line.split_once(':')).collect();
        let field = |name| pairs.iter().find(|pair| pair.0 == name).map_or("", |pair| pair.1);
        let numbered = |prefix: &'static str| {
            let is_numbered = move |name: &str| name.strip_prefix(prefix).and_then(number::<u32>).is_some();
            pairs.iter().filter(move |pair| is_numbered(pair.0)).map(|pair| pair.1)
        };
        let ms = |seconds: &str| number::<u32>(seconds).map(|seconds| Millis::from(seconds) * 1000);
        let is_ours = |line: &&str| !is_private || line.contains(",addr=");
        let report = Self {
            text: String::new(),
            asked_at,
            received_at,
            run_id: Some(field("run_id")).filter(|id| crate::hello::is_id(id)).unwrap_or_default().into(),
            uptime_ms: ms(field("uptime_in_seconds")).unwrap_or(0),
            is_primary: ["slave", "master"].iter().position(|role| *role == field("role"))? == 1,
            awaits_role: field("awaiting_role") == "1",
            is_loading: field("loading") == "1",
            has_keys: numbered("db").next().is_some(),
            upstream: Address::parse(field("master_host"), field("master_port")),
            is_link_up: field("master_link_status") == "up",
            link_down_ms: Some(field("master_link_down_since_seconds"))
                .filter(|text| !text.is_empty())
                .map_or(Some(0), ms),
            priority: number(field("slave_priority")).unwrap_or(DEFAULT_PRIORITY),
            is_announced: field("replica_announced") != "0",
            offset: number(field("slave_repl_offset")).or(number(field("master_repl_offset"))).unwrap_or(0),
            position: Position::from_info(|name| Some(field(name))),
            knows_terms: !field(Position::INFO_FIELD).is_empty(),
            is_aof_incomplete: field("aof_incomplete") == "1",
            history: field("master_replid").into(),
            previous: (
                field("master_replid2").into(),
                number::<u64>(field("second_repl_offset")).unwrap_or(0).saturating_sub(1),
            ),
            replicas: numbered("slave").chain(numbered("caller")).filter(is_ours).filter_map(replica).collect(),
        };
        Some(Self { text, ..report })
    }

    /// The greatest term that it shows. Its history may be of a later one than its data.
    pub fn greatest_term(&self) -> Term {
        let of_history = Origin::of(&self.history).map(|origin| origin.term);
        of_history.max(self.position.term).unwrap_or(Term::FIRST)
    }

    pub fn has_data(&self) -> bool {
        // Redis gives a replica that has never synced the offset 1.
        self.offset > 1 || self.has_keys
    }
}

/// `ip=host,port=6379,...`. One that shares the `deployment-id` has `addr`, the source of its connection.
fn replica(line: &str) -> Option<Address> {
    let field = |name| line.split(',').find_map(|pair| pair.strip_prefix(name));
    let address = Address::parse(field("ip=")?, field("port=")?)?;
    Some(Address { ip: address.ip.or(field("addr=").and_then(number)), ..address })
}

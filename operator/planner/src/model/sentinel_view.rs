//! What the members of a RedisSentinel say: a server of its role, and a sentinel of all the others.

use std::collections::BTreeMap;
use std::fmt;

use super::{Unreadable, field};

/// A member's address as the others know it. In a pod the host is a name, which outlives the pod.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct KnownAs {
    pub host: String,
    pub port: u16,
}

impl fmt::Display for KnownAs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Standing {
    /// It has started or resigned, and neither leads nor follows until it is told.
    Awaiting,
    Leading,
    /// It leads or follows by a FAILOVER that has not ended.
    HandingOver,
    Following(KnownAs),
}

impl Standing {
    pub fn parse(info: &str) -> Result<Self, Unreadable> {
        let upstream = || {
            Some(KnownAs { host: field(info, "master_host")?.into(), port: field(info, "master_port")?.parse().ok()? })
        };
        match field(info, "role") {
            _ if field(info, "awaiting_role") == Some("1") => Ok(Self::Awaiting),
            _ if field(info, "master_failover_state").is_some_and(|it| it != "no-failover") => Ok(Self::HandingOver),
            Some("master") => Ok(Self::Leading),
            _ => upstream().map(Self::Following).ok_or(Unreadable("INFO")),
        }
    }
}

pub type Fields = BTreeMap<String, String>;

#[derive(Clone, Debug, Default)]
pub struct SentinelView {
    /// Where it sends clients.
    pub primary: KnownAs,
    /// Of two sentinels that disagree, the one with the greater epoch is right.
    pub epoch: u64,
    /// It finds the primary well, and no failover under way.
    pub is_calm: bool,
    /// Its reply to SENTINEL MASTER, which has the options.
    pub options: Fields,
    /// The replicas and the other sentinels that it knows, and whether it is in touch with each.
    pub members: BTreeMap<KnownAs, bool>,
}

impl SentinelView {
    /// Takes the replies to SENTINEL GET-MASTER-ADDR-BY-NAME and MASTER, and those to REPLICAS and SENTINELS.
    pub fn parse((host, port): (String, u16), options: Fields, members: &[Fields]) -> Result<Self, Unreadable> {
        let member = |fields: &Fields| {
            let address = KnownAs { host: fields.get("ip")?.clone(), port: fields.get("port")?.parse().ok()? };
            let has_reported = fields.get("master-link-status").is_none_or(|status| status == "ok");
            Some((address, has_reported && ["slave", "sentinel"].contains(&fields.get("flags")?.as_str())))
        };
        Ok(Self {
            primary: KnownAs { host, port },
            epoch: options.get("config-epoch").and_then(|it| it.parse().ok()).ok_or(Unreadable("SENTINEL MASTER"))?,
            is_calm: options.get("flags").is_some_and(|flags| flags == "master"),
            members: members.iter().map(member).collect::<Option<_>>().ok_or(Unreadable("SENTINEL REPLICAS"))?,
            options,
        })
    }
}

//! A node's own account of itself, read from INFO.

use std::net::SocketAddr;

use keyfleet_position::Position;

use super::{ClusterView, SentinelView, Standing};

#[derive(Debug, thiserror::Error)]
#[error("its reply to {0} cannot be read")]
pub struct Unreadable(pub &'static str);

#[derive(Clone, Debug)]
pub struct NodeView {
    /// Where the operator reached it.
    pub address: SocketAddr,
    pub keys: u64,
    pub function_libraries: u64,
    pub replication: Replication,
    pub position: Position,
    /// It keeps an AOF, and has yet to write the first snapshot of its present data.
    pub is_aof_incomplete: bool,
    /// About how much memory its data takes.
    pub data_bytes: u64,
    /// How far it is below `maxmemory`, if it has one.
    pub free_bytes: Option<u64>,
    /// Whether its password and the secret of its links are both the current ones.
    pub has_current_password: bool,
    /// The directives whose values differ from the spec's, and can change while it runs.
    pub stale_directives: Vec<String>,
    /// For a node of a RedisCluster.
    pub cluster: Option<ClusterView>,
    /// For a server of a RedisSentinel.
    pub standing: Option<Standing>,
    /// For a sentinel.
    pub sentinel: Option<SentinelView>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Replication {
    /// It has not been in sync since its process started, so its data is as old as its disk.
    NeverLinked,
    LinkLost,
    Linked,
}

impl NodeView {
    /// Fills in what INFO has. The rest is as for a node that needs nothing.
    pub fn parse(address: SocketAddr, info: &str) -> Result<Self, Unreadable> {
        let optional = |name| field(info, name)?.parse::<u64>().ok();
        let number = |name| optional(name).unwrap_or(0);
        let replication = if field(info, "master_link_status") == Some("up") {
            Replication::Linked
        } else if optional("master_link_down_since_seconds").is_some() {
            Replication::LinkLost
        } else {
            Replication::NeverLinked
        };
        let mut keys = 0_u64;
        for line in info.lines().filter(|line| line.starts_with("db")) {
            let count = line.split([':', ',']).find_map(|part| part.strip_prefix("keys=")?.parse().ok());
            keys = keys.saturating_add(count.ok_or(Unreadable("INFO"))?);
        }
        let counted = number("used_memory").saturating_sub(number("mem_not_counted_for_evict"));
        let not_data = ["used_memory_startup", "mem_replication_backlog", "mem_clients_normal"].map(number);
        Ok(Self {
            address,
            keys,
            function_libraries: number("number_of_libraries"),
            replication,
            position: Position::from_info(|name| field(info, name)),
            is_aof_incomplete: is_aof_incomplete(info),
            data_bytes: not_data.into_iter().fold(counted, u64::saturating_sub),
            free_bytes: optional("maxmemory").filter(|limit| *limit > 0).map(|limit| limit.saturating_sub(counted)),
            has_current_password: true,
            stale_directives: Vec::new(),
            cluster: None,
            standing: None,
            sentinel: None,
        })
    }
}

/// An older node does not say so, but has no base file until its first rewrite has ended.
fn is_aof_incomplete(info: &str) -> bool {
    let is = |name, value| field(info, name) == Some(value);
    let is_rewriting = is("aof_rewrite_in_progress", "1") || is("aof_rewrite_scheduled", "1");
    is("aof_incomplete", "1") || is("aof_enabled", "1") && is_rewriting && is("aof_base_size", "0")
}

/// The value of `name` in a reply made of `name:value` lines.
pub fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    let starts_line = |at: &usize| *at == 0 || text.as_bytes()[at - 1] == b'\n';
    let mut starts = memchr::memmem::find_iter(text.as_bytes(), name).filter(starts_line);
    starts.find_map(|at| text[at..].lines().next()?.strip_prefix(name)?.strip_prefix(':'))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(info: &str) -> NodeView {
        NodeView::parse(([10, 0, 0, 1], 6379).into(), info).unwrap()
    }

    #[test]
    fn a_view_counts_the_keys_of_every_database_and_the_memory_left() {
        let view =
            parse("used_memory:70\r\nused_memory_startup:10\r\nmaxmemory:100\r\ndb0:keys=12,expires=0\r\ndb3:keys=1");
        assert_eq!((view.keys, view.data_bytes, view.free_bytes), (13, 60, Some(30)));
        assert_eq!(parse("used_memory:70\r\nmaxmemory:0\r\n").free_bytes, None);
    }

    #[test]
    fn an_older_node_is_placed_by_its_offset_and_its_first_rewrite_is_told_from_later_ones() {
        let view = |base| {
            parse(&format!("master_repl_offset:7\naof_enabled:1\naof_rewrite_in_progress:1\naof_base_size:{base}"))
        };
        assert_eq!(view(0).position, Position::without_term(7));
        assert!(view(0).is_aof_incomplete && !view(89).is_aof_incomplete);
    }

    #[test]
    fn a_replica_that_never_synced_differs_from_one_that_lost_its_link() {
        let down_for = |seconds| {
            parse(&format!("master_link_status:down\r\nmaster_link_down_since_seconds:{seconds}\r\n")).replication
        };
        assert_eq!(down_for(-1), Replication::NeverLinked);
        assert_eq!(down_for(0), Replication::LinkLost);
    }
}

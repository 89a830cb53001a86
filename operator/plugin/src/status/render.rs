//! A report as a page of text.

use std::fmt;

use super::{Node, Progress, Report};
use crate::{resource, text};

const SLOTS: u16 = 16_384;
const MAP_WIDTH: u16 = 64;
const BAR_WIDTH: usize = 32;

pub(super) fn report(report: &Report) -> String {
    let Report { kind, namespace, name, reason, message, .. } = report;
    let mut page = format!("{kind} {namespace}/{name}  {reason}: {message}\n");
    page.extend(report.progress.iter().map(|progress| format!("{progress}\n")));
    page.extend(report.last_backup.iter().map(|time| format!("Last backup: {time}\n")));

    let shards = report.shards.iter().enumerate();
    let nodes =
        shards.flat_map(|(number, shard)| shard.nodes.iter().map(move |it| (number.to_string(), &*shard.slots, it)));
    let nodes: Vec<_> = nodes.chain(report.sentinels.iter().map(|it| (String::new(), "", it))).collect();
    if nodes.is_empty() {
        return page;
    }
    let rows = nodes.iter().map(|(shard, slots, node)| row(shard, slots, node));
    page += &format!("\n{}", text::table(["SHARD", "POD", "ROLE", "HOST", "KEYS", "MEMORY", "LAG", "SLOTS"], rows));
    page.extend(report.slot_map.iter().map(|map| format!("\nSlots  0 [{map}] {}\n", SLOTS - 1)));
    let problems = nodes.iter().filter_map(|(_, _, node)| Some(format!("{}: {}\n", node.pod, node.problem.as_ref()?)));
    match problems.collect::<String>() {
        problems if problems.is_empty() => page,
        problems => format!("{page}\n{problems}"),
    }
}

fn row(shard: &str, slots: &str, node: &Node) -> [String; 8] {
    let known = |cell: Option<String>| cell.unwrap_or_else(|| "-".to_owned());
    let limit = node.max_bytes.map(|bytes| format!("/{}", text::size(bytes))).unwrap_or_default();
    [
        shard.to_owned(),
        node.pod.clone(),
        known(node.role.map(str::to_owned)),
        known(node.host.clone()),
        known(node.keys.map(|keys| keys.to_string())),
        known(node.used_bytes.map(|bytes| text::size(bytes) + &limit)),
        known(node.lag_bytes.map(text::size)),
        if node.role == Some("primary") { slots.to_owned() } else { String::new() },
    ]
}

/// One character for each 256 slots: the shard that serves the middle one, in base 36, or a dot.
pub(super) fn slot_map(shards: &[resource::Shard]) -> String {
    let step = SLOTS / MAP_WIDTH;
    let owner = |slot| shards.iter().position(|shard| shard.primary.is_some() && shard.has(slot));
    let symbol = |slot| owner(slot).map_or('.', |shard| char::from_digit(shard as u32, 36).unwrap_or('+'));
    (0..MAP_WIDTH).map(|cell| symbol(cell * step + step / 2)).collect()
}

impl fmt::Display for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { done, total, unit } = self;
        let filled = "#".repeat(BAR_WIDTH * *done as usize / *total as usize);
        write!(f, "[{filled:-<BAR_WIDTH$}] {done} of {total} {unit}")
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value, json};

    use super::super::Gauges;
    use super::*;
    use crate::resource::{Pod, Resource};

    fn cluster(status: Value) -> Resource {
        let metadata = json!({"name": "c", "namespace": "shop", "generation": 2});
        from_value(json!({"kind": "RedisCluster", "metadata": metadata, "status": status})).unwrap()
    }

    fn pod(name: &str, role: &str) -> Pod {
        let labels = json!({"keyfleet.io/shard": &name[2..3], "keyfleet.io/role": role});
        from_value(json!({"metadata": {"name": name, "labels": labels}, "spec": {"nodeName": "h"}})).unwrap()
    }

    #[test]
    fn a_page_shows_the_roles_that_nodes_give_their_lag_and_what_is_not_served() {
        let resource = cluster(json!({
            "observedGeneration": 2,
            "conditions": [{"type": "Ready", "status": "False", "reason": "NoPrimary", "message": "shard 1"}],
            "shards": [{"primary": "c-0-0", "slots": "0-4095,12288-16383"}, {"slots": "4096-12287"}],
        }));
        let pods = [pod("c-0-0", "primary"), pod("c-0-1", "replica"), pod("c-1-0", "replica")];
        let common = "keyfleet_ready 1\nredis_db_keys{db=\"db0\"} 7\nredis_memory_used_bytes 2.097152e6\n";
        let readings = [
            Ok(Gauges::parse(&format!("{common}redis_master_link_up{{a=\"b c\"}} 1\nredis_master_repl_offset 10"))),
            Ok(Gauges::parse(&format!("{common}redis_master_repl_offset 2058\nredis_memory_max_bytes 4194304"))),
            Err("CrashLoopBackOff".to_owned()),
        ];
        let expected = "\
RedisCluster shop/c  NoPrimary: shard 1

SHARD  POD    ROLE     HOST  KEYS  MEMORY       LAG    SLOTS
0      c-0-0  replica  h     7     2.0Mi        2.0Ki
0      c-0-1  primary  h     7     2.0Mi/4.0Mi  -      0-4095,12288-16383
1      c-1-0  replica  h     -     -            -

Slots  0 [0000000000000000................................0000000000000000] 16383

c-1-0: CrashLoopBackOff
";
        assert_eq!(report(&Report::of(&resource, &pods, &readings)), expected);
    }

    #[test]
    fn a_status_of_an_older_spec_is_not_ready() {
        let old = cluster(json!({"observedGeneration": 1, "conditions": [{"type": "Ready", "status": "True"}]}));
        let shown = Report::of(&old, &[], &[]);
        assert_eq!((shown.ready, &*shown.reason), (false, "Pending"));
    }

    #[test]
    fn the_bar_counts_a_reshard_from_the_most_slots_seen_and_then_a_roll() {
        let mut most = 0;
        let mut bar = |slots: u32, updated: u32| {
            let mut status = json!({"slotsToMove": slots, "nodes": 4, "updatedNodes": updated});
            (status["observedGeneration"], status["conditions"]) = (json!(2), json!([{"type": "Ready"}]));
            Progress::of(&cluster(status), &mut most).map(|it| it.to_string()).unwrap_or_default()
        };
        assert_eq!(bar(4000, 1), "[--------------------------------] 0 of 4000 slots moved");
        assert_eq!(bar(1000, 1), "[########################--------] 3000 of 4000 slots moved");
        assert_eq!(bar(0, 1), "[########------------------------] 1 of 4 nodes updated");
        assert_eq!(bar(0, 4), "");
    }
}

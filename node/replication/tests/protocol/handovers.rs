use std::time::Duration;

use keyfleet_replication::{Acknowledgement, FailoverRequest, LinkId, Pause, Replication};

use crate::node::Node;

/// With two replicas that lack its last write, whose offset it returns too.
fn primary() -> (Node, u64) {
    let mut node = Node::start(|config| config.deployment_id = "ours".into());
    node.add_replica(1);
    node.add_replica(2);
    let offset = node.write("last");
    (node, offset)
}

fn fail_over(node: &mut Node, timeout_ms: Option<u64>) {
    let request = FailoverRequest { timeout: timeout_ms.map(Duration::from_millis), ..FailoverRequest::default() };
    node.call(|protocol, turn| protocol.start_failover(turn, request)).unwrap();
    node.turn(0);
}

#[test]
fn a_failover_inside_a_transaction_waits_for_the_rest_of_it() {
    let (mut node, before) = primary();
    node.call(|protocol, turn| protocol.start_failover(turn, FailoverRequest::default())).unwrap();
    assert!(node.is_paused());
    assert_eq!(node.offset(), before, "nothing may split the transaction");
    let after = node.write("rest");
    node.turn(0);
    node.ack(1, after - 1);
    node.turn(1);
    assert!(node.protocol.role().is_primary());
    node.ack(1, after);
    node.turn(1);
    assert!(!node.protocol.role().is_primary());
}

#[test]
fn a_failover_follows_the_first_replica_that_has_every_write() {
    let (mut node, offset) = primary();
    fail_over(&mut node, None);
    node.ack(1, offset - 1);
    node.turn(10_000);
    assert!(node.is_paused() && node.protocol.role().is_primary());
    node.ack(2, offset);
    node.turn(1);
    assert_eq!((&*node.info("master_port"), &*node.info("master_failover_state")), ("2", "failover-in-progress"));

    let link = node.open(3);
    node.protocol.handle_link_up(node.now, link);
    node.turn(1);
    assert!(!node.is_paused() && !node.protocol.role().is_primary());
}

#[test]
fn a_primary_leads_again_if_its_heir_does_not_take_over_or_none_catches_up_in_time() {
    let (mut node, offset) = primary();
    fail_over(&mut node, Some(100));
    node.turn(100);
    assert!(!node.is_paused() && node.protocol.role().is_primary());

    fail_over(&mut node, None);
    node.ack(1, node.offset().max(offset));
    node.turn(1);
    node.protocol.handle_connect_failed(node.now, "refused");
    node.turn(1);
    assert!(!node.is_paused() && node.protocol.role().is_primary());
}

#[test]
fn writes_go_on_until_some_replica_has_a_complete_aof() {
    let (mut node, offset) = primary();
    for number in [1, 2] {
        let ack = Acknowledgement { offset, durable_offset: None, is_aof_incomplete: true };
        node.protocol.handle_ack(node.now, LinkId(number), ack);
    }
    assert!(!node.call(Replication::resign) && node.protocol.awaits_successor(&node.config));
    fail_over(&mut node, None);
    node.turn(1);
    assert!(!node.is_paused());
    node.ack(1, offset);
    node.turn(1);
    assert!(node.is_paused());
}

#[test]
fn a_resignation_waits_a_second_for_stragglers_and_ends_if_nobody_catches_up() {
    let (mut node, _) = primary();
    assert!(node.call(Replication::resign));
    node.turn(4000);
    assert!(!node.is_paused() && node.protocol.role().is_primary());

    assert!(node.call(Replication::resign));
    node.ack(1, node.offset());
    node.turn(1000);
    assert!(node.is_paused() && node.protocol.role().is_primary());
    node.turn(1);
    assert!(node.protocol.role().is_awaiting());
    assert!(node.psync(3, "?", 0).unwrap_err().starts_with("NOMASTERLINK"));
}

#[test]
fn a_shutdown_keeps_its_own_pause_when_a_failover_ends() {
    let (mut node, offset) = primary();
    node.call(Replication::start_shutdown);
    fail_over(&mut node, None);
    node.call(Replication::abort_failover).unwrap();
    assert!(node.protocol.pauses_writes(Pause::Shutdown) && !node.protocol.pauses_writes(Pause::Failover));
    node.ack(1, offset);
    assert_eq!(node.protocol.lagging_replica_count(node.offset()), 1);
}

use keyfleet_config::{ClientClass, Endpoint};
use keyfleet_replication::{Action, LinkId, Links};

use crate::node::Node;

#[test]
fn the_writes_during_a_snapshot_follow_it_and_name_their_database() {
    let mut node = Node::start(|_| {});
    node.add_replica(1);
    let offset = node.write("before");
    node.psync(2, "?", 0).unwrap();
    assert!(matches!(&node.turn(0)[..], [Action::StartSnapshot { point, .. }] if point.offset == offset));
    node.write("during");
    node.turn(0);
    assert_eq!(node.sent(2), format!("+FULLRESYNC {} {offset}\r\n", node.info("master_replid")));

    node.call(|protocol, turn| protocol.handle_snapshot_end(turn, Ok(())));
    node.turn(0);
    let stream = node.sent(2);
    assert!(stream.starts_with("*2\r\n$6\r\nSELECT") && stream.ends_with("during\r\n") && !stream.contains("before"));
    assert_eq!(offset + stream.len() as u64, node.offset());
}

#[test]
fn an_old_id_is_good_only_up_to_the_promotion() {
    let mut node = Node::start(|_| {});
    node.add_replica(1);
    let shared = node.write("shared");
    let old_id = node.info("master_replid");
    node.call(|protocol, turn| protocol.handle_replicaof(turn, Some(Endpoint { host: "other".into(), port: 1 })));
    node.call(|protocol, turn| protocol.handle_replicaof(turn, None));
    let own = node.write("own");
    assert!(node.links.state(LinkId(1)).is_none());

    assert_eq!(node.psync(2, &old_id, shared).unwrap(), "+CONTINUE\r\n");
    node.turn(0);
    assert!(node.sent(2).ends_with("own\r\n"));
    node.psync(3, &old_id, shared + 1).unwrap();
    node.psync(4, &node.info("master_replid"), own + 1).unwrap();
    assert_eq!((node.protocol.counters.partial, node.protocol.counters.partial_refused), (1, 2));
}

#[test]
fn a_replica_that_pins_too_much_during_its_sync_is_dropped_with_its_snapshot() {
    let mut node = Node::start(|config| {
        config.client_output_buffer_limit[ClientClass::Replica as usize].hard_bytes = 200_000;
        config.repl_backlog_size = 20_000;
    });
    node.psync(1, "?", 0).unwrap();
    node.turn(0);
    for _ in 0..19 {
        node.write(&"v".repeat(10_000));
        assert!(node.turn(0).is_empty());
    }
    node.write(&"v".repeat(10_000));
    assert!(matches!(node.turn(0)[..], [Action::CountOverflow, Action::CancelSnapshot]));
    assert!(node.links.state(LinkId(1)).is_none() && node.log.held_bytes() < 120_000);
}

#[test]
fn a_replica_whose_socket_keeps_up_gets_all_that_each_turn_writes() {
    let mut node = Node::start(|_| {});
    node.add_replica(1);
    for _ in 0..3 {
        let before = node.offset();
        let after = node.write(&"v".repeat(3 << 20));
        node.turn(0);
        assert_eq!(node.sent(1).len() as u64, after - before);
    }
}

#[test]
fn a_replica_that_the_output_limit_would_drop_at_once_gets_a_full_sync() {
    let mut node = Node::start(|config| {
        config.repl_backlog_size = 100_000;
        config.client_output_buffer_limit[ClientClass::Replica as usize].hard_bytes = 100_000;
    });
    node.add_replica(1);
    let (id, start) = (node.info("master_replid"), node.offset());
    node.write(&"v".repeat(101_000));
    node.turn(0);
    assert!(node.log.backlog().unwrap().contains(&start));
    assert_eq!(node.psync(2, &id, start).unwrap(), "");
    assert!(node.psync(3, &id, start + 5000).unwrap().starts_with("+CONTINUE"));
}

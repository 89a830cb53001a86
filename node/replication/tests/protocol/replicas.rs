use keyfleet_config::Endpoint;
use keyfleet_log::Offsets;
use keyfleet_replication::{Action, Agreement};

use crate::node::Node;

fn replica() -> Node {
    let mut node = Node::start(|_| {});
    node.call(|protocol, turn| protocol.handle_replicaof(turn, Some(Endpoint { host: "primary".into(), port: 1 })));
    node
}

fn connects(actions: &[Action]) -> bool {
    actions.iter().any(|action| matches!(action, Action::Connect(..)))
}

#[test]
fn a_replica_answers_a_request_for_its_offset_once_its_aof_is_that_far() {
    let mut node = replica();
    node.turn(0);
    let agreement = Agreement::FullSync { id: "a".repeat(40), offset: 500 };
    node.call(|protocol, turn| protocol.handle_agreement(turn, agreement, None)).unwrap();
    let link = node.open(1);
    node.protocol.handle_link_up(node.now, link);
    node.aof.promised = Some(Offsets { replicas: 400, aof: 0 });
    node.turn(0);
    assert!(node.sent(1).ends_with("400\r\n"));

    node.protocol.handle_ack_request(&node.log);
    node.turn(10);
    assert_eq!(node.sent(1), "");
    node.aof.promised = Some(Offsets { replicas: 500, aof: 0 });
    node.turn(10);
    assert!(node.sent(1).ends_with("500\r\n"));
    node.turn(999);
    assert_eq!(node.sent(1), "");
    node.turn(1);
    assert!(node.sent(1).ends_with("500\r\n"));
}

#[test]
fn the_backoff_between_attempts_doubles_up_to_a_second() {
    let mut node = replica();
    assert!(connects(&node.turn(0)));
    for backoff_ms in [50, 100, 200, 400, 800, 1000, 1000] {
        node.protocol.handle_connect_failed(node.now, "refused");
        assert!(!connects(&node.turn(backoff_ms - 1)));
        assert!(connects(&node.turn(1)));
    }
}

#[test]
fn a_node_without_a_history_refuses_to_continue_one() {
    let mut node = replica();
    assert!(
        node.call(|protocol, turn| protocol.handle_agreement(turn, Agreement::Continue { id: None }, None)).is_err()
    );
}

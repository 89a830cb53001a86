use keyfleet_config::Endpoint;
use keyfleet_log::Offsets;
use keyfleet_replication::{DiskProgress, Gate, LinkId, Links, Permit, Ticket};

use crate::node::Node;

fn gate_after(node: &mut Node, ms: u64) -> Gate {
    node.turn(ms);
    Gate { disk: DiskProgress::UNNEEDED, permit: node.call(|protocol, turn| protocol.check_lease(turn, || true)) }
}

fn holds(node: &Node, gate: Gate, write: u64) -> bool {
    gate.holds(&mut Ticket::default(), Offsets { replicas: write, aof: 0 }, || node.now)
}

/// It has stood still, and then made two writes, whose offsets it returns too.
fn thawed_primary() -> (Node, [u64; 2]) {
    let mut node = Node::start(|config| config.isolation_timeout = 5000);
    node.add_replica(1);
    node.add_replica(2);
    assert!(matches!(gate_after(&mut node, 0).permit, Permit::Until(_)));
    node.turn(3000);
    let writes = [node.write("first"), node.write("second")];
    (node, writes)
}

#[test]
fn after_a_stall_a_write_is_acknowledged_once_every_replica_has_it() {
    let (mut node, [first, second]) = thawed_primary();
    node.ack(1, second);
    let gate = gate_after(&mut node, 0);
    assert!(holds(&node, gate, first));
    node.ack(2, first);
    let gate = gate_after(&mut node, 10);
    assert!(!holds(&node, gate, first) && holds(&node, gate, second));
}

#[test]
fn a_primary_that_learns_of_its_replacement_revokes_what_its_replicas_lack() {
    let (mut node, [first, _]) = thawed_primary();
    node.ack(1, first);
    node.ack(2, first);
    gate_after(&mut node, 0);
    node.call(|protocol, turn| protocol.handle_replicaof(turn, Some(Endpoint { host: "heir".into(), port: 1 })));
    assert_eq!(gate_after(&mut node, 10).permit, Permit::Revoked { confirmed_offset: first });
}

#[test]
fn a_reader_waits_for_others_writes_only_while_the_disk_works() {
    let now = Node::start(|_| {}).now;
    let gate = |needed, reached| Gate { disk: DiskProgress { needed, reached }, permit: Permit::Always };
    let own_write = Offsets { replicas: 0, aof: 20 };
    let mut reader = Ticket::default();
    let mut writer = Ticket::default();
    assert!(gate(20, 10).holds(&mut reader, Offsets::default(), || now));
    assert!(gate(20, 10).holds(&mut writer, own_write, || now));
    assert!(!gate(0, 10).still_holds(&mut reader, Offsets::default(), || now));
    assert!(gate(0, 10).still_holds(&mut writer, own_write, || now));
    assert!(!gate(30, 20).still_holds(&mut writer, own_write, || now));
}

fn is_isolated_after(node: &mut Node, ms: u64) -> bool {
    node.turn(ms);
    let links = &node.links;
    node.protocol.check_contact(&node.config, node.now, |link| links.state(link).is_some())
}

#[test]
fn late_news_from_a_replica_that_has_left_does_not_end_an_isolation() {
    let mut node = Node::start(|config| config.isolation_timeout = 3000);
    node.add_replica(1);
    node.add_replica(2);
    let states: Vec<_> = (0..4).map(|_| is_isolated_after(&mut node, 1000)).collect();
    assert_eq!(states, [false, false, false, true]);

    node.ack(1, 0);
    assert!(is_isolated_after(&mut node, 0));
    node.links.close(LinkId(1));
    assert!(is_isolated_after(&mut node, 500));

    node.ack(2, 0);
    assert!(is_isolated_after(&mut node, 0));
    assert!(!is_isolated_after(&mut node, 200));
}

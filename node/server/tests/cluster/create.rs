//! `keyfleet-node create-cluster`.

use std::process::Command;

use keyfleet_testkit::Server;

use crate::fleet::{KEYS, NODE, is_primary, member, view};

fn create(replicas: u8, nodes: &[&Server], password: Option<&str>) -> Result<(), String> {
    let mut command = Command::new(NODE);
    command.args(["create-cluster", "--replicas", &replicas.to_string()]).args(nodes.iter().map(|it| it.address()));
    let output = command.env_remove("REDISCLI_AUTH").envs(password.map(|it| ("REDISCLI_AUTH", it))).output().unwrap();
    if output.status.success() { Ok(()) } else { Err(String::from_utf8(output.stdout).unwrap()) }
}

#[test]
fn a_creation_that_was_cut_off_is_finished_and_a_second_one_changes_nothing() {
    let nodes = [(); 4].map(|()| member(NODE, &[]));
    assert_eq!(nodes[0].run("CLUSTER ADDSLOTSRANGE 0 8191"), "OK");
    create(1, &nodes.each_ref(), None).unwrap();
    assert_eq!(nodes.each_ref().map(is_primary), [true, true, false, false]);
    assert_eq!(nodes[0].run(&format!("SET {} 1", KEYS[0])), "OK");

    let own_line = |node: &Server| view(node).into_iter().find(|line| line.starts_with(&crate::fleet::id(node)));
    let before = nodes.each_ref().map(own_line);
    create(0, &nodes.each_ref(), None).unwrap();
    assert_eq!(nodes.each_ref().map(own_line), before);
}

#[test]
fn nodes_that_cannot_make_one_new_cluster_are_refused_with_the_cause() {
    let [whole, other, new] = [(); 3].map(|()| member(NODE, &[]));
    let refusal = |replicas, nodes: &[&Server]| create(replicas, nodes, None).unwrap_err();
    assert!(refusal(1, &[&whole, &other, &new]).contains("3 nodes do not make shards of 2"));
    assert!(refusal(0, &[&new, &new]).contains("given twice"));
    create(0, &[&whole], None).unwrap();
    assert!(refusal(0, &[&new, &whole]).contains("has slots 0-16383; nothing was changed"));
    create(1, &[&whole, &other], None).unwrap();
    assert!(refusal(0, &[&new, &other]).contains("in a cluster with nodes that are not given"));

    assert_eq!(new.run("CONFIG SET requirepass secret"), "OK");
    assert!(refusal(0, &[&new]).contains("put it in REDISCLI_AUTH"));
    create(0, &[&new], Some("secret")).unwrap();
}

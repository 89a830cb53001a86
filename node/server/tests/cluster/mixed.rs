//! Clusters shared with Redis and Valkey.

use keyfleet_testkit::{Server, peers, wait_until};

use crate::fleet::{Fleet, KEYS, NODE, cluster_cli, id, is_primary, member, view};
use crate::load::Load;

const QUICK: &[&str] = &["--cluster-node-timeout", "2000"];

#[test]
fn redis_cli_creates_a_mixed_cluster_in_which_slots_move_both_ways() {
    for peer in peers() {
        let options = [QUICK, &["--cluster-announce-hostname", "localhost"]].concat();
        let program = |index: usize| if index % 2 == 1 { peer.clone() } else { NODE.into() };
        let fleet = Fleet((0..6).map(|index| member(program(index), &options)).collect());
        let addresses: Vec<_> = fleet.0.iter().map(Server::address).collect();
        if !cluster_cli(&format!("create {} --cluster-replicas 1", addresses.join(" "))) {
            return;
        }
        fleet.agree();
        let (seed, load) = (fleet[0].address(), Load::start(fleet.ports()));
        let tag = (0..).map(|tag| tag.to_string()).find(|tag| keyfleet_cluster::key_slot(tag.as_bytes()) < 20).unwrap();
        fleet.fill(0, &tag, 50);
        for (from, to) in [(0, 1), (1, 0)] {
            let (source, target) = (id(&fleet[from]), id(&fleet[to]));
            cluster_cli(&format!("reshard {seed} --cluster-from {source} --cluster-to {target} --cluster-slots 20"));
            fleet.agree();
            assert_eq!(fleet[to].run(&format!("GET {{{tag}}}49")), "49");
        }
        cluster_cli(&format!("check {seed}"));
        load.finish();
        for server in &fleet.0 {
            wait_until("it knows every hostname", || {
                server.run("CLUSTER NODES").text().matches(",localhost").count() == 6
            });
            assert!(!server.log().contains("unknown extension"));
        }
    }
}

#[test]
fn each_kind_of_server_replaces_the_other() {
    for peer in peers() {
        let ours = [QUICK, &["--safe-restart", "yes"]].concat();
        let start = |index: usize| if index % 2 == 1 { member(&peer, QUICK) } else { member(NODE, &ours) };
        let mut fleet = Fleet::form((0..6).map(start).collect(), 3);
        let mut listener = fleet[1].client();
        listener.run("SUBSCRIBE news");
        fleet[0].run("PUBLISH news hello");
        assert_eq!(listener.receive().unwrap(), "[message, news, hello]");

        for (old, new) in [(0, 3), (1, 4)] {
            fleet.fill(old, KEYS[old], 100);
            fleet[new].wait_for_sync(&fleet[old]);
            fleet[old].kill();
            wait_until("the replica leads", || is_primary(&fleet[new]));
            fleet[old].restart();
            fleet.await_swap(old, new);
            assert_eq!(fleet.key_count(old), 100);
        }

        // Ours comes back empty before it is missed, and its replica is theirs.
        fleet.fill(2, KEYS[2], 100);
        fleet[5].wait_for_sync(&fleet[2]);
        fleet[2].restart();
        fleet.await_swap(2, 5);
        assert_eq!(fleet.key_count(2), 100);
    }
}

#[test]
fn a_running_cluster_is_replaced_node_by_node() {
    for peer in peers() {
        let mut fleet = Fleet::form((0..3).map(|_| member(&peer, QUICK)).collect(), 3);
        (0..3).for_each(|_| _ = fleet.add(member(NODE, QUICK)));
        let load = Load::start(fleet.ports());
        for old in 0..3 {
            assert_eq!(fleet[old + 3].run(&format!("CLUSTER REPLICATE {}", id(&fleet[old]))), "OK");
            // The last shard also goes back and forth.
            for (from, to) in [(old, old + 3), (old + 3, old), (old, old + 3)].into_iter().take(1 + old / 2 * 2) {
                wait_until("the replica has synced", || fleet[to].info("master_link_status") == "up");
                fleet.agree();
                // Redis's primaries refuse a second vote for a shard within two node timeouts.
                let mut asked_at = None::<std::time::Instant>;
                wait_until("the roles have swapped", || {
                    if asked_at.is_none_or(|at| at.elapsed().as_secs() > 5) {
                        fleet[to].run("CLUSTER FAILOVER");
                        asked_at = Some(std::time::Instant::now());
                    }
                    is_primary(&fleet[to]) && !is_primary(&fleet[from])
                });
            }
        }
        fleet.agree();
        for _ in 0..3 {
            let old = fleet.0.remove(0);
            let forget = format!("CLUSTER FORGET {}", id(&old));
            drop(old);
            fleet.0.iter().for_each(|server| _ = server.run(&forget));
        }
        fleet.agree();
        load.finish();
    }
}

#[test]
fn a_node_starts_from_the_other_servers_file_and_the_other_way_round() {
    for peer in peers() {
        let mut fleet = Fleet::form((0..3).map(|_| member(&peer, QUICK)).collect(), 3);
        let before = view(&fleet[0]);
        for program in [NODE.into(), peer] {
            assert_eq!(fleet[0].run("CLUSTER SAVECONFIG"), "OK");
            fleet[0].program = program;
            fleet[0].restart();
            fleet.agree();
            assert_eq!(view(&fleet[0]), before);
        }
    }
}

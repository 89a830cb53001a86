//! Keyfleet's sentinels and servers with those of Redis and Valkey.

use std::collections::BTreeSet;
use std::path::Path;

use keyfleet_testkit::{Server, peers, wait_until};

use crate::NODE;
use crate::deployment::{Deployment, primary_field};

/// Kills the primary, brings it back, and checks that each epoch had one leader at most.
fn fail_over(server: &Path, sentinels: &[&Path]) {
    let mut deployment = Deployment::start((0..3).map(|_| Server::start(server, &[])).collect(), sentinels, "");
    deployment.servers[0].kill();
    let successor = deployment.wait_for_successor(0);
    wait_until("the successor takes a write", || {
        deployment.servers[successor].client().try_run("SET new 1").is_ok_and(|reply| reply == "OK")
    });
    deployment.servers[0].restart();
    deployment.wait_until_whole();
    ["old", "new"].into_iter().for_each(|key| deployment.assert_everywhere(key));
    let epochs: BTreeSet<_> =
        deployment.sentinels.iter().map(|sentinel| primary_field(sentinel, "config-epoch")).collect();
    assert_eq!(epochs.len(), 1);
    let won: Vec<_> = deployment.sentinels.iter().flat_map(|sentinel| epochs_won(&sentinel.log())).collect();
    assert!(won.iter().any(|epoch| epochs.contains(epoch)), "{won:?} lacks {epochs:?}");
    assert_eq!(won.iter().collect::<BTreeSet<_>>().len(), won.len(), "{won:?}");
}

fn epochs_won(log: &str) -> Vec<String> {
    let epoch_before = |(at, _)| {
        let stood_at = log[..at].rfind("+try-failover")?;
        Some(log[..stood_at].rsplit_once("+new-epoch ")?.1.lines().next()?.to_owned())
    };
    log.match_indices("+elected-leader").filter_map(epoch_before).collect()
}

#[test]
fn our_sentinels_fail_over_our_nodes() {
    fail_over(Path::new(NODE), &[Path::new(NODE); 3]);
}

#[test]
fn our_sentinels_fail_over_real_servers() {
    peers().iter().for_each(|peer| fail_over(peer, &[Path::new(NODE); 3]));
}

#[test]
fn real_sentinels_fail_over_our_nodes() {
    peers().iter().for_each(|peer| fail_over(Path::new(NODE), &[peer.as_path(); 3]));
}

/// The majority of three needs both kinds, whichever stands.
#[test]
fn a_mixed_set_of_sentinels_elects_one_leader() {
    let ours = Path::new(NODE);
    peers().iter().for_each(|peer| fail_over(ours, &[ours, peer, ours, peer]));
}

#[test]
fn each_kind_of_sentinel_starts_from_the_file_of_the_other() {
    let ours = Path::new(NODE);
    for peer in peers() {
        let servers = (0..2).map(|_| Server::start(NODE, &[])).collect();
        let mut deployment = Deployment::start(servers, &[ours, &peer], "");
        deployment.sentinels.iter().for_each(|sentinel| assert_eq!(sentinel.run("SENTINEL FLUSHCONFIG"), "OK"));
        let ids: Vec<_> = deployment.sentinels.iter().map(|sentinel| sentinel.run("SENTINEL MYID")).collect();
        deployment.sentinels.iter_mut().chain(&mut deployment.servers).for_each(Server::kill);
        for ((sentinel, program), id) in deployment.sentinels.iter_mut().zip([&peer, ours]).zip(ids) {
            sentinel.program = program.to_owned();
            sentinel.restart();
            assert_eq!(sentinel.run("SENTINEL MYID"), id);
            let known = ["num-slaves", "num-other-sentinels", "down-after-milliseconds"];
            assert_eq!(known.map(|name| primary_field(sentinel, name)), ["1", "1", "2000"]);
        }
    }
}

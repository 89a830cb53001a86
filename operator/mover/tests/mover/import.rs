use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use keyfleet_mover::{Access, Mover, Stage, Work};
use keyfleet_testkit::{Authority, Server, Signal, peers, wait_until};

use crate::harness::{Group, LIBRARY, assert_ends, await_end, node, run, secret};

fn from(server: &Server, tls: bool) -> Work {
    Work::Import { host: "127.0.0.1".into(), port: server.port, tls }
}

#[track_caller]
fn await_no_lag(mover: &Mover) {
    wait_until("there is no lag", || {
        let report = mover.report();
        assert!(!report.stage.has_ended(), "{report:?}");
        report.lag_bytes == Some(0)
    });
}

fn follow(source: &Group, target: &Group) -> Mover {
    let mover = Mover::start(target.task(from(&source.servers[0], false)), Access::default());
    await_no_lag(&mover);
    mover
}

#[track_caller]
fn cut_over(mover: &Mover, source: &Group, target: &Group) {
    mover.cut_over();
    assert_ends(await_end(mover), Stage::Done, "every write of the source");
    target.assert_equals(source);
}

#[test]
fn a_real_cluster_under_writes_is_imported_through_a_broken_link_and_a_failover() {
    for peer in peers() {
        let (mut source, target) = (Group::cluster(&peer, 3).filled(), Group::cluster(&node(), 2));
        let heir = Server::start(&peer, &["--cluster-enabled", "yes"]);
        heir.run(&format!("CLUSTER MEET 127.0.0.1 {}", source.servers[0].port));
        let replicate = format!("CLUSTER REPLICATE {}", source.servers[0].run("CLUSTER MYID").text());
        wait_until("the heir has met its primary", || heir.run(&replicate) == "OK");
        heir.wait_for_sync(&source.servers[0]);

        let is_done = AtomicBool::new(false);
        let mover = thread::scope(|scope| {
            let writes = (0..20_000).take_while(|_| !is_done.load(Relaxed)).flat_map(|turn| {
                let key = turn % 50;
                [
                    format!("INCR count:{key}"),
                    format!("RPUSH queue:{key} {turn}"),
                    format!("EXPIRE key:{key} {}", 900 + turn),
                ]
            });
            scope.spawn(|| source.run_all(writes));
            let mover = Mover::start(target.task(from(&source.servers[1], false)), Access::default());
            wait_until("it has a copy", || mover.report().stage != Stage::Copying);
            source.servers[1].run("CLIENT KILL TYPE replica");
            wait_until("it has resumed", || source.servers[1].info("sync_partial_ok") == "1");
            is_done.store(true, Relaxed);
            mover
        });
        wait_until("all know the heir", || {
            source.servers.iter().all(|it| it.run("CLUSTER NODES").text().contains("slave"))
        });
        wait_until("the heir knows all", || heir.client().field("CLUSTER INFO", "cluster_state") == "ok");
        // A vote has a deadline that Redis can miss on a busy machine, and a takeover has none.
        heir.wait_for_sync(&source.servers[0]);
        assert_eq!(heir.run("CLUSTER FAILOVER TAKEOVER"), "OK");
        let has_heard = |server: &Server| {
            server.run("CLUSTER NODES").text().lines().any(|it| it.contains(&heir.address()) && it.contains("master"))
        };
        wait_until("all have heard", || source.servers.iter().all(has_heard));
        source.servers[0] = heir;
        source.run_all((0..100).map(|key| format!("APPEND key:{key} after")));
        cut_over(&mover, &source, &target);
    }
}

#[test]
fn one_servers_commands_on_keys_of_several_slots_reach_a_cluster() {
    for peer in peers() {
        let (source, target) = (Group::single(&peer, &[]), Group::cluster(&node(), 3));
        source.run_all(["SET doomed 1"]);
        let mover = follow(&source, &target);
        source.run_all(["FLUSHALL", "FUNCTION FLUSH"]);
        let source = source.filled();
        source.run_all([
            "MSET a 1 b 2 c 3 d a",
            "DEL a key:1 key:2",
            "RENAME hash renamed",
            "RENAME b key:3",
            "COPY text copied",
            "SUNIONSTORE union set numbers set",
            "ZUNIONSTORE weighted 2 scores set WEIGHTS 2 3",
            "SMOVE set numbers x",
            "LMOVE list other LEFT RIGHT",
            "BITOP XOR mixed c d",
            "SORT other ALPHA STORE sorted",
            "XREADGROUP GROUP group reader STREAMS stream >",
            "EVAL \"redis.call('incr', 'x') redis.call('lpush', 'y', 1)\" 0",
            "PUBLISH news hello",
            "FUNCTION DELETE shop",
        ]);
        source.servers[0].client().call(&["FUNCTION", "LOAD", LIBRARY]);
        cut_over(&mover, &source, &target);
    }
}

#[test]
fn a_key_whose_life_the_source_extends_survives_though_the_stream_is_late() {
    let (source, target) = (Group::single(&node(), &[]), Group::single(&node(), &[]));
    let mover = follow(&source, &target);
    // Only a client that ignores expiry can extend it however slow this machine is.
    let mut client = source.servers[0].client();
    client.run_all(["CLIENT IMPORT-SOURCE ON", "SET session 1 PX 50", "SET brief 1 PX 50", "SET marker 1"]);
    wait_until("both have lapsed", || {
        target.servers[0].run("EXISTS session brief marker") == "1" && target.servers[0].run("GET marker") == "1"
    });
    client.run("PERSIST session");
    mover.cut_over();
    assert_ends(await_end(&mover), Stage::Done, "");
    assert_eq!(target.servers[0].run("MGET session brief"), "[1, nil]");
    wait_until("expiry is back", || target.servers[0].run("DBSIZE") == "2");
}

#[test]
fn a_second_database_is_imported_into_one_server_and_refused_for_a_cluster() {
    let (source, single, cluster) =
        (Group::single(&node(), &[]), Group::single(&node(), &[]), Group::cluster(&node(), 1));
    let movers = [follow(&source, &single), follow(&source, &cluster)];
    source.run_all(["SET a 0", "SELECT 2", "SET a 2", "SELECT 0", "SET b 0"]);
    cut_over(&movers[0], &source, &single);
    assert_eq!(single.servers[0].run("DEBUG DIGEST"), source.servers[0].run("DEBUG DIGEST"));
    assert_ends(await_end(&movers[1]), Stage::Failed, "keys in database 2");
    assert_ends(run(cluster.task(from(&source.servers[0], false)), &Access::default()), Stage::Failed, "database 2");
    assert_eq!(source.servers[0].info("sync_full"), "2", "the last attempt asked for a snapshot");
}

#[test]
fn a_source_that_has_gone_still_allows_the_cutover_and_one_that_reshards_does_not() {
    let (mut source, target) = (Group::single(&node(), &[]).filled(), Group::single(&node(), &[]));
    let (mover, contents) = (follow(&source, &target), source.contents());
    source.servers[0].signal(Signal::TERM);
    source.servers[0].wait_for_exit();
    wait_until("the lag is unknown", || mover.report().lag_bytes.is_none());
    mover.cut_over();
    assert_ends(await_end(&mover), Stage::Done, "when it last answered");
    assert!(target.contents() == contents);

    let (source, target) = (Group::cluster(&node(), 2).filled(), Group::single(&node(), &[]));
    let mover = follow(&source, &target);
    source.servers[0]
        .run(&format!("CLUSTER MIGRATESLOTS SLOTSRANGE 0 4000 NODE {}", source.servers[1].run("CLUSTER MYID").text()));
    assert_ends(await_end(&mover), Stage::Interrupted, "slot");
}

#[test]
fn a_source_with_tls_and_a_user_is_imported_only_with_the_right_secret() {
    let (authority, target) = (Authority::default(), Group::single(&node(), &[]));
    let source = Group { servers: vec![authority.start(node(), &[])], is_cluster: false }.filled();
    source.servers[0].client().call(&["ACL", "SETUSER", "reader", "on", ">pass word", "+psync", "+replconf", "+info"]);
    let file = |authority: &Authority, name| std::fs::read_to_string(authority.path(name)).unwrap();
    let (own, key) = (file(&authority, "node.crt"), file(&authority, "node.key"));
    let start = |trusted: &Authority, password| {
        let ca = file(trusted, "ca.crt");
        let keys =
            [("ca.crt", &*ca), ("tls.crt", &own), ("tls.key", &key), ("username", "reader"), ("password", password)];
        Mover::start(target.task(from(&source.servers[0], true)), secret(&keys))
    };
    assert_ends(await_end(&start(&Authority::default(), "pass word")), Stage::Failed, "UnknownIssuer");
    assert_ends(await_end(&start(&authority, "guess")), Stage::Failed, "refused the login: WRONGPASS");
    cut_over(&start(&authority, "pass word\n"), &source, &target);
}

//! TLS for clients and replicas.

use std::process::Command;

use keyfleet_testkit::{Authority, Client, Port, Server, program, wait_until};

use crate::{NODE, node};

/// What `redis-cli --tls ... PING` prints, or `None` without redis-cli.
fn cli_ping(server: &Server, options: &[&str]) -> Option<String> {
    let mut cli = Command::new(program("redis-cli")?);
    let output = cli.args(["--tls", "-p", &server.port.to_string()]).args(options).arg("PING").output().unwrap();
    Some(String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).trim().into())
}

fn answers(server: &Server, authority: &Authority, identity: Option<(&Authority, &str)>) -> bool {
    let client = Client::connect_tls(server.port, authority.client_config(identity));
    client.and_then(|mut client| client.try_run("PING")).is_ok_and(|reply| reply == "PONG")
}

#[track_caller]
fn await_log(server: &Server, text: &str) {
    wait_until(&format!("the log says: {text}"), || server.log().contains(text));
}

#[test]
fn redis_cli_verifies_the_node_with_either_protocol_and_the_chosen_ciphers() {
    let (authority, other) = (Authority::default(), Authority::default());
    let server = authority.start(NODE, &["--tls-auth-clients", "no"]);
    let ping = |options: &[&str]| cli_ping(&server, &[&["--cacert", &authority.path("ca.crt")], options].concat());
    let Some(answer) = ping(&[]) else { return };
    assert_eq!(answer, "PONG");
    assert!(cli_ping(&server, &["--cacert", &other.path("ca.crt")]).unwrap().contains("certificate verify failed"));

    assert_eq!(server.run("CONFIG SET tls-ciphersuites TLS_AES_128_GCM_SHA256"), "OK");
    assert_eq!(ping(&["--tls-ciphersuites", "TLS_AES_128_GCM_SHA256"]).unwrap(), "PONG");
    assert_ne!(ping(&["--tls-ciphersuites", "TLS_AES_256_GCM_SHA384"]).unwrap(), "PONG");
    assert_eq!(server.run("CONFIG SET tls-protocols TLSv1.2 tls-ciphers DEFAULT:!AES"), "OK");
    assert_eq!(ping(&["--tls-ciphers", "CHACHA20"]).unwrap(), "PONG");
    assert_ne!(ping(&["--tls-ciphers", "AESGCM"]).unwrap(), "PONG");
}

#[test]
fn large_values_and_long_pipelines_arrive_whole_also_when_the_client_reads_late() {
    ["1", "3"].into_iter().for_each(send_much_and_read_late);
}

fn send_much_and_read_late(io_threads: &str) {
    let server = Authority::default().start(NODE, &["--io-threads", io_threads]);
    let mut client = server.client();
    for size in [0, 1, 16_383, 16_384, 65_536, 65_537, 3_000_001] {
        let value: String = std::iter::repeat_with(fastrand::alphanumeric).take(size).collect();
        assert_eq!(client.call(&["SET", "key", &value]), "OK");
        assert!(client.run("GET key") == value.as_str(), "a value of {size} bytes has changed");
    }
    assert_eq!(client.run_all((0..50_000).map(|_| "INCR count")).last().unwrap().text(), "50000");

    // More than the sockets hold, so that the last reply waits inside the session.
    ["GET key"; 8].iter().chain(&["SET done 1", "QUIT"]).for_each(|line| client.send(line).unwrap());
    wait_until("all have run", || server.run("GET done") == "1");
    (0..8).for_each(|_| assert_eq!(client.receive().unwrap().text().len(), 3_000_001));
    assert_eq!([client.receive().unwrap(), client.receive().unwrap()], ["OK", "OK"]);
    assert!(client.receive().is_err());
}

#[test]
fn tls_auth_clients_says_who_needs_a_certificate_and_a_wrong_one_never_passes() {
    let (authority, other) = (Authority::default(), Authority::default());
    authority.issue("old", 2001..2002);
    let server = authority.start(NODE, &[]);
    let admitted = || {
        [Some((&authority, "node")), None, Some((&other, "node")), Some((&authority, "old"))]
            .map(|identity| answers(&server, &authority, identity))
    };
    assert_eq!(admitted(), [true, false, false, false]);
    await_log(&server, "the peer sent no certificate");
    assert_eq!(server.run("CONFIG SET tls-auth-clients optional"), "OK");
    assert_eq!(admitted(), [true, true, false, false]);
    assert_eq!(server.run("CONFIG SET tls-auth-clients no"), "OK");
    assert_eq!(admitted(), [true; 4]);

    wait_until("a plain client is explained", || {
        assert!(Client::connect(server.port).unwrap().try_run("PING").is_err());
        server.log().contains("the peer does not speak TLS")
    });
}

#[test]
fn a_bad_setting_is_named_at_start_and_by_config_set_which_then_changes_nothing() {
    let authority = Authority::default();
    authority.issue("old", 2001..2002);
    authority.issue("future", 2098..2099);
    let path = |name| authority.path(name);
    std::fs::write(path("locked.key"), "-----BEGIN ENCRYPTED PRIVATE KEY-----\n").unwrap();
    let running = authority.start(NODE, &[]);
    for (directive, value, cause) in [
        ("tls-cert-file", String::new(), "tls-cert-file is not set"),
        ("tls-cert-file", path("absent.crt"), "absent.crt: No such file"),
        ("tls-cert-file", path("node.key"), "node.key: it holds no certificate"),
        ("tls-cert-file", path("old.crt"), "old.crt: the certificate expired on Tue, 01 Jan 2002"),
        ("tls-cert-file", path("future.crt"), "is not valid before Wed, 01 Jan 2098"),
        ("tls-key-file", path("old.key"), "old.key: the key does not match"),
        ("tls-key-file", path("locked.key"), "tls-key-file-pass is not supported"),
        ("tls-client-cert-file", path("node.crt"), "tls-client-key-file is not set"),
        ("tls-ca-cert-file", String::new(), "tls-ca-cert-file or tls-ca-cert-dir must give"),
        ("tls-protocols", "TLSv1.1 TLSv1.2".into(), "\"TLSv1.1\" is not supported"),
        ("tls-ciphers", "AES128-SHA256".into(), "tls-ciphers: \"AES128-SHA256\" is not supported"),
    ] {
        let mut server = authority.server(NODE, &[&format!("--{directive}"), &value]);
        server.spawn();
        assert!(!server.wait_for_exit().success());
        assert!(server.log().contains(cause), "{cause}");
        let refusal = running.client().call(&["CONFIG", "SET", directive, &value]).text();
        assert!(refusal.contains(directive) && refusal.contains(cause), "{refusal}");
    }
    assert_eq!(running.run("CONFIG GET tls-cert-file").text(), format!("[tls-cert-file, {}]", path("node.crt")));
}

#[test]
fn new_files_take_effect_by_themselves_and_bad_ones_leave_the_old_certificate() {
    let (old, new) = (Authority::default(), Authority::default());
    new.issue("node", 2020..2090);
    let server = old.start(NODE, &[]);
    let mut open_client = server.client();
    let mut days_left = || open_client.info("tls_server_cert_expires_in_seconds").parse::<u64>().unwrap() / 86_400;
    let (days_before, of_old) = (days_left(), old.client_config(Some((&old, "node"))));
    let replace = |name| std::fs::copy(new.path(name), old.path(name)).unwrap();

    replace("node.crt");
    await_log(&server, "Keeping the TLS certificates that are in use: tls-key-file");
    assert_eq!(server.run("PING"), "PONG");

    replace("node.key");
    replace("ca.crt");
    wait_until("it uses the new files", || answers(&server, &new, Some((&new, "node"))));
    assert!(Client::connect_tls(server.port, of_old).and_then(|mut client| client.try_run("PING")).is_err());
    assert!((3652..=3653).contains(&(days_before - days_left())));
}

#[test]
fn a_running_node_and_its_replica_change_to_tls() {
    let authority = Authority::default();
    let (primary, replica, ports) = (node(&[]), node(&[]), [Port::claim(), Port::claim()]);
    replica.follow(&primary);
    let [certificate, key, folder] = ["node.crt", "node.key", ""].map(|name| authority.path(name));
    for (server, port) in [(&primary, ports[0].number), (&replica, ports[1].number)] {
        let files = format!("tls-cert-file {certificate} tls-key-file {key} tls-ca-cert-dir {folder}");
        assert_eq!(server.run(&format!("CONFIG SET {files} tls-port {port} tls-replication yes")), "OK");
    }
    assert_eq!(replica.run(&format!("REPLICAOF 127.0.0.1 {}", ports[0].number)), "OK");
    wait_until("the replica is back", || primary.info("slave0").contains(&format!("port={},", ports[1].number)));
    assert_eq!(primary.client().run_all(["SET a 1", "WAIT 1 0"]), ["OK", "1"]);
    assert_eq!(primary.info("sync_full"), "1");
}

#[test]
fn replication_works_over_tls_with_our_own_nodes_and_both_ways_with_real_servers() {
    let authority = Authority::default();
    let pairs = authority.peers().into_iter().flat_map(|peer| [(peer.clone(), NODE.into()), (NODE.into(), peer)]);
    for (leader, follower) in pairs.chain([(NODE.into(), NODE.into())]) {
        for (sync, load) in [("yes", "swapdb"), ("no", "disabled")] {
            let primary = authority.start(&leader, &["--repl-diskless-sync", sync, "--rdbcompression", "no"]);
            let replica = authority.start(&follower, &["--repl-diskless-load", load]);
            assert_eq!(primary.run("DEBUG POPULATE 2000 key 1000"), "OK");
            replica.follow(&primary);
            assert_eq!(primary.run("CLIENT KILL TYPE replica"), "1");
            primary.client().run_all(["SETRANGE large 300000 x", "INCR count"]);
            replica.wait_for_sync(&primary);
            assert_eq!(replica.client().run_all(["DBSIZE", "STRLEN large", "GET count"]), ["2002", "300001", "1"]);
            assert_eq!(primary.info("sync_partial_ok"), "1");
            assert!(primary.info("slave0").contains(&format!("port={},", replica.port)));
        }
    }
}

#[test]
fn a_replica_refuses_a_primary_of_another_authority_and_says_why() {
    let (primary, replica) = (Authority::default().start(NODE, &[]), Authority::default().start(NODE, &[]));
    assert_eq!(replica.run(&format!("REPLICAOF 127.0.0.1 {}", primary.port)), "OK");
    await_log(&replica, "the peer's certificate is not signed by an authority of tls-ca-cert-file");
    await_log(&primary, "the peer refuses this node's certificate");
}

#[test]
fn one_self_signed_certificate_can_be_the_authority_and_every_nodes_own() {
    let (Some(openssl), authority) = (program("openssl"), Authority::default()) else { return };
    let [certificate, key] = ["own.crt", "own.key"].map(|name| authority.path(name));
    let request =
        ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=own", "-keyout", &key, "-out", &certificate];
    assert!(Command::new(openssl).args(request).output().unwrap().status.success());
    let files = ["--tls-cert-file", &certificate, "--tls-key-file", &key, "--tls-ca-cert-file", &certificate];
    let port = Port::claim();
    let port = &port.number.to_string();
    let primary = node(&[&files[..], &["--tls-port", port]].concat());
    node(&[&files[..], &["--tls-replication", "yes", "--replicaof", "127.0.0.1", port]].concat())
        .wait_for_sync(&primary);
}

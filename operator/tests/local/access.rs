//! Users, passwords and certificates.

use std::fs;
use std::sync::Arc;

use keyfleet_client::tls::{Identity, Peer};
use keyfleet_crds::Kind;
use keyfleet_testkit::{Authority, Client};
use rustls::ClientConfig;
use serde_json::{Value, json};

use crate::harness::Local;

const ODD: &str = " a \"b\" 'c' \\x41 #d >e $(f) é\r\nsecond line";

pub fn secret(name: &str, keys: Value) -> String {
    format!("\n---\n{}", json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": keys}))
}

pub fn as_user(local: &Local, node: &str, user: &str, password: &str, line: &str) -> String {
    let mut client = Client::connect(local.port_of(node)).unwrap();
    let login = client.call(&["AUTH", user, password]);
    if login.is_error() { login.text() } else { client.run(line).text() }
}

fn assert_nothing_shows(local: &Local, secrets: &[&str]) {
    let nodes = local.nodes().into_iter();
    let arguments = |node: &str| format!("/proc/{}/cmdline", local.pid(node).unwrap().as_raw_nonzero());
    let files = nodes.flat_map(|node| [local.path(&format!("{node}.log")), arguments(&node).into()]);
    let texts: Vec<_> =
        files.chain([local.path("status.json")]).map(|path| fs::read_to_string(path).unwrap()).collect();
    let own = ["operator-password", "bus-secret"].map(|name| fs::read_to_string(local.path(name)).unwrap());
    for secret in secrets.iter().copied().chain(own.iter().map(String::as_str)) {
        assert!(!texts.iter().chain([&local.output()]).any(|text| text.contains(secret)), "{secret} shows");
    }
}

#[test]
fn users_come_change_and_go_with_no_restart_and_a_bad_one_changes_nothing() {
    let spec = |rules: &str, overlap: u32, password: &str| {
        let users = json!([{"name": "app", "secretName": "app", "rules": rules}]);
        json!({"shards": 1, "auth": {"overlapSeconds": overlap}, "users": users}).to_string()
            + &secret("app", json!({"password": password}))
    };
    let mut local = Local::filled(&spec("~app:* +@all -@dangerous (~shared:* +get)", 900, ODD));
    let (pids, primary) = (local.pids(), local.primary(0));
    let ask = |local: &Local, password, line| as_user(local, &primary, "app", password, line);
    assert_eq!([ask(&local, ODD, "SET app:1 1"), ask(&local, ODD, "GET shared:1")], ["OK", "nil"]);
    assert!(ask(&local, ODD, "SET shared:1 1").starts_with("-NOPERM"));
    local.ask::<()>(&primary, "ACL SETUSER by-hand on >by-hand +ping").unwrap();

    for (rules, cause) in
        [("+nosuch", "Unknown command"), ("(~a", "parenthesis"), ("+@all >inline-secret", "cannot set")]
    {
        local.edit(&spec(rules, 900, ODD));
        assert!(local.await_message("InvalidSpec", cause).starts_with("spec.users[app].rules"));
        assert_eq!(ask(&local, ODD, "SET app:1 2"), "OK");
    }
    local.edit(&spec("~* +@read", 900, "new-password\n"));
    local.await_ready();
    assert!(local.status().old_passwords_expire_time.is_some());
    assert_eq!([ODD, "new-password", "new-password\n"].map(|password| ask(&local, password, "GET app:1")), ["2"; 3]);
    assert!(ask(&local, ODD, "SET app:1 3").starts_with("-NOPERM"));
    local.edit(&spec("~* +@read", 1, "new-password"));
    local.await_that("the overlap's end", || ask(&local, ODD, "GET app:1").starts_with("-WRONGPASS"));
    assert_nothing_shows(&local, &["second line", "new-password", "inline-secret", &local.password()]);

    local.edit("{shards: 1}");
    local.await_ready();
    assert!(ask(&local, "new-password", "GET app:1").starts_with("-WRONGPASS"));
    assert_eq!((as_user(&local, &primary, "by-hand", "by-hand", "PING"), local.pids()), ("PONG".into(), pids));
}

#[test]
fn a_default_user_who_may_do_nothing_locks_out_neither_operator_nor_replicas_nor_sentinels() {
    let users = "[{name: default, rules: '-@all'}, {name: app, secretName: app, rules: '~* +@all'}]";
    let spec = format!("{{replicas: 1, users: {users}}}{}", secret("app", json!({"password": "p"})));
    let mut local = Local::of_kind(Kind::RedisSentinel, &spec);
    local.spawn();
    local.await_message("Healthy", "");
    let old = local.primary(0);
    assert!(as_user(&local, &old, "default", &local.password(), "GET a").starts_with("-NOPERM"));
    let mut client = Client::connect(local.port_of(&old)).unwrap();
    assert_eq!(client.run_all(["AUTH app p", "SET a 1", "WAIT 1 0"])[2], "1");

    local.kill(&[&old], |folder| fs::remove_dir_all(folder).unwrap());
    local.await_that("a failover", || local.status().is("Ready") && local.primary(0) != old);
    assert_eq!(as_user(&local, &old, "app", "p", "GET a"), "1");
    let sentinel = |line| as_user(&local, "c-sentinel-0", "app", "p", line);
    assert!(
        sentinel("SENTINEL GET-MASTER-ADDR-BY-NAME mymaster").contains(&local.port_of(&local.primary(0)).to_string())
    );
    assert!(sentinel("SENTINEL FAILOVER mymaster").starts_with("-NOPERM"));
}

fn trusting(authorities: Vec<u8>) -> Arc<ClientConfig> {
    Identity { authorities, ..Identity::default() }.client_config(Peer::Outside { alias: None }).unwrap()
}

fn over_tls(local: &Local, node: &str, tls: &Arc<ClientConfig>) -> Option<Client> {
    let mut client = Client::connect_tls(local.port_of(node), tls.clone()).ok()?;
    client.try_run(&format!("AUTH {}", local.password())).ok().map(|_| client)
}

#[test]
fn a_new_authority_of_the_operators_own_takes_over_with_no_restart_and_no_link_lost() {
    for (kind, spec) in [(Kind::RedisCluster, "{shards: 1, tls: {}}"), (Kind::RedisSentinel, "{replicas: 1, tls: {}}")]
    {
        let mut local = Local::of_kind(kind, spec);
        local.spawn();
        local.await_message("Healthy", "");
        let (pids, primary, old) = (local.pids(), local.primary(0), trusting(fs::read(local.path("ca.crt")).unwrap()));
        assert!(local.ask::<()>(&primary, "PING").is_err(), "a plain client was served");
        let mut open = over_tls(&local, &primary, &old).unwrap();

        fs::rename(local.path("c-ca"), local.path("former-ca")).unwrap();
        local
            .await_that("new certificates", || local.nodes().iter().all(|node| over_tls(&local, node, &old).is_none()));
        local.await_message("Healthy", "");
        let new = trusting(fs::read(local.path("c-tls/ca.crt")).unwrap());
        assert!(local.nodes().iter().all(|node| over_tls(&local, node, &new).is_some()));
        assert_eq!(open.run_all(["SET a 1", "WAIT 1 0"])[1], "1");
        assert_eq!(
            ([open.info("sync_full"), open.info("sync_partial_ok")], local.pids()),
            (["1".into(), "0".into()], pids)
        );

        local.edit(&spec.replace("{}", "{enabled: false}"));
        local.await_message("InvalidSpec", "spec.tls: cannot be turned on or off");
    }
}

#[test]
fn a_given_certificate_that_has_expired_never_reaches_the_nodes() {
    let authority = Authority::default();
    authority.issue("expired", 2020..2021);
    let file = |name: &str| fs::read_to_string(authority.path(name)).unwrap();
    let spec = |name: &str| {
        let keys = json!({"ca.crt": file("ca.crt"), "tls.crt": file(&format!("{name}.crt")), "tls.key": file(&format!("{name}.key"))});
        "{shards: 1, tls: {secretName: given, clientCertificates: true}}".to_owned() + &secret("given", keys)
    };
    let mut local = Local::new(&spec("node"));
    local.spawn();
    local.await_message("Healthy", "");
    assert_eq!(local.status().certificate_expire_time.unwrap(), "2100-01-01T00:00:00Z");
    assert!(over_tls(&local, "c-0-0", &authority.client_config(None)).is_none());

    local.edit(&spec("expired"));
    local.await_message("SecretUnusable", "Secret given has a certificate that expired at 2021-01-01");
    local.kill(&["c-0-1"], drop);
    let tls = authority.client_config(Some((&authority, "node")));
    let is_linked = |mut client: Client| client.info("connected_slaves") == "1";
    local.await_that("its return", || {
        ["c-0-0", "c-0-1"].iter().filter_map(|node| over_tls(&local, node, &tls)).any(is_linked)
    });
}

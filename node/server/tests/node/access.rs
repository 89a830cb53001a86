//! Users, their files, and the commands that are off by default.

use keyfleet_testkit::Server;

use crate::{NODE, node};

#[test]
fn a_user_may_use_only_its_commands_keys_and_channels() {
    let server = node(&[]);
    assert_eq!(server.run("ACL SETUSER app on >secret ~app:* &news +@all -@dangerous (%R~shared +get)"), "OK");
    let requests = ["AUTH app secret", "SET app:1 x", "GET shared", "SET shared x", "FLUSHALL", "PUBLISH other x"];
    let replies = [
        "OK",
        "OK",
        "nil",
        "-NOPERM No permissions to access a key",
        "-NOPERM User app has no permissions to run the 'flushall' command",
        "-NOPERM No permissions to access a channel",
    ];
    let mut client = server.client();
    assert_eq!(client.run_all(requests), replies);
    assert!(
        server.run("ACL LOG 1").text().starts_with("[[count, 1, reason, channel, context, toplevel, object, other")
    );
    server.run("ACL DELUSER app");
    assert!(client.try_run("PING").is_err());
}

#[test]
fn users_survive_a_restart_in_either_kind_of_file() {
    for (config, save) in [("aclfile users.acl\n", "ACL SAVE"), ("", "CONFIG REWRITE")] {
        let mut server = Server::new(NODE, &["node.conf"]);
        std::fs::write(server.path("node.conf"), config).unwrap();
        std::fs::write(server.path("users.acl"), "\u{feff}# nobody yet\r\n").unwrap();
        server.restart();
        server.client().call(&["ACL", "SETUSER", "o'neil", "on", ">#a b", "~\"quoted\"*", "+get", "(&x +publish)"]);
        let before = server.run("ACL LIST");
        assert_eq!(server.run(save), "OK");
        server.restart();
        assert_eq!(server.run("ACL LIST"), before);
        assert_eq!(server.client().call(&["AUTH", "o'neil", "#a b"]), "OK");
    }
}

#[test]
fn a_wrong_acl_file_changes_no_user() {
    let mut server = Server::new(NODE, &["--aclfile", "users.acl"]);
    std::fs::write(server.path("users.acl"), "user old on\n").unwrap();
    server.restart();
    std::fs::write(server.path("users.acl"), "user new on\nuser other +nosuchcommand\n").unwrap();
    assert!(server.run("ACL LOAD").text().contains("users.acl:2: Error in applying operation '+nosuchcommand'"));
    assert_eq!(server.run("ACL USERS"), "[default, old]");
}

#[test]
fn dangerous_things_can_be_hidden_or_are_off() {
    let server =
        node(&["--enable-debug-command", "no", "--rename-command", "flushall", "", "--rename-command", "keys", "look"]);
    assert!(server.run("DEBUG SLEEP 0").text().starts_with("-ERR DEBUG command not allowed"));
    assert!(server.run("CONFIG SET dir /").text().ends_with("can't set protected config"));
    assert!(server.run("FLUSHALL").is_error() && server.run("KEYS *").is_error());
    assert_eq!(server.run("LOOK *"), "[]");
}

#[test]
fn passwords_stay_out_of_slowlog_and_monitor() {
    let server = node(&["--slowlog-log-slower-than", "0"]);
    let mut monitor = server.client();
    monitor.run("MONITOR");
    server.client().run_all([
        "HELLO 2 AUTH default hunter2",
        "CONFIG SET masterauth hunter2",
        "ACL SETUSER a >hunter2",
        "AUTH hunter2",
    ]);
    assert!(monitor.receive().unwrap().text().ends_with(r#""HELLO" "2" "AUTH" "(redacted)" "(redacted)""#));
    let slowlog = server.run("SLOWLOG GET").text();
    assert!(slowlog.contains("masterauth") && !slowlog.contains("hunter2"), "{slowlog}");
}

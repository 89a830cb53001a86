//! SCRIPT DEBUG, from redis-cli and over the wire.

use std::io::Write;
use std::process::{Command, Stdio};

use keyfleet_testkit::{Client, Server, peers, program, wait_until};

use crate::node;

const SCRIPT: &str = r#"local total = 1
local shape = {1, "x\n", {deep = true}, 1.5}
local function double(number)
  local twice = number * 2
  redis.debug("doubled", twice, shape)
  return twice
end
total = double(3)
redis.call('SET', KEYS[1], total)
redis.breakpoint()
local found = redis.call('MGET', KEYS[1], 'absent')
for step = 1, 2 do
  total = total + step
end
return {total, found}"#;

/// What redis-cli prints when these lines are typed at its debugger.
fn transcript(server: &Server, mode: &str, typed: &str) -> Option<String> {
    std::fs::write(server.path("script.lua"), SCRIPT).unwrap();
    let mut cli = Command::new(program("redis-cli")?);
    cli.args(["-p", &server.port.to_string(), mode, "--eval", "script.lua", "key", ",", "arg"]).env("TERM", "dumb");
    let mut cli = cli.current_dir(server.dir()).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    writeln!(cli.stdin.take().unwrap(), "{}", typed.replace("; ", "\n")).unwrap();
    Some(String::from_utf8(cli.wait_with_output().unwrap().stdout).unwrap())
}

/// A client whose script is stopped at its first line.
#[track_caller]
fn debug(server: &Server, mode: &str, script: &str) -> Client {
    let mut client = server.client();
    assert_eq!(client.call(&["SCRIPT", "DEBUG", mode]), "OK");
    assert_has(client.call(&["EVAL", script, "0"]).text(), "* Stopped at 1");
    client
}

/// Lets the script run to its end, and returns its reply.
#[track_caller]
fn finish(mut client: Client, command: &str) -> String {
    assert_has(client.run(command).text(), "<endsession>");
    let reply = client.receive().unwrap().text();
    assert!(client.receive().is_err(), "the connection is closed");
    reply
}

#[track_caller]
fn assert_has(text: String, part: &str) {
    assert!(text.contains(part), "no {part:?} in {text:.2000}");
}

#[test]
fn redis_cli_shows_the_session_that_a_real_redis_gives() {
    let typed = "s; s; step; s; s; print; p total; p KEYS; p absent; trace; list; l 2 1; break 13 99 x; b; b -13 -12; \
                 b 13; eval 1+1; e return {a=2}; e x y; e absent; redis get key; r hgetall h; maxlen; m 10; \
                 n; next; n; n; n; continue; p step; b 0; whole; c; restart; abort";
    for mode in ["--ldb", "--ldb-sync-mode"] {
        let Some(ours) = transcript(&node(&[]), mode, typed) else { return };
        let parts = [
            "<value> twice = 6",
            r#"<debug> line 5: "doubled", 6, {1; "x\n"; {["deep"]=true}; 1.5}"#,
            "* Stopped at 11, stop reason = redis.breakpoint() called",
            r#"<reply> ["6",NULL]"#,
            "->#13    total = total + step",
            "1) (integer) 9",
            "ERR script aborted for user request",
        ];
        parts.iter().for_each(|part| assert_has(ours.clone(), part));
        for peer in peers().iter().filter(|peer| !peer.to_string_lossy().contains("valkey")) {
            assert_eq!(Some(&ours), transcript(&Server::start(peer, &[]), mode, typed).as_ref(), "{peer:?}");
        }
    }
}

#[test]
fn nothing_that_a_yes_session_does_is_kept_replicated_or_seen() {
    let (server, replica) = (node(&["--appendonly", "yes", "--notify-keyspace-events", "KEA"]), node(&[]));
    let (mut other, mut listener) = (server.client(), server.client());
    other.run_all(["SET text old", "SET gone soon EX 1000", "RPUSH order b a", "MSET weight:a 1 weight:b 2"]);
    other.run_all((0..1000).map(|number| format!("HSET large field:{number} {number}")));
    replica.follow(&server);
    listener.run("PSUBSCRIBE *");
    other.run("WATCH text large");
    let state = |server: &Server| (server.run("DEBUG DIGEST").text(), server.info("rdb_changes_since_last_save"));
    let before = state(&server);

    let mut client = debug(&server, "YES", "return redis.call('GET', 'text')");
    let steps = [
        ("APPEND text er", "<reply> 5"),
        ("HDEL large field:1", "<reply> 1"),
        ("HLEN large", "<reply> 999"),
        ("DEL gone", "<reply> 1"),
        ("EXISTS gone", "<reply> 0"),
        ("COPY text text DB 3", "<reply> 1"),
        ("PUBLISH news hello", "<reply> 0"),
        ("BLPOP empty 0", "<reply> NULL"),
        ("SORT order BY weight:*", r#"<reply> ["a","b"]"#),
        ("DBSIZE", "<reply> 5"),
        ("MIGRATE 127.0.0.1 1 text 0 1", "needs SCRIPT DEBUG SYNC"),
        ("FLUSHDB", "+OK"),
        ("DBSIZE", "<reply> 0"),
        ("SELECT 3", "+OK"),
    ];
    for (command, shown) in steps {
        assert_has(client.run(&format!("redis {command}")).text(), shown);
        assert_eq!(state(&server), before, "after {command}");
    }
    assert_eq!(finish(client, "continue"), "older");

    assert_eq!(other.run_all(["MULTI", "HLEN large", "EXEC"])[2], "[1000]");
    assert_eq!(listener.run("PING"), "[pong, ]");
    replica.wait_for_sync(&server);
    assert_eq!(state(&replica).0, before.0);
    other.run("DEBUG LOADAOF");
    assert_eq!(state(&server).0, before.0);
}

#[test]
fn a_sync_session_runs_alone_and_its_writes_are_kept() {
    let (server, replica) = (node(&["--appendonly", "yes", "--appendfsync", "always"]), node(&[]));
    replica.follow(&server);
    let mut other = server.client();
    other.run("CONFIG SET busy-reply-threshold 0");
    let script = "redis.call('INCR', 'count')\nreturn redis.call('INCR', 'count')";
    let mut client = debug(&server, "SYNC", script);
    assert_has(client.run("step").text(), "<reply> 1");
    other.send("GET count").unwrap();
    client.run("print");
    assert_eq!(finish(client, "step"), "2");
    assert_eq!(other.receive().unwrap(), "2");

    // A console that goes must not leave half of a script's work.
    debug(&server, "SYNC", script).run("step");
    assert_eq!(other.run("GET count"), "4");
    replica.wait_for_sync(&server);
    assert_eq!(replica.run("GET count"), "4");
}

#[test]
fn a_long_sync_session_is_reported_as_busy_and_can_be_killed() {
    let server = node(&["--busy-reply-threshold", "20"]);
    let mut client = debug(&server, "SYNC", "return 1");
    assert_has(server.run("PING").text(), "-BUSY");
    assert_eq!(server.run("SCRIPT KILL"), "OK");
    assert_eq!(client.receive().unwrap(), "[<endsession>]");
    assert_has(client.receive().unwrap().text(), "killed");
    assert_eq!(server.run("PING"), "PONG");
}

#[test]
fn an_idle_session_is_ended() {
    let server = node(&["--script-debug-timeout", "1"]);
    for mut client in ["YES", "SYNC"].map(|mode| debug(&server, mode, "return redis.call('INCR', 'count')")) {
        assert_eq!(client.receive().unwrap(), "[<endsession>]");
        assert_has(client.receive().unwrap().text(), "script-debug-timeout");
    }
    assert_eq!(server.run("GET count"), "1");
}

#[test]
fn endless_loops_and_values_come_back_to_the_console() {
    let server = node(&["--busy-reply-threshold", "200"]);
    let mut client = debug(&server, "YES", "local t = {}\nfor i = 1, 50 do t[i] = t end\nwhile true do end");
    assert_has(client.run("continue").text(), "stop reason = timeout reached");
    assert_has(client.run("eval while true do end").text(), "<error> ldb_eval:1: timeout reached");
    assert_has(client.run("print t").text(), "(cut; see maxlen)");
    client.run("maxlen 0");
    assert!(client.run("print t").0.len() < 2 << 20);
    assert_has(finish(client, "abort"), "aborted");

    let client = debug(&server, "YES", "while true do pcall(function() while true do end end) end");
    assert_has(finish(client, "abort"), "aborted");
}

#[test]
fn sessions_are_limited_in_number_and_refused_where_they_cannot_work() {
    let server = node(&[]);
    let start = |script| server.client().run_all(["SCRIPT DEBUG YES", script]).remove(1).text();
    let sessions: Vec<_> = (0..4).map(|_| debug(&server, "YES", "while true do end")).collect();
    assert_eq!(start("EVAL 'return 1' 0"), "[<endsession>]");
    drop(sessions);
    wait_until("a session can start", || start("EVAL 'return 1' 0").contains("Stopped"));

    assert_has(start("EVALSHA 0000 0"), "use EVAL instead");
    let replies = server.client().run_all(["SCRIPT DEBUG YES", "MULTI", "EVAL 'return 1' 0", "EXEC"]);
    assert_has(replies[3].text(), "inside a transaction");
    assert_eq!(server.client().run_all(["SCRIPT DEBUG SYNC", "SCRIPT DEBUG NO", "EVAL 'return 1' 0"])[2], "1");
}

#[test]
fn a_yes_session_has_only_its_users_rights_and_evicts_nothing() {
    let server = node(&["--maxmemory", "20mb", "--maxmemory-policy", "allkeys-lru", "--script-memory-limit", "40mb"]);
    server.client().run_all(["SET secret 1", "ACL SETUSER default resetkeys ~open:*"]);
    let mut client = debug(&server, "YES", "return 1");
    assert_has(client.run("redis GET secret").text(), "<error> ERR ACL failure");
    assert_has(client.run("redis SETRANGE open:large 50000000 x").text(), "<reply> 50000001");
    assert_has(client.run("redis SET open:more x").text(), "script-memory-limit");
    assert_eq!(server.run("DBSIZE"), "1");
}

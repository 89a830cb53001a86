//! Lua scripts and function libraries.

use keyfleet_testkit::{Client, Server, peers, wait_until};

use crate::node;

const LIBRARY: &str = "#!lua name=counters
    redis.register_function('bump', function(keys) return redis.call('INCR', keys[1]) end)
    redis.register_function{function_name = 'peek', flags = {'no-writes'},
        callback = function(keys) return redis.call('GET', keys[1]) end}";

/// Loops until some client has the name `go`, which HELLO can give while the node is busy.
const AWAIT_GO: &str = "while not redis.call('CLIENT', 'LIST'):find('name=go') do end";

#[track_caller]
fn eval(client: &mut Client, script: &str) -> String {
    client.call(&["EVAL", script, "0"]).text()
}

/// Starts a script, and returns its client once the node answers BUSY.
fn start_long_script(server: &Server, script: &str) -> Client {
    let (mut runner, mut other) = (server.client(), server.client());
    runner.run_all(["CONFIG SET busy-reply-threshold 1", "DEBUG SET-DISABLE-DENY-SCRIPTS 1"]);
    runner.send_args(&["EVAL", script, "0"]).unwrap();
    wait_until("the node is busy", || other.run("PING").text().starts_with("-BUSY"));
    runner
}

#[test]
fn scripts_give_the_replies_of_a_real_redis() {
    let scripts = [
        "return {1, 2.9, 'a', true, false, {ok = 'b'}, {err = 'C d'}, {double = 1.5}, {big_number = '1'}, nil, 1}",
        "return {map = {a = {set = {b = true}}}}",
        "return {verbatim_string = {format = 'txt', string = 'a'}}",
        "redis.setresp(3) redis.call('HSET', 'h', 'f', 1/4) return {redis.call('HGETALL', 'h'), false}",
        "redis.setresp(3) redis.call('ZADD', 'z', 1e20, 'a') return redis.call('ZSCORE', 'z', 'a')",
        "return redis.call('INCR', 'h')",
        "return {redis.pcall('INCR', 'h').err, pcall(redis.call, 'INCR', 'h')}",
        "return {redis.error_reply('A b').err, redis.error_reply('a').err, redis.status_reply('c').ok}",
        "\nreturn missing",
        "return 1 +",
        "error({err = 'MINE a'})",
        "return string.rep()",
        "#!lua flags=no-writes\nredis.call('DEL', 'h')",
        "math.randomseed(42) return {math.random(1e6), math.random(-5, 5), tostring(math.random())}",
        "return cjson.encode({1e15, 0.1, -0.0, 1e-7, 123456.789, '/\\127\\0é', {}, {[5] = 1}, {[1.5] = cjson.null}})",
        "return cjson.encode(cjson.decode('[0x10, +1, 01, 1e2, \"\\\\u00e9\\\\ud83d\\\\ude00\", {\"a\": null}]'))",
        "local t = {} for i, text in ipairs{'', '{1', '[1 2', '{\"a\" 1', '\"a', '\"\\\\x\"', '-', 'nul', '1 1'} do
            t[i] = select(2, pcall(cjson.decode, text)) end return t",
        "return cjson.encode(function() end)",
        "return cmsgpack.pack(0, -1, 255, -129, 2^31, -2^40, 0.5, 0.1, 1/0, ('a'):rep(40), {1, {a = false}}, {[2] = 1})",
        "return {cmsgpack.unpack_limit(cmsgpack.pack(1, {2}, 3), 2)}",
        "return cmsgpack.unpack('\\146\\1')",
        "return struct.pack('>!4bi2dI3<lfc3sx', -1, 258, 0.5, 7, -2, 1.5, 'abcd', 'e')",
        "return {struct.size('!bi'), struct.unpack('<i2Bc0s', '\\254\\255\\1ab\\0')}",
        "return {bit.tobit(2^40 + 1.5), bit.band(-1, 255, 15), bit.rol(-2, 33), bit.bswap(1), bit.tohex(-2, -4)}",
    ];
    let is_redis = |peer: &Server| !peer.run("INFO server").text().contains("valkey_version");
    for peer in peers().into_iter().map(|program| Server::start(program, &[])).filter(is_redis) {
        let server = node(&[]);
        let (mut ours, mut theirs) = (server.client(), peer.client());
        let mut differences = Vec::new();
        for hello in ["HELLO 2", "HELLO 3"] {
            _ = (ours.run(hello), theirs.run(hello));
            for request in scripts.map(|script| ["EVAL", script, "0"]) {
                let replies = (ours.call(&request), theirs.call(&request));
                if replies.0 != replies.1 {
                    differences.push((request[1], replies));
                }
            }
        }
        assert!(differences.is_empty(), "{}: {differences:#?}", peer.program.display());

        ours.call(&["FUNCTION", "LOAD", LIBRARY]);
        assert_eq!(theirs.call(&[b"FUNCTION", &b"RESTORE"[..], &ours.run("FUNCTION DUMP").bytes()]).text(), "OK");
        ours.run("FUNCTION FLUSH");
        server.follow(&peer);
        server.wait_for_sync(&peer);
        assert_eq!(ours.run("FCALL_RO peek 1 absent").text(), "nil");
    }
}

#[test]
fn libraries_survive_a_restart_from_either_file() {
    for (args, last_command) in [(&[][..], "SAVE"), (&["--appendonly", "yes", "--appendfsync", "always"], "PING")] {
        let mut server = node(args);
        assert_eq!(server.client().call(&["FUNCTION", "LOAD", LIBRARY]).text(), "counters");
        server.client().run_all(["FCALL bump 1 n", last_command]);
        server.kill();
        server.restart();
        assert_eq!(server.run("FCALL bump 1 n").integer(), 2);
    }
}

#[test]
fn a_replica_gets_libraries_and_effects_and_runs_only_what_reads() {
    let (primary, replica) = (node(&[]), node(&[]));
    primary.client().call(&["FUNCTION", "LOAD", LIBRARY]);
    replica.follow(&primary);
    replica.wait_for_sync(&primary);
    let script = "redis.call('SET', 'n', math.random(1e9)) redis.set_repl(redis.REPL_NONE) redis.call('SET', 'own', 1)";
    eval(&mut primary.client(), script);
    let number = primary.run("FCALL bump 1 n").text();
    wait_until("the effects arrive", || replica.run("FCALL peek 1 n").text() == number);
    assert_eq!(replica.run("EXISTS own").integer(), 0);
    assert!(replica.run("FCALL bump 1 n").text().starts_with("-READONLY"));
    primary.run("FUNCTION DELETE counters");
    wait_until("the library is gone", || replica.run("FUNCTION LIST").text() == "[]");
}

#[test]
fn a_busy_script_that_has_only_read_can_be_killed() {
    let server = node(&[]);
    let mut runner = start_long_script(&server, "while true do pcall(redis.call, 'GET', 'k') end");
    assert!(server.run("FUNCTION KILL").text().starts_with("-BUSY"));
    assert_eq!(server.run("SCRIPT KILL").text(), "OK");
    assert!(runner.receive().unwrap().text().starts_with("-ERR Script killed by user"));
    assert_eq!(eval(&mut runner, "return 1"), "1");
}

#[test]
fn other_clients_do_not_break_into_a_busy_script() {
    let server = node(&[]);
    let mut waiter = server.client();
    waiter.send("BLPOP list 0").unwrap();
    wait_until("it waits", || server.info("blocked_clients") == "1");
    let script = format!(
        "redis.call('SET', 'brief', 1, 'PX', 1) redis.call('LPUSH', 'list', 'first') {AWAIT_GO}
         redis.call('LPUSH', 'list', 'last') return redis.call('EXISTS', 'brief')"
    );
    let (mut runner, mut other) = (start_long_script(&server, &script), server.client());
    std::thread::sleep(std::time::Duration::from_millis(5));
    assert!(other.run("SCRIPT KILL").text().starts_with("-UNKILLABLE"));
    other.run_all(["WATCH brief", "HELLO 2 SETNAME go"]);
    assert_eq!(runner.receive().unwrap().integer(), 1);
    assert_eq!(waiter.receive().unwrap().text(), "[list, last]");
}

#[test]
fn a_shutdown_in_the_middle_of_a_script_keeps_none_of_its_writes() {
    let mut server = node(&["--appendonly", "yes", "--appendfsync", "always"]);
    server.run("SET before 1");
    let _runner = start_long_script(&server, "redis.call('SET', 'half', 1) while true do end");
    assert!(server.run("SHUTDOWN").text().starts_with("-BUSY"));
    server.client().send("SHUTDOWN NOSAVE").unwrap();
    assert!(server.wait_for_exit().success());
    server.restart();
    assert_eq!(server.run("MGET before half").text(), "[1, nil]");
}

#[test]
fn the_primary_waits_for_a_busy_script_on_its_replica() {
    let (primary, replica) = (node(&[]), node(&[]));
    replica.follow(&primary);
    replica.wait_for_sync(&primary);
    let mut runner = start_long_script(&replica, &format!("{AWAIT_GO} return redis.call('EXISTS', 'k')"));
    primary.client().run_all(["SET k 1", "WAIT 1 50"]);
    let mut other = replica.client();
    other.run("HELLO 2 SETNAME go");
    assert_eq!(runner.receive().unwrap().integer(), 0);
    wait_until("the write arrives", || other.run("GET k").text() == "1");
}

#[test]
fn a_pause_of_writes_holds_only_scripts_that_may_write() {
    let server = node(&[]);
    let (mut reader, mut writer) = (server.client(), server.client());
    reader.run("CLIENT PAUSE 600000 WRITE");
    writer.send_args(&["EVAL", "return redis.call('INCR', 'n')", "0"]).unwrap();
    wait_until("it is held", || server.info("blocked_clients") == "1");
    assert_eq!(eval(&mut reader, "#!lua flags=no-writes\nreturn redis.call('EXISTS', 'n')"), "0");
    reader.run("CLIENT UNPAUSE");
    assert_eq!(writer.receive().unwrap().integer(), 1);
}

#[test]
fn in_a_cluster_a_script_with_a_shebang_keeps_to_one_slot() {
    let server = node(&["--cluster-enabled", "yes"]);
    let mut client = server.client();
    client.run("CLUSTER ADDSLOTSRANGE 0 16383");
    wait_until("the cluster is up", || client.field("CLUSTER INFO", "cluster_state") == "ok");
    let body = "return redis.call('EXISTS', 'a') + redis.call('EXISTS', 'b')";
    assert_eq!(eval(&mut client, body), "0");
    assert_eq!(eval(&mut client, &format!("#!lua flags=allow-cross-slot-keys\n{body}")), "0");
    assert!(eval(&mut client, &format!("#!lua\n{body}")).contains("do not hash to the same slot"));
    assert!(eval(&mut client, "#!lua flags=no-cluster\nreturn 1").contains("'no-cluster' flag"));
}

#[test]
fn a_script_that_misbehaves_gets_an_error_and_the_node_goes_on() {
    let server = node(&["--script-memory-limit", "4mb"]);
    let mut client = server.client();
    for (script, cause) in [
        ("local t = {} while true do t = {t} end", "not enough memory"),
        ("local t = {('x'):rep(1000)} for i = 1, 60 do t = {t, t} end return t", "script-memory-limit"),
        ("local function f() string.gsub('a', 'a', f) end f()", "stack overflow"),
        ("cjson.decode(('['):rep(1e5))", "too many nested"),
        ("bit.band({})", "bad argument #1 to 'band'"),
        ("redis.call('EVAL', 'return 1', 0)", "not allowed from script"),
    ] {
        let reply = eval(&mut client, script);
        assert!(reply.starts_with("-ERR") && reply.contains(cause), "{script} gave {reply}");
    }
    assert_eq!(eval(&mut client, "return redis.call('PING')"), "PONG");
}

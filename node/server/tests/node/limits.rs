//! Every size that a client chooses is bounded, and nothing that it sends stops the node.

use std::io::Write;

use fastrand::Rng;
use keyfleet_resp::Frame;
use keyfleet_testkit::{Client, Reply, Server, wait_until};

use crate::node;

fn used_bytes(server: &Server) -> usize {
    server.info("used_memory").parse().unwrap()
}

#[test]
fn memory_follows_the_bytes_received_and_not_a_claimed_length() {
    let server = node(&[]);
    let before = used_bytes(&server);
    let claims = ["*2\r\n$4\r\nECHO\r\n$536870912\r\nsome", "*2147483647\r\n$4\r\nMSET\r\n"];
    let _clients = claims.map(|claim| {
        let mut client = server.client();
        write!(client.stream, "PING\r\n{claim}").unwrap();
        assert_eq!(client.receive().unwrap(), "PONG");
        client
    });
    assert!(used_bytes(&server) < before + (1 << 20));

    let mut client = server.client();
    client.stream.write_all(b"*1\r\n$536870913\r\n").unwrap();
    assert_eq!(client.receive().unwrap(), "-ERR Protocol error: invalid bulk length");
    assert!(server.run("SETRANGE a 536870912 x").text().contains("exceeds maximum allowed size"));
}

#[test]
fn a_client_is_closed_when_its_requests_or_its_replies_pile_up() {
    let server = node(&["--client-query-buffer-limit", "1mb", "--client-output-buffer-limit", "normal 1mb 0 0"]);
    let (mut talker, mut queuer, mut deaf) = (server.client(), server.client(), server.client());
    let value = "x".repeat(100_000);
    server.client().call(&["SET", "a", &value]);
    _ = talker.send_args(&["ECHO", &value.repeat(30)]);
    queuer.run("MULTI");
    _ = (0..30).try_for_each(|_| queuer.send_args(&["SET", "b", &value]));
    _ = (0..1000).try_for_each(|_| deaf.send("GET a"));
    wait_until("all three are closed", || server.info("connected_clients") == "1");
    assert_eq!(server.info("client_query_buffer_limit_disconnections"), "2");
    assert_eq!(server.info("client_output_buffer_limit_disconnections"), "1");
}

#[test]
fn a_client_beyond_maxclients_is_told_so() {
    let server = node(&[]);
    let mut first = server.client();
    wait_until("it is alone", || first.info("connected_clients") == "1");
    first.run("CONFIG SET maxclients 1");
    assert_eq!(server.client().receive().unwrap(), "-ERR max number of clients reached");
    assert_eq!(first.info("rejected_connections"), "1");
}

#[test]
fn deep_nesting_is_an_error_or_is_cut_off() {
    let server = node(&[]);
    let mut client = server.client();
    let cases = [
        ("cjson.encode(cycle)", "excessive nesting"),
        ("cjson.decode(string.rep('[', 1e5))", "too many nested"),
        ("cmsgpack.unpack(string.rep('\\145', 1e5))", "-ERR"),
        ("#cmsgpack.pack(cycle)", "17"),
        ("select(2, loadstring(string.rep('(', 1e5)))", "too many syntax levels"),
    ];
    for (expression, expected) in cases {
        let reply = client.call(&["EVAL", &format!("local cycle = {{}} cycle[1] = cycle return {expression}"), "0"]);
        assert!(reply.text().contains(expected), "{expression} gave {reply:?}");
    }
    let key = "a".repeat(50_000);
    client.call(&["SET", &key, "1"]);
    assert_eq!(client.call(&["KEYS", &"*?".repeat(50_000)]).text(), format!("[{key}]"));
    assert_eq!(client.call(&["KEYS", &format!("{}b", "a*".repeat(1000))]), "[]");
    // The test's own parser refuses a reply this deep, so only the node's survival is checked.
    client.send_args(&["EVAL", "local cycle = {} cycle[1] = cycle return cycle", "0"]).unwrap();
    assert!(client.receive().is_err_and(|error| error.to_string().contains("nested")));
    assert_eq!(server.run("PING"), "PONG");
}

/// These stop or reconfigure the node, reach other servers, or change how the connection is answered.
const UNTRIED: &str = "shutdown debug replicaof slaveof failover migrate sync psync replconf monitor quit reset multi \
    exec discard config|set acl|setuser acl|deluser client|kill client|pause client|reply client|tracking script|debug \
    subscribe psubscribe ssubscribe unsubscribe punsubscribe sunsubscribe";
const SETUP: &str = "FLUSHALL; SET text 10; RPUSH list a b 1; HSET hash a 1 b 2; HPEXPIRE hash 99999 FIELDS 1 a; \
    SADD set a b 1; SADD numbers 1 2; ZADD zset 1 a inf b; GEOADD places 1 1 a 2 2 b; PFADD hll a; BF.ADD bloom a; \
    XADD stream 1-1 a 1; XADD stream 2-1 a 1; XGROUP CREATE stream a 0; XREADGROUP GROUP a a STREAMS stream >";
const KEYS: &str = "text list hash set numbers zset places hll bloom stream absent";
const NUMBERS: &str = "0 1 1 1 2 2 3 -1 -2 64 2147483647 2147483648 -2147483648 4294967296 4611686018427387904 \
    9223372036854775807 9223372036854775806 -9223372036854775807 -9223372036854775808 18446744073709551615";
const TEXTS: &str = " a a b * - + ( [ (1 [a $ > ~ = 0-1 1-1 1-* 18446744073709551615-18446744073709551615 nan inf -inf \
    1e308 -1e308 1e-320 0.5 i64 u63 #9223372036854775807 \u{0} é";

fn field<'a>(map: &'a Frame<'a>, name: &str) -> Option<&'a Frame<'a>> {
    items(map).chunks(2).find(|pair| Reply::text_of(&pair[0]) == name).map(|pair| &pair[1])
}

fn items<'a>(frame: &'a Frame<'a>) -> &'a [Frame<'a>] {
    if let Frame::Array(items) = frame { items } else { &[] }
}

/// Words in the shape that COMMAND DOCS gives an argument, with extreme values.
fn add_words(argument: &Frame<'_>, rng: &mut Rng, words: &mut Vec<String>) {
    let text = |name| field(argument, name).map(Reply::text_of).unwrap_or_default();
    let most = if text("flags").contains("multiple") { 2 } else { 1 };
    for _ in 0..rng.usize(usize::from(!text("flags").contains("optional"))..=most) {
        words.extend(field(argument, "token").map(Reply::text_of));
        let parts = field(argument, "arguments").map_or(&[][..], items);
        let choices = match &*text("type") {
            "pure-token" => continue,
            "oneof" | "block" => {
                let chosen = (text("type") == "oneof").then(|| rng.usize(..parts.len()));
                let parts = chosen.map_or(parts, |index| &parts[index..=index]);
                parts.iter().for_each(|part| add_words(part, rng, words));
                continue;
            }
            "key" => KEYS,
            _ if ["key", "source", "destination"].contains(&&*text("name")) => KEYS,
            _ => [NUMBERS, NUMBERS, TEXTS][rng.usize(..3)],
        };
        words.extend(rng.choice(choices.split(' ').collect::<Vec<_>>()).map(String::from));
    }
}

fn try_command(client: &mut Client, name: &str, docs: &Frame<'_>, rng: &mut Rng) {
    let mut words: Vec<String> = name.split('|').map(String::from).collect();
    field(docs, "arguments").into_iter().flat_map(items).for_each(|argument| add_words(argument, rng, &mut words));
    // Redis, too, would spend minutes on so many repeats.
    if name.contains("rand") && words.iter().any(|word| word.starts_with('-') && word.len() > 9) {
        return;
    }
    // Inside a transaction nothing blocks.
    let sent = client.send("MULTI").and_then(|()| client.send_args(&words)).and_then(|()| client.send("EXEC"));
    let answered = sent.and_then(|()| (0..3).try_for_each(|_| client.receive().map(drop)));
    answered.unwrap_or_else(|error| panic!("{words:?}: {error}"));
}

#[test]
fn an_import_cannot_grow_a_string_past_the_limit() {
    let server = node(&["--proto-max-bulk-len", "1mb"]);
    let mut client = server.client();
    assert_eq!(client.run_all(["CLIENT IMPORT-SOURCE ON", "SETRANGE a 1048575 x"]), ["OK", "1048576"]);
    for line in ["APPEND a x", "SETRANGE a 9223372036854775807 x", "SETBIT a 8388608 1"] {
        assert!(client.run(line).is_error(), "{line}");
    }
    assert_eq!(client.run("STRLEN a"), "1048576");
}

/// `KEYFLEET_SEEDS` sets how many rounds run.
#[test]
fn no_command_panics_on_extreme_arguments() {
    let server = node(&["--proto-max-bulk-len", "1mb", "--maxmemory", "1gb", "--notify-keyspace-events", "KEA"]);
    let mut client = server.client();
    let docs = client.run("COMMAND DOCS");
    let docs = docs.frame();
    let subcommands = items(&docs).chunks(2).filter_map(|pair| field(&pair[1], "subcommands")).flat_map(items);
    let all: Vec<_> = items(&docs).iter().chain(subcommands).collect();
    // The node's order differs from run to run, and some commands change how later ones are served.
    let mut pairs: Vec<_> = all.chunks(2).collect();
    pairs.sort_by_cached_key(|pair| Reply::text_of(pair[0]));
    for seed in 0..std::env::var("KEYFLEET_SEEDS").map_or(2, |count| count.parse().unwrap()) {
        let mut rng = Rng::with_seed(seed);
        rng.shuffle(&mut pairs);
        for pair in &pairs {
            let name = Reply::text_of(pair[0]);
            if !UNTRIED.split(' ').any(|untried| untried == name) {
                client.run_all(SETUP.split("; "));
                (0..20).for_each(|_| try_command(&mut client, &name, pair[1], &mut rng));
            }
        }
    }
}

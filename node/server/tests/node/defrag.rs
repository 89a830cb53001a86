//! `activedefrag` on a real process.

use keyfleet_testkit::{Server, wait_until};

use crate::node;

fn figure(server: &Server, name: &str) -> u64 {
    server.info(name).parse().unwrap()
}

fn start_defrag(server: &Server) {
    let eager = "active-defrag-ignore-bytes 1 active-defrag-threshold-lower 0 active-defrag-cycle-min 90";
    assert_eq!(server.run(&format!("CONFIG SET activedefrag yes {eager}")), "OK");
}

#[test]
fn memory_goes_back_to_the_system_once_most_keys_are_deleted() {
    let server = node(&[]);
    let mut client = server.client();
    assert_eq!(client.run("DEBUG POPULATE 100000 key 1000"), "OK");
    client.run_all((0..100_000).filter(|number| number % 5 != 0).map(|number| format!("DEL key:{number}")));
    let (digest, resident) = (client.run("DEBUG DIGEST").text(), figure(&server, "used_memory_rss"));
    start_defrag(&server);
    wait_until("50 MB have gone back", || figure(&server, "used_memory_rss") < resident - 50_000_000);
    assert_eq!(client.run("DEBUG DIGEST").text(), digest);
}

#[test]
fn values_of_every_shape_come_through_a_pass_that_writes_interrupt() {
    let (moved, plain) = (node(&[]), node(&[]));
    let mut clients = [moved.client(), plain.client()];
    let mut run_on_both = |lines: Vec<String>| clients.iter_mut().for_each(|client| drop(client.run_all(&lines)));
    let add = |number: usize| {
        let text = format!("{number:060}");
        let keys = ["large".to_owned(), number.to_string()];
        keys.into_iter().flat_map(move |key| {
            let [set, hash] = [format!("SADD set:{key} {text}"), format!("HSET hash:{key} {text} {text}")];
            [set, hash, format!("ZADD sorted:{key} {number} {text}"), format!("RPUSH list:{key} {text}")]
        })
    };
    let remove = |number: usize| {
        let small = format!("DEL set:{number} hash:{number} sorted:{number} list:{number}");
        ["SREM set", "HDEL hash", "ZREM sorted"]
            .map(|start| format!("{start}:large {number:060}"))
            .into_iter()
            .chain([small])
    };
    run_on_both((0..6000).flat_map(add).collect());
    run_on_both((0..6000).filter(|number| number % 4 != 0).flat_map(remove).collect());
    start_defrag(&moved);
    let mut numbers = (0..6000).cycle();
    wait_until("a pass has ended", || {
        run_on_both(numbers.next().into_iter().flat_map(|number| remove(number).chain(add(number))).collect());
        figure(&moved, "active_defrag_hits") > 1000 && figure(&moved, "active_defrag_running") == 0
    });
    assert_eq!(moved.run("DEBUG DIGEST").text(), plain.run("DEBUG DIGEST").text());
}

//! MIGRATE between plain servers.

use keyfleet_testkit::{Server, Signal, wait_until};

use crate::fleet::NODE;

#[test]
fn keys_move_with_their_expiry_and_leave_the_replica_too() {
    let (source, replica) = (Server::start(NODE, &[]), Server::start(NODE, &[]));
    let target = Server::start(NODE, &["--requirepass", "secret"]);
    replica.follow(&source);
    let (mut here, mut there) = (source.client(), target.client());
    there.run_all(["AUTH secret", "SELECT 2", "SET taken old"]);
    here.run_all(["SET a 1 EX 1000", "RPUSH list x y", "SET taken new"]);
    let mut migrate = |rest: &str| here.run(&format!("MIGRATE 127.0.0.1 {} {rest}", target.port)).text();

    assert_eq!(migrate("missing 2 5000"), "NOKEY");
    assert!(migrate("a 2 5000").starts_with("-ERR Target instance replied with error: NOAUTH"));
    assert!(migrate("a 99 5000 AUTH secret").contains("out of range"));
    assert_eq!(migrate("list 2 5000 COPY AUTH secret"), "OK");
    assert!(migrate("'' 2 5000 AUTH secret KEYS a taken").contains("BUSYKEY"));
    assert_eq!(source.run("EXISTS a"), "0");
    assert_eq!(migrate("'' 2 5000 REPLACE AUTH2 default secret KEYS taken list"), "OK");

    assert_eq!(there.run_all(["MGET a taken", "LRANGE list 0 -1"]), ["[1, new]", "[x, y]"]);
    assert!(there.run("TTL a").integer() > 900);
    replica.wait_for_sync(&source);
    assert_eq!([source.run("DBSIZE"), replica.run("DBSIZE")], ["0", "0"]);
}

#[test]
fn a_slow_target_holds_up_writes_but_not_reads_and_a_dead_one_loses_nothing() {
    let (source, mut target) = (Server::start(NODE, &[]), Server::start(NODE, &[]));
    let line = format!("MIGRATE 127.0.0.1 {} a 0 60000", target.port);
    let (mut mover, mut writer) = (source.client(), source.client());
    source.run("SET a 1");
    target.signal(Signal::STOP);
    mover.send(&line).unwrap();
    wait_until("the key is on its way", || source.info("cmdstat_migrate").starts_with("calls=1"));
    writer.send("APPEND a 2").unwrap();
    assert_eq!(source.run("GET a"), "1");
    target.signal(Signal::CONT);
    assert_eq!([mover.receive().unwrap(), writer.receive().unwrap(), target.run("GET a")], ["OK", "1", "1"]);

    target.restart();
    assert_eq!(mover.run_all(["MULTI", &line, "SET a 3", "EXEC"])[3], "[OK, OK]");
    target.kill();
    assert!(mover.run(&line).text().starts_with("-IOERR"));
    assert_eq!(source.run("GET a"), "3");
}

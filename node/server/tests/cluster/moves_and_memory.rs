//! Where slots meet `maxmemory`, expiry and the AOF.

use std::time::Duration;

use keyfleet_testkit::{FaultyDisk, Server, Signal, wait_until};

use crate::fleet::Fleet;
use crate::moves::{await_end, await_key_counts, latest_state, start_move};

const SLOT: &str = "3300 3300";
/// No frozen node is taken for failed.
const PATIENT: &[&str] = &["--cluster-node-timeout", "600000"];

fn set_maxmemory(server: &Server, room_bytes: usize) {
    assert_eq!(server.run(&format!("CONFIG SET maxmemory {}", server.number("used_memory") + room_bytes)), "OK");
}

#[track_caller]
fn write(server: &Server, keys: impl Iterator<Item = String>, value_bytes: usize) {
    let (mut client, value) = (server.client(), "v".repeat(value_bytes));
    for batch in Vec::from_iter(keys).chunks(50) {
        let replies = client.run_all(batch.iter().map(|key| format!("SET {key} {value}")));
        assert!(replies.iter().all(|reply| *reply == "OK"), "{replies:?}");
    }
}

/// A move of 20 MB from a source that is nearly full, to a target that has stopped in the middle.
fn move_to_stopped_target(options: &[&str]) -> Fleet {
    let fleet = Fleet::start(2, 0, &[PATIENT, options].concat());
    write(&fleet[0], (0..20_000).map(|index| format!("{{b}}{index}")), 1000);
    set_maxmemory(&fleet[0], 1_000_000);
    let mut target = fleet[1].client();
    start_move(&fleet, 0, 1, SLOT);
    while target.run("DBSIZE") == "0" {}
    fleet[1].signal(Signal::STOP);
    fleet
}

#[test]
fn the_changes_that_wait_for_a_target_cause_no_eviction_and_no_oom_error() {
    for policy in ["allkeys-lru", "noeviction"] {
        let fleet = move_to_stopped_target(&["--maxmemory-policy", policy]);
        write(&fleet[0], (0..8000).map(|index| format!("{{b}}{}", index % 400)), 1000);
        fleet[1].signal(Signal::CONT);
        await_end(&fleet[0], "success");
        assert_eq!(fleet.key_count(1), 20_000, "{policy}");
    }
}

#[test]
fn past_its_limit_a_move_fails_and_the_data_stays() {
    let fleet = move_to_stopped_target(&["--maxmemory-policy", "allkeys-lru", "--slot-move-buffer-limit", "6mb"]);
    write(&fleet[0], (0..2000).map(|index| format!("{{b}}{}", index % 400)), 1000);
    assert!(fleet[0].number("mem_slot_move_buffers") > 2_000_000);
    write(&fleet[0], (0..8000).map(|index| format!("{{b}}{}", index % 400)), 1000);
    await_end(&fleet[0], "failed");
    assert!(fleet[0].run("CLUSTER GETSLOTMIGRATIONS").text().contains("slot-move-buffer-limit"));
    fleet[1].signal(Signal::CONT);
    await_key_counts(&fleet, &[(0, 20_000), (1, 0)]);
}

#[test]
fn a_move_ends_though_writes_to_its_slot_come_faster_than_the_target_takes_them() {
    let fleet = Fleet::start(2, 0, &[PATIENT, &["--slot-move-buffer-limit", "4mb"]].concat());
    write(&fleet[0], (0..2000).map(|index| format!("{{b}}{index}")), 10_000);
    let mut writer = fleet[0].client();
    let writing = std::thread::spawn(move || {
        let value = vec![b'w'; 100_000];
        (0..)
            .take_while(|index| writer.call(&[&b"SET"[..], format!("{{b}}{}", index % 200).as_bytes(), &value]) == "OK")
            .count()
    });
    // The first try may be given up, and the second then has the writes wait for as long as it takes.
    for _ in 0..2 {
        start_move(&fleet, 0, 1, SLOT);
        wait_until("the move has ended", || ["success", "failed"].contains(&&*latest_state(&fleet[0])));
        if latest_state(&fleet[0]) == "success" {
            break;
        }
        wait_until("the target has given up too", || latest_state(&fleet[1]) == "failed");
    }
    await_end(&fleet[0], "success");
    assert!(writing.join().unwrap() > 0);
    assert_eq!(fleet.key_count(1), 2000);
}

#[test]
fn a_change_that_reads_other_keys_finds_them_at_the_target() {
    let fleet = move_to_stopped_target(&[]);
    let mut source = fleet[0].client();
    let numbers: String = (0..20_000).step_by(400).map(|index| format!(" {index}")).collect();
    let copies = (0..20_000).step_by(401).map(|index| format!("COPY {{b}}{index} {{b}}copy{index}"));
    assert!(source.run_all(copies).iter().all(|reply| *reply == "1"));
    assert_eq!(source.run(&format!("RPUSH {{b}}numbers{numbers}")), "50");
    assert_eq!(source.run("SORT {b}numbers GET {b}* STORE {b}sorted"), "50");
    let digest = source.run("DEBUG DIGEST");
    fleet[1].signal(Signal::CONT);
    await_end(&fleet[0], "success");
    assert_eq!(fleet[1].run("DEBUG DIGEST"), digest);
}

#[test]
fn many_moves_at_once_all_succeed_and_leave_room_for_a_save() {
    let fleet = Fleet::start(2, 0, &[PATIENT, &["--save", "3600 1"]].concat());
    let tags: Vec<_> = (0..200).map(|tag| (tag, fleet[0].run(&format!("CLUSTER KEYSLOT {tag}")).integer())).collect();
    let tags: Vec<_> = tags.into_iter().filter(|(_, slot)| *slot < 8192).take(24).collect();
    for (tag, _) in &tags {
        write(&fleet[0], (0..500).map(|index| format!("{{{tag}}}{index}")), 4000);
    }
    let target = crate::fleet::id(&fleet[1]);
    let moves: String = tags.iter().map(|(_, slot)| format!(" SLOTSRANGE {slot} {slot} NODE {target}")).collect();
    let mut source = fleet[0].client();
    assert_eq!(source.run(&format!("CLUSTER MIGRATESLOTS{moves}")), "OK");
    wait_until("every move has succeeded", || {
        assert_eq!(source.run("SAVE"), "OK");
        let report = source.run("CLUSTER GETSLOTMIGRATIONS").text();
        assert!(!report.contains("failed"), "{report}");
        report.matches("success").count() == tags.len()
    });
    assert_eq!(fleet.key_count(1), 500 * tags.len());
}

#[test]
fn a_full_target_evicts_its_own_keys_and_never_one_that_is_arriving() {
    for policy in ["allkeys-lfu", "allkeys-random", "volatile-ttl"] {
        let fleet = Fleet::start(2, 1, &[PATIENT, &["--maxmemory-policy", policy]].concat());
        let elements = " 0123456789012345678901234567890123456789".repeat(1000);
        fleet[0].client().run_all((0..100).map(|_| format!("RPUSH {{b}}list{elements}")));
        fleet[0].client().run_all((0..500).map(|index| format!("SET {{b}}{index} x EX 1000")));
        let value = "v".repeat(1000);
        fleet[1].client().run_all((0..8000).map(|index| format!("SET {{a}}{index} {value} EX 100000")));
        fleet[3].wait_for_sync(&fleet[1]);
        // The move waits for this replica once everything has been sent.
        fleet[3].signal(Signal::STOP);
        set_maxmemory(&fleet[1], 0);
        assert_eq!(fleet[1].run("CONFIG SET maxmemory-samples 64"), "OK");
        start_move(&fleet, 0, 1, SLOT);
        wait_until("all has arrived", || fleet[1].info("cmdstat_rpush").starts_with("calls=196,"));
        wait_until("it has made room", || fleet[1].number("evicted_keys") > 1000);
        assert_eq!(fleet[1].run("CONFIG SET maxmemory 0"), "OK");
        fleet[3].signal(Signal::CONT);
        await_end(&fleet[0], "success");
        assert_eq!(fleet[1].client().run_all(["LLEN {b}list", "CLUSTER COUNTKEYSINSLOT 3300"]), ["100000", "501"]);
    }
}

#[test]
fn keys_that_are_arriving_are_not_listed_announced_or_expired() {
    let mut fleet = Fleet::start(2, 1, &[PATIENT, &["--notify-keyspace-events", "EA"]].concat());
    let frozen = fleet.add(crate::fleet::member(crate::fleet::NODE, PATIENT));
    fleet.attach(frozen, 1);
    fleet.agree();
    assert_eq!(fleet[1].run("SET a own"), "OK");
    fleet[3].wait_for_sync(&fleet[1]);
    let mut listener = fleet[1].client();
    listener.run("PSUBSCRIBE __keyevent@0__:*");
    // Time stands still for the source's keys, so that their renewal can come as late as it likes.
    let mut source = fleet[0].client();
    assert_eq!(source.run("CLIENT IMPORT-SOURCE ON"), "OK");
    source.run_all((0..200).map(|index| format!("SET {{b}}{index} x PX 1")));
    source.run_all(["HSET {b}hash field x", "HPEXPIRE {b}hash 1 FIELDS 1 field"]);
    fleet[frozen].signal(Signal::STOP);
    start_move(&fleet, 0, 1, SLOT);
    wait_until("the keys have arrived", || [1, 3].iter().all(|index| fleet.key_count(*index) == 202));
    for index in [1, 3] {
        let listings =
            fleet[index].client().run_all(["SCAN 0 COUNT 1000", "KEYS *", "RANDOMKEY", "CLUSTER GETKEYSINSLOT 3300 9"]);
        assert_eq!(listings, ["[0, [a]]", "[a]", "a", "[]"]);
    }
    assert!(!listener.has_reply_within(Duration::from_millis(300)));
    source.run_all((0..200).map(|index| format!("EXPIRE {{b}}{index} 1000")));
    source.run("HEXPIRE {b}hash 1000 FIELDS 1 field");
    fleet[frozen].signal(Signal::CONT);
    await_end(&fleet[0], "success");
    assert_eq!(fleet[1].run("KEYS {b}*").text().matches("{b}").count(), 201);
    assert_eq!(fleet[1].run("HGET {b}hash field"), "x");
}

#[test]
fn the_targets_own_keys_go_on_expiring_during_a_move() {
    let fleet = Fleet::start(2, 1, PATIENT);
    fleet.fill(0, "b", 10);
    fleet[3].signal(Signal::STOP);
    start_move(&fleet, 0, 1, SLOT);
    await_key_counts(&fleet, &[(1, 10)]);
    assert_eq!(fleet[1].run("SET a own PX 1"), "OK");
    wait_until("it has expired", || fleet[1].info("expired_keys") == "1");
}

fn with_faulty_target() -> (Fleet, FaultyDisk) {
    let options = [PATIENT, &["--appendonly", "yes"]].concat();
    let mut servers: Vec<_> = (0..4).map(|_| crate::fleet::member(crate::fleet::NODE, &options)).collect();
    let disk = FaultyDisk::install(&mut servers[1]);
    servers[1].restart();
    (Fleet::form(servers, 2), disk)
}

#[test]
fn a_target_takes_no_copy_before_a_restart_would_know_it_for_one() {
    let (fleet, disk) = with_faulty_target();
    fleet.fill(0, "b", 10);
    disk.stall_writes("nodes.conf");
    start_move(&fleet, 0, 1, SLOT);
    wait_until("the target has been asked", || latest_state(&fleet[1]) == "receiving");
    std::thread::sleep(Duration::from_millis(300));
    assert_eq!(fleet.key_count(1), 0);
    disk.resume_writes();
    await_end(&fleet[0], "success");
}

#[test]
fn a_target_claims_slots_only_when_its_aof_has_the_last_changes() {
    let (fleet, disk) = with_faulty_target();
    fleet.fill(0, "b", 10);
    fleet[3].signal(Signal::STOP);
    start_move(&fleet, 0, 1, SLOT);
    await_key_counts(&fleet, &[(1, 10)]);
    // SYNC has the AOF synced at once. The source then waits for its answer, so the next change is among the last.
    wait_until("the target has been asked to sync", || {
        fleet[1].info("cmdstat_cluster|importslots").starts_with("calls=4")
    });
    disk.stall_writes(".incr.aof");
    assert_eq!(fleet[0].run("SET {b}7 last"), "OK");
    fleet[3].signal(Signal::CONT);
    wait_until("the target has ended the move", || latest_state(&fleet[1]) != "receiving");
    assert_eq!(latest_state(&fleet[1]), "failed");
    disk.resume_writes();
    wait_until("the source serves", || fleet[0].run("SET {b}8 x") == "OK");
    assert_eq!(fleet[0].run("GET {b}7"), "last");
}

#[test]
fn eviction_finds_the_cold_keys_of_one_slot_among_hot_ones_in_many() {
    for (policy, lifetime) in [("allkeys-lru", ""), ("volatile-lru", "EX 100000")] {
        let fleet = Fleet::start(1, 0, &["--maxmemory-policy", policy]);
        let (mut client, value) = (fleet[0].client(), "v".repeat(200));
        let mut set = |keys: Vec<String>| {
            for batch in keys.chunks(50) {
                client.run_all(batch.iter().map(|key| format!("SET {key} {value} {lifetime}")));
            }
        };
        set((0..18_000).map(|index| format!("{{cold}}{index}")).collect());
        std::thread::sleep(Duration::from_millis(300));
        set((0..6000).map(|index| format!("hot{index}")).collect());
        set_maxmemory(&fleet[0], 0);
        set((0..4000).map(|index| format!("new{index}")).collect());
        let hits = client.run_all((0..6000).map(|index| format!("EXISTS hot{index}")));
        let hit_count = hits.iter().filter(|reply| **reply == "1").count();
        assert!(hit_count >= 5940 && fleet[0].number("evicted_keys") > 3000, "{policy}: {hit_count}");
    }
}

//! No backup, restore or import says that it is done while it has only a part.

use std::fs;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use keyfleet_mover::{Access, Mover, Report, Stage, Work};
use keyfleet_testkit::wait_until;
use serde_json::{Value, json};

use crate::harness::{Group, assert_ends, await_end, files_in, node, run};

/// One backup in a temporary folder.
struct Stored(tempfile::TempDir);

impl Stored {
    fn of(source: &Group) -> Self {
        let stored = Self(tempfile::tempdir().unwrap());
        assert_ends(source.back_up("file:///", "1", &stored.access()), Stage::Done, "");
        stored
    }

    fn access(&self) -> Access {
        files_in(self.0.path())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join("1").join(name)
    }

    fn edit_manifest(&self, edit: impl FnOnce(&mut Value)) {
        let mut manifest = serde_json::from_slice(&fs::read(self.path("manifest.json")).unwrap()).unwrap();
        edit(&mut manifest);
        fs::write(self.path("manifest.json"), manifest.to_string()).unwrap();
    }

    /// Leaves the manifest as the first release wrote it.
    fn remove_checksum(&self) {
        self.edit_manifest(|manifest| drop(manifest.as_object_mut().unwrap().remove("checksum")));
    }

    fn restore_into(&self, target: &Group) -> Report {
        target.restore("file:///1", &self.access())
    }

    #[track_caller]
    fn assert_refused(&self, cause: &str) {
        let target = Group::single(&node(), &[]);
        assert_ends(self.restore_into(&target), Stage::Failed, cause);
        assert_eq!(target.servers[0].run("DBSIZE"), "0");
    }

    #[track_caller]
    fn assert_restores(&self, words: &str, list: &str) {
        let target = Group::single(&node(), &[]);
        assert_ends(self.restore_into(&target), Stage::Done, words);
        assert_eq!(target.servers[0].run("LRANGE {b}list 0 -1"), list);
        assert_eq!(target.servers[0].run("EXISTS {b}deleted {c}deleted"), "0");
    }
}

/// The tags `b` and `c` are in slots 3300 and 7365 of the first shard, and `a` is in the second.
fn two_shards() -> Group {
    let source = Group::cluster(&node(), 2);
    source.run_all(["RPUSH {b}list 1 2 3", "SET {c}text 1", "SET {c}more 1", "SET {a}text 1"]);
    source
}

/// Leaves keys of the first shard's slots in the second, as an interrupted move does.
fn leave_copies(source: &Group, slot: u32, writes: &[&str]) {
    let owner = source.servers[0].run("CLUSTER MYID").text();
    let mut client = source.servers[1].client();
    assert_eq!(client.run(&format!("CLUSTER SETSLOT {slot} IMPORTING {owner}")), "OK");
    for write in writes {
        assert!(!client.run_all(["ASKING", write])[1].is_error());
    }
    assert_eq!(client.run(&format!("CLUSTER SETSLOT {slot} STABLE")), "OK");
}

#[test]
fn a_manifest_whose_slots_do_not_match_its_files_is_refused_with_the_count() {
    let source = two_shards();
    for (slots, count) in [(["0-4000", "4001-16383"], "2 of its 4 keys"), (["8192-16383", "0-8191"], "4 of its 4 keys")]
    {
        let stored = Stored::of(&source);
        stored.edit_manifest(|manifest| {
            manifest["shards"][0]["slots"] = json!(slots[0]);
            manifest["shards"][1]["slots"] = json!(slots[1]);
        });
        stored.assert_refused(count);
        stored.remove_checksum();
        stored.assert_refused(count);
    }
}

#[test]
fn a_manifest_that_leaves_out_a_shard_is_refused() {
    let stored = Stored::of(&two_shards());
    stored.edit_manifest(|manifest| {
        manifest["shards"].as_array_mut().unwrap().pop();
        manifest["shards"][0]["slots"] = json!("0-16383");
    });
    fs::rename(stored.path("shard-1.rdb"), stored.path("aside")).unwrap();
    stored.assert_refused("has been edited");
    fs::rename(stored.path("aside"), stored.path("shard-1.rdb")).unwrap();
    stored.remove_checksum();
    stored.assert_refused("leaves out shard-1.rdb");
}

#[test]
fn files_that_are_swapped_or_missing_are_refused() {
    let source = two_shards();
    let stored = Stored::of(&source);
    fs::rename(stored.path("shard-0.rdb"), stored.path("aside")).unwrap();
    stored.assert_refused("shard-0.rdb is damaged: it is missing");
    assert_ends(source.back_up("file:///", "1", &stored.access()), Stage::Failed, "it is missing");
    fs::rename(stored.path("shard-1.rdb"), stored.path("shard-0.rdb")).unwrap();
    fs::rename(stored.path("aside"), stored.path("shard-1.rdb")).unwrap();
    stored.assert_refused("shard-0.rdb is damaged");
}

#[test]
fn a_plain_file_that_is_cut_short_anywhere_is_refused() {
    let stored = Stored::of(&two_shards());
    let whole = fs::read(stored.path("shard-0.rdb")).unwrap();
    let target = Group::single(&node(), &[]);
    for length in (0..whole.len()).rev().take(60) {
        fs::write(stored.path("cut.rdb"), &whole[..length]).unwrap();
        assert_ends(target.restore("file:///1/cut.rdb", &stored.access()), Stage::Failed, "");
        assert_eq!(target.servers[0].run("DBSIZE"), "0");
    }
}

#[test]
fn partial_and_stale_copies_that_a_move_left_are_passed_over_also_in_an_old_backup() {
    let source = two_shards();
    leave_copies(&source, 3300, &["RPUSH {b}list 1", "SET {b}deleted 1"]);
    let stored = Stored::of(&source);
    stored.assert_restores("passed over 2 copies", "[1, 2, 3]");
    stored.remove_checksum();
    stored.assert_restores("passed over 2 copies", "[1, 2, 3]");
}

#[test]
fn copies_of_which_the_owner_has_none_need_the_checksum_or_a_persons_word() {
    let source = two_shards();
    leave_copies(&source, 7365, &["SET {c}deleted 1"]);
    let stored = Stored::of(&source);
    stored.assert_restores("passed over 1 copies", "[1, 2, 3]");
    stored.remove_checksum();
    stored.assert_refused("1 of its 5 keys");
    stored.edit_manifest(|manifest| manifest["copies"] = json!(1));
    stored.assert_restores("passed over 1 copies", "[1, 2, 3]");
}

#[test]
fn shards_that_do_not_cover_every_slot_make_no_backup() {
    let dir = tempfile::tempdir().unwrap();
    let source = two_shards();
    let mut task = source.task(Work::Backup { url: "file:///".into(), name: "1".into(), retention: None });
    task.shards.pop();
    assert_ends(run(task, &files_in(dir.path())), Stage::Interrupted, "each slot once");
    assert!(!dir.path().join("1").exists());
}

#[test]
fn a_last_value_that_carries_a_cache_past_its_limit_is_refused_and_not_evicted_later() {
    let source = Group::single(&node(), &[]);
    let target = Group::single(&node(), &["--maxmemory", "10mb", "--maxmemory-policy", "allkeys-lru"]);
    let work = Work::Import { host: "127.0.0.1".into(), port: source.servers[0].port, tls: false };
    let mover = Mover::start(target.task(work), Access::default());
    wait_until("it follows", || mover.report().stage == Stage::Following);
    source.run_all(["SETRANGE large 12000000 end"]);
    mover.cut_over();
    assert_ends(await_end(&mover), Stage::Failed, "does not fit");
}

#[test]
fn keys_that_vanish_from_the_nodes_during_a_restore_interrupt_it_with_the_count() {
    let source = Group::single(&node(), &[]);
    source.run_all(["DEBUG POPULATE 20000"]);
    let stored = Stored::of(&source);
    let target = Group::single(&node(), &[]);
    let has_ended = AtomicBool::new(false);
    // A restore that ends before the first deletion proves nothing, and is tried again.
    wait_until("a deletion falls within a restore", || {
        target.run_all(["FLUSHALL"]);
        has_ended.store(false, Relaxed);
        thread::scope(|scope| {
            let deleter = scope.spawn(|| {
                let script = "if redis.call('dbsize') < 20000 then \
                    return redis.call('del', redis.call('randomkey') or '') end return 0";
                let mut client = target.servers[0].client();
                while !has_ended.load(Relaxed) {
                    if client.call(&["EVAL", script, "0"]) == "1" {
                        return true;
                    }
                }
                false
            });
            let report = stored.restore_into(&target);
            has_ended.store(true, Relaxed);
            let has_deleted = deleter.join().unwrap();
            if has_deleted {
                assert_ends(report, Stage::Interrupted, "only 19999 of the 20000 keys");
            }
            has_deleted
        })
    });
}

#[test]
fn a_hash_whose_fields_have_all_expired_since_the_backup_is_not_missed() {
    let source = Group::single(&node(), &[]);
    // Only a client that ignores expiry keeps the field until the backup, however slow this machine is.
    let mut keeper = source.servers[0].client();
    keeper.run_all(["CLIENT IMPORT-SOURCE ON", "SET kept 1", "HSET brief f v", "HPEXPIRE brief 20 FIELDS 1 f"]);
    wait_until("the field has lapsed", || source.servers[0].run("HGET brief f") == "nil");
    let target = Group::single(&node(), &[]);
    let report = Stored::of(&source).restore_into(&target);
    assert_eq!(report.keys, 2);
    assert_ends(report, Stage::Done, "");
    wait_until("only the lasting key is left", || target.servers[0].run("KEYS *") == "[kept]");
}

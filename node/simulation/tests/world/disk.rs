use std::collections::BTreeSet;
use std::io::{ErrorKind, Write};
use std::path::Path;

use keyfleet_platform::{Files, Open};
use keyfleet_simulation::world::Host;

use crate::{in_world, run_on};

/// Every state in which a power cut after `work` leaves the file at `path`.
fn after_power_cuts(path: &'static str, work: fn(&Files, Host)) -> BTreeSet<Option<String>> {
    let outcome = move |_| {
        let host = Host::new("host");
        run_on(host, move |platform| work(&platform.files, host));
        host.cut_power();
        host.restore_power();
        let bytes = run_on(host, move |platform| platform.files.read(Path::new(path)).unwrap());
        bytes.map(|bytes| String::from_utf8(bytes).unwrap())
    };
    (0..300).map(|seed| in_world(seed, outcome)).collect()
}

fn states<const N: usize>(texts: [&str; N]) -> BTreeSet<Option<String>> {
    texts.map(|text| Some(text.to_owned())).into()
}

fn write_synced(files: &Files, path: &str, text: &str) {
    let file = files.open(Path::new(path), Open::Create).unwrap();
    file.append(text.as_bytes()).unwrap();
    file.sync().unwrap();
}

#[test]
fn a_power_cut_keeps_synced_bytes_and_drops_tears_or_zeroes_the_rest() {
    let found = after_power_cuts("log", |files, _| {
        write_synced(files, "log", "a");
        files.sync_folder(Path::new(".")).unwrap();
        files.open(Path::new("log"), Open::Append).unwrap().append(b"bc").unwrap();
    });
    assert_eq!(found, states(["a", "ab", "abc", "a\0", "a\0\0", "ab\0"]));
}

#[test]
fn a_rename_may_be_undone_until_its_folder_is_synced() {
    fn replace(files: &Files, _: Host) {
        write_synced(files, "state", "old");
        files.sync_folder(Path::new(".")).unwrap();
        write_synced(files, "temporary", "new");
        files.rename(Path::new("temporary"), Path::new("state")).unwrap();
    }
    assert_eq!(after_power_cuts("state", replace), states(["old", "new"]));
    let synced = after_power_cuts("state", |files, host| {
        replace(files, host);
        files.sync_folder(Path::new("/")).unwrap();
    });
    assert_eq!(synced, states(["new"]));
}

#[test]
fn a_new_folder_may_vanish_with_its_files_until_its_parent_is_synced() {
    let found = after_power_cuts("folder/file", |files, _| {
        files.create_folder(Path::new("folder")).unwrap();
        write_synced(files, "folder/file", "text");
        files.sync_folder(Path::new("folder")).unwrap();
    });
    assert_eq!(found, [None, Some("text".to_owned())].into());
}

#[test]
fn a_later_sync_does_not_save_what_a_failed_one_dropped() {
    let found = after_power_cuts("log", |files, host| {
        let file = files.open(Path::new("log"), Open::Create).unwrap();
        files.sync_folder(Path::new(".")).unwrap();
        host.change_disk_faults(|faults| faults.syncs_until_failure = Some(1));
        let has_worked = [b"a", b"b", b"c"].map(|byte| file.append(byte).and_then(|_| file.sync()).is_ok());
        assert_eq!(has_worked, [true, false, true]);
        assert_eq!(files.read(Path::new("log")).unwrap().unwrap(), b"abc");
    });
    assert_eq!(found, states(["a\0c"]));
}

#[test]
fn a_full_disk_takes_a_first_part_of_a_write() {
    in_world(0, |_| {
        let host = Host::new("host");
        host.change_disk_faults(|faults| faults.free_bytes = Some(3));
        run_on(host, |platform| {
            let file = platform.files.open(Path::new("log"), Open::Create).unwrap();
            assert_eq!((&*file).write_all(b"abcde").unwrap_err().kind(), ErrorKind::StorageFull);
            assert_eq!(file.size().unwrap(), 3);
        });
    });
}

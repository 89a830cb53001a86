use keyfleet_mover::Stage;
use keyfleet_testkit::{Port, S3};

use crate::harness::{Group, assert_ends, node, secret};

#[test]
fn a_backup_of_several_parts_goes_to_s3_and_back_and_a_refusal_shows_no_secret() {
    let Some(s3) = S3::start("127.0.0.1") else { return };
    let source = Group::single(&node(), &["--rdbcompression", "no"]).filled();
    source.run_all(["DEBUG POPULATE 20 big 1000000"]);
    let (mut keys, target) = (s3.secret(), Group::single(&node(), &[]));
    let report = source.back_up("s3://backups/a b", "1", &secret(&keys));
    assert!(report.bytes > 20_000_000, "{report:?}");
    assert_ends(target.restore("s3://backups/a b", &secret(&keys)), Stage::Done, "s3://backups/a b/1");
    assert_eq!(target.servers[0].run("DEBUG DIGEST"), source.servers[0].run("DEBUG DIGEST"));

    let empty = Group::single(&node(), &[]);
    assert_ends(empty.restore("s3://no-such-bucket/a", &secret(&keys)), Stage::Failed, "NoSuchBucket");
    keys[1].1 = "not-the-password";
    assert_ends(source.back_up("s3://backups", "2", &secret(&keys)), Stage::Failed, "403 Forbidden");
    let report = empty.restore("s3://backups/a b", &secret(&keys));
    assert!(!report.message.contains(keys[1].1) && !report.message.contains(keys[0].1));
    assert_ends(report, Stage::Failed, "SignatureDoesNotMatch");
}

/// Every endpoint here is a closed port on loopback.
#[test]
fn a_store_without_its_own_credentials_or_out_of_reach_is_refused_with_the_cause() {
    let (source, port) = (Group::single(&node(), &[]), Port::claim());
    let closed = format!("http://127.0.0.1:{}", port.number);
    let (s3, azure) = (("AWS_ENDPOINT_URL", &*closed), ("AZURE_STORAGE_ENDPOINT", &*closed));
    let (id, key, account) =
        (("AWS_ACCESS_KEY_ID", "test-id"), ("AWS_SECRET_ACCESS_KEY", "test-key"), ("AZURE_STORAGE_ACCOUNT_NAME", "a"));
    let google = format!(
        r#"{{"gcs_base_url":"{closed}","disable_oauth":true,"client_email":"","private_key":"","private_key_id":""}}"#
    );
    for (url, keys, cause) in [
        ("s3://b", &[s3, key][..], "no key AWS_ACCESS_KEY_ID"),
        ("s3://b", &[s3, id], "no key AWS_SECRET_ACCESS_KEY"),
        ("s3://b", &[s3, id, key, ("AWS_REGION", "a\nb")], "AWS_REGION must be one word"),
        ("s3://b", &[("AWS_ENDPOINT_URL", &closed[7..]), id, key], "must be https://HOST"),
        ("s3://b", &[s3, id, key], "Connection refused"),
        ("gs://b", &[], "no key GOOGLE_SERVICE_ACCOUNT_KEY"),
        ("gs://b", &[("GOOGLE_SERVICE_ACCOUNT_KEY", "{}")], "is not a service account's JSON key"),
        ("gs://b", &[("GOOGLE_SERVICE_ACCOUNT_KEY", &google)], "Connection refused"),
        ("az://b", &[azure, account], "no key AZURE_STORAGE_ACCOUNT_KEY"),
        ("az://b", &[azure, account, ("AZURE_STORAGE_ACCOUNT_KEY", "a2V5")], "Connection refused"),
        ("file:///b", &[], "needs a volume"),
        ("s3://name:password@b", &[], "must be s3://"),
    ] {
        assert_ends(source.back_up(url, "1", &secret(keys)), Stage::Failed, cause);
    }
}

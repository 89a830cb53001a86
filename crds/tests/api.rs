use std::fs;
use std::path::Path;

use keyfleet_crds::{Kind, Spec, generated, yaml};

const HEAD: &str = "apiVersion: keyfleet.io/v1\nkind: RedisCluster\nmetadata: {name: cache}\n";

/// Cargo runs tests in the package's folder.
fn root() -> &'static Path {
    Path::new("..")
}

fn read(bytes: &[u8]) -> Result<Spec, String> {
    let documents = yaml::documents(bytes).map_err(|error| error.to_string())?;
    yaml::resource(&documents[0]).map(|(_, spec)| spec).map_err(|error| error.to_string())
}

fn spec(text: &str) -> Result<Spec, String> {
    read(format!("{HEAD}spec: {text}").as_bytes())
}

#[test]
fn generated_files_match_the_types() {
    for (path, content) in generated::files() {
        let file = root().join(&path);
        if std::env::var_os("UPDATE_GENERATED").is_some() {
            fs::write(&file, &content).unwrap();
        }
        let committed = fs::read_to_string(file).unwrap_or_default();
        assert!(committed == content, "{path} is stale; run `make generate`");
    }
}

#[test]
fn every_example_is_valid() {
    let mut clusters = 0;
    for file in fs::read_dir(root().join("deploy/examples")).unwrap() {
        let documents = yaml::documents(&fs::read(file.unwrap().path()).unwrap()).unwrap();
        for document in documents.iter().filter(|it| Kind::of(it).is_some()) {
            yaml::resource(document).unwrap();
            clusters += 1;
        }
    }
    assert!(clusters > 0);
}

#[test]
fn a_name_alone_gives_three_shards_with_a_replica_each() {
    let Ok(Spec::RedisCluster(spec)) = read(HEAD.as_bytes()) else { panic!() };
    assert_eq!((spec.shards, spec.replicas, spec.common.paused), (3, 1, false));
}

#[test]
fn a_bad_field_is_refused_by_name() {
    for (text, start) in [
        ("{shards: 0}", "spec.shards: must be from 1"),
        ("{shards: three}", "spec.shards: invalid type"),
        ("{replicas: -1}", "spec.replicas: invalid value"),
        ("{replicas: 10}", "spec.replicas: must be from 0"),
        ("{shard: 3}", "spec.shard: unknown field"),
        ("{storage: {}}", "spec.storage: missing field `size`"),
        ("{storage: {size: 1Gi, class: a}}", "spec.storage.class: unknown"),
        ("{storage: {size: 2GB}}", "spec.storage.size: must be a size"),
        ("{storage: {size: 0Gi}}", "spec.storage.size: must be a size"),
        ("{config: {Port: 1}}", "spec.config[Port]: is set by the operator"),
        ("{config: {hz: [1]}}", "spec.config.hz: must be a string"),
        ("{auth: {enabled: false, secretName: a}}", "spec.auth.secretName:"),
        ("{auth: {overlapSeconds: 9999999}}", "spec.auth.overlapSeconds: must be from 0"),
        ("{tls: {enabled: false, secretName: a}}", "spec.tls.secretName:"),
        ("{tls: {}, config: {TLS-Port: 1}}", "spec.config[TLS-Port]: is set by the operator"),
        ("{users: [{name: a, rules: ''}, {name: a, rules: ''}]}", "spec.users[1].name: is there twice"),
        ("{backup: {url: a, keep: 0}}", "spec.backup.keep: must be from 1"),
        ("{bootstrap: {}}", "spec.bootstrap: must have exactly one"),
        ("{bootstrap: {import: {host: 'a:6379'}}}", "spec.bootstrap.import.host: must be"),
        ("{externalAccess: {type: LoadBalancer, host: a}}", "spec.externalAccess.host: can be set only"),
        ("3", "spec: invalid type"),
    ] {
        let error = spec(text).unwrap_err();
        assert!(error.starts_with(start), "{text} gave: {error}");
    }
}

#[test]
fn a_name_that_cannot_name_its_objects_is_refused() {
    let named = |name: &str| read(HEAD.replace("cache", name).as_bytes());
    assert!(named(&"a".repeat(48)).is_ok());
    for name in [&"a".repeat(49), "1st", "a.b", "../up", "Cache", "a-"] {
        assert!(named(name).unwrap_err().starts_with("metadata.name:"), "{name}");
    }
}

#[test]
fn an_edit_that_cannot_be_carried_out_is_refused_by_name() {
    let old = spec("{storage: {size: 1Gi}}").unwrap();
    let refused = |text| spec(text).unwrap().validate_change(&old).err().map(|it| it.field);
    assert_eq!(refused("{shards: 4, replicas: 2, storage: {size: 1025Mi}}"), None);
    assert_eq!(refused("{}").unwrap(), "spec.storage");
    assert_eq!(refused("{storage: {size: 1G}}").unwrap(), "spec.storage.size");
}

#[test]
fn files_saved_on_windows_read_the_same() {
    let text = format!("\u{feff}{HEAD}spec:\n  shards: 5\n").replace('\n', "\r\n");
    let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
    for bytes in [text.as_bytes(), &little, &big] {
        assert_eq!(read(bytes), spec("{shards: 5}"));
    }
    assert!(read(b"# caf\xe9").unwrap_err().contains("save it as UTF-8"));
}

#[test]
fn a_field_given_twice_is_refused() {
    assert!(spec("{shards: 3, shards: 4}").unwrap_err().contains("duplicate"));
}

fn sentinel(text: &str) -> Result<Spec, String> {
    read(format!("{}spec: {text}", HEAD.replace("Cluster", "Sentinel")).as_bytes())
}

#[test]
fn a_name_alone_gives_two_replicas_and_three_sentinels_of_which_two_must_agree() {
    let Ok(Spec::RedisSentinel(spec)) = sentinel("") else { panic!() };
    assert_eq!((spec.replicas, spec.sentinel.count, spec.sentinel.quorum()), (2, 3, 2));
    assert_eq!(spec.sentinel.master_name, "mymaster");
}

#[test]
fn a_bad_field_of_a_redis_sentinel_is_refused_by_name() {
    for (text, start) in [
        ("{shards: 1}", "spec.shards: unknown field"),
        ("{sentinel: {quorum: 4}}", "spec.sentinel.quorum: cannot be more"),
        ("{sentinel: {count: 0}}", "spec.sentinel.count: must be from 1"),
        ("{sentinel: {masterName: 'a b'}}", "spec.sentinel.masterName: must be"),
        ("{sentinel: {qourum: 1}}", "spec.sentinel.qourum: unknown field"),
    ] {
        let error = sentinel(text).unwrap_err();
        assert!(error.starts_with(start), "{text} gave: {error}");
    }
    let refused = |new: Result<Spec, String>| new.unwrap().validate_change(&sentinel("").unwrap()).unwrap_err().field;
    assert_eq!(refused(sentinel("{sentinel: {masterName: other}}")), "spec.sentinel.masterName");
    assert_eq!(refused(spec("")), "kind");
}

//! Rolls from the last release's node to this one, with clients writing throughout.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use keyfleet_crds::Kind;
use keyfleet_testkit::released_node;
use rustix::process::Signal;

use crate::harness::Local;

/// Fills a key of each type. The numbers of elements are on both sides of the limits for packed values.
const FILL: &str = "
    for i = 1, tonumber(ARGV[1]) do
        redis.call('HSET', KEYS[1], 'field' .. i, i)
        redis.call('RPUSH', KEYS[2], 'item' .. i)
        redis.call('SADD', KEYS[3], 'member' .. i)
        redis.call('ZADD', KEYS[4], i / 4, 'member' .. i)
        redis.call('XADD', KEYS[5], i .. '-1', 'field', i)
        redis.call('BF.ADD', KEYS[6], 'member' .. i)
    end
    redis.call('XGROUP', 'CREATE', KEYS[5], 'readers', 0)
    redis.call('EXPIRE', KEYS[1], 86400)";
/// Each leads to another of three shards.
const HASH_TAGS: [&str; 3] = ["a", "b", "c"];
const SIZES: [u32; 2] = [3, 1000];

/// A resource whose nodes start from a link, which stands for their image.
struct Upgrade {
    local: Local,
    link: PathBuf,
}

impl Upgrade {
    fn start(kind: Kind, spec: &str, program: &Path) -> Self {
        let mut local = Local::of_kind(kind, spec);
        let link = local.dir.path().join("keyfleet-node");
        symlink(program.canonicalize().unwrap(), &link).unwrap();
        local.options.push(format!("--node-binary={}", link.display()));
        local.start();
        local.fill();
        let upgrade = Self { local, link };
        upgrade.fill_every_type();
        upgrade.assert_all_run(program);
        upgrade
    }

    fn fill_every_type(&self) {
        let mut client = self.local.client();
        for tag in HASH_TAGS {
            for size in SIZES {
                let keys =
                    ["hash", "list", "set", "zset", "stream", "bloom"].map(|kind| format!("{{{tag}}}{kind}{size}"));
                client.run::<()>(redis::cmd("EVAL").arg(FILL).arg(keys.len()).arg(&keys).arg(size)).unwrap();
            }
        }
    }

    /// What [`Self::fill_every_type`] wrote, as a client reads it.
    fn contents(&self) -> Vec<redis::Value> {
        let mut client = self.local.client();
        let mut replies = Vec::new();
        for tag in HASH_TAGS {
            for size in SIZES {
                for line in [
                    format!("HMGET {{{tag}}}hash{size} field1 field{size}"),
                    format!("HLEN {{{tag}}}hash{size}"),
                    format!("PEXPIRETIME {{{tag}}}hash{size}"),
                    format!("LRANGE {{{tag}}}list{size} 0 -1"),
                    format!("SORT {{{tag}}}set{size} ALPHA"),
                    format!("ZRANGE {{{tag}}}zset{size} 0 -1 WITHSCORES"),
                    format!("XRANGE {{{tag}}}stream{size} - +"),
                    format!("XPENDING {{{tag}}}stream{size} readers"),
                    format!("BF.MEXISTS {{{tag}}}bloom{size} member1 member{size} stranger"),
                ] {
                    replies.push(client.run(redis::Cmd::new().arg(line.split(' ').collect::<Vec<_>>())).unwrap());
                }
            }
        }
        replies
    }

    fn roll_to(&mut self, program: &Path, spec: &str) {
        let before = self.contents();
        let draft = self.link.with_extension("new");
        symlink(program.canonicalize().unwrap(), &draft).unwrap();
        fs::rename(draft, &self.link).unwrap();
        self.local.edit_under_load(spec);
        self.assert_all_run(program);
        assert_eq!(self.local.keys_missing(), 0);
        assert!(self.contents() == before, "a value has changed");
    }

    /// Sentinels too.
    fn assert_all_run(&self, program: &Path) {
        let mut names = self.local.nodes();
        if self.local.kind == Kind::RedisSentinel {
            names.extend((0..3).map(|index| format!("c-sentinel-{index}")));
        }
        assert_eq!(names.len(), 6);
        for name in names {
            let pid = self.local.pid(&name).unwrap().as_raw_nonzero();
            assert_eq!(fs::read_link(format!("/proc/{pid}/exe")).unwrap(), program.canonicalize().unwrap(), "{name}");
        }
    }
}

/// With volumes, so that each new node starts from the files of an old one.
fn upgrade(kind: Kind) {
    let Some(released) = released_node() else { return };
    let current = Path::new(env!("CARGO_BIN_EXE_keyfleet-operator")).with_file_name("keyfleet-node");
    let mut upgrade = Upgrade::start(kind, "{image: released, storage: {size: 1Gi}}", &released);
    upgrade.roll_to(&current, "{image: current, storage: {size: 1Gi}}");

    // What the new nodes have on disk is whole too.
    let before = upgrade.contents();
    assert!(upgrade.local.stop(Signal::TERM));
    upgrade.local.start();
    assert_eq!(upgrade.local.keys_missing(), 0);
    assert!(upgrade.contents() == before, "a value has changed");
}

#[test]
fn a_loaded_cluster_rolls_from_the_last_release_and_loses_no_acknowledged_write() {
    upgrade(Kind::RedisCluster);
}

#[test]
fn a_loaded_redis_sentinel_rolls_from_the_last_release_and_loses_no_acknowledged_write() {
    upgrade(Kind::RedisSentinel);
}

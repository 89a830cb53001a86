//! Reads nodes from the test's own process, which on the testbed has cluster DNS and routes to pods.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::cluster::{Cluster, text};
use crate::tools::attempt;

/// Where pods reach a server that the test starts.
pub const TEST_HOST: &str = "10.77.0.1";

const LIST_KEYS: &str = "local all = {} for _, key in ipairs(redis.call('KEYS', '*')) do all[#all + 1] = \
    key .. ' ' .. redis.sha1hex(cjson.encode(redis.call(unpack(({string = {'GET', key}, list = {'LRANGE', key, 0, -1}, \
    zset = {'ZRANGE', key, 0, -1, 'WITHSCORES'}})[redis.call('TYPE', key).ok])))) .. ' ' .. \
    string.format('%.0f', redis.call('PEXPIRETIME', key)) end return all";

/// redis-cli with the options that one resource or server needs.
pub struct Cli {
    options: Vec<String>,
    pub folder: TempDir,
}

impl Cli {
    pub fn new(password: &str) -> Self {
        Self {
            options: ["-e", "--no-auth-warning", "-a", password].map(String::from).into(),
            folder: TempDir::new().unwrap(),
        }
    }

    pub fn with(mut self, options: &[&str]) -> Self {
        self.options.extend(options.iter().map(|option| option.to_string()));
        self
    }

    pub fn trusting(self, authority: &str) -> Self {
        let path = self.folder.path().join("ca.crt");
        std::fs::write(&path, authority).unwrap();
        self.with(&["--tls", "--cacert", path.to_str().unwrap()])
    }

    /// `address` is `HOST:PORT`. With no words, the commands are the lines of `input`.
    pub fn call(&self, address: &str, words: &[&str], input: &str) -> Result<String, String> {
        let (host, port) = address.rsplit_once(':').unwrap();
        let options = self.options.iter().map(String::as_str).chain(["-h", host, "-p", port]);
        attempt("redis-cli", &options.chain(words.iter().copied()).collect::<Vec<_>>(), input)
    }

    pub fn run(&self, address: &str, line: &str) -> Result<String, String> {
        self.call(address, &line.split(' ').collect::<Vec<_>>(), "")
    }

    /// A line for each key of these servers, with its value's digest and its time.
    pub fn contents(&self, addresses: impl IntoIterator<Item = String>) -> BTreeSet<String> {
        let listed = addresses.into_iter().map(|address| self.call(&address, &["EVAL", LIST_KEYS, "0"], "").unwrap());
        listed.flat_map(|lines| lines.lines().map(String::from).collect::<Vec<_>>()).collect()
    }
}

impl Cluster {
    pub fn create(&self, kind: &str, name: &str, spec: Value) {
        let resource = json!({"apiVersion": "keyfleet.io/v1", "kind": kind, "metadata": {"name": name}, "spec": spec});
        self.attempt(&["apply", "-f", "-"], &resource.to_string()).unwrap();
    }

    pub fn put_secret(&self, name: &str, keys: &[(&str, &str)]) {
        let keys: Value = keys.iter().copied().collect();
        let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": keys});
        self.attempt(&["apply", "--server-side", "-f", "-"], &secret.to_string()).unwrap();
    }

    pub fn secret_value(&self, name: &str, key: &str) -> String {
        let template = format!("go-template={{{{index .data \"{key}\" | base64decode}}}}");
        self.attempt(&["get", "secret", name, "-o", &template], "").unwrap()
    }

    /// As a client of the resource would set it up.
    pub fn cli(&self, name: &str, has_tls: bool) -> Cli {
        let cli = Cli::new(&self.secret_value(&format!("{name}-auth"), "password")).with(&["-c"]);
        if has_tls { cli.trusting(&self.secret_value(&format!("{name}-tls"), "ca.crt")) } else { cli }
    }

    pub fn address(&self, pod: &str) -> String {
        format!("{}:6379", self.kubectl(&format!("get pod {pod} -o jsonpath={{.status.podIP}}")))
    }

    /// Waits until the resource is ready, and lists its keys.
    pub fn contents(&self, kind: &str, name: &str) -> BTreeSet<String> {
        self.kubectl(&format!("wait --for=condition=Ready --timeout=180s {kind}/{name}"));
        let resource = self.get(&format!("{kind}/{name}"));
        let primaries =
            resource["status"]["shards"].as_array().unwrap().iter().map(|it| self.address(&text(&it["primary"])));
        self.cli(name, resource["spec"]["tls"].is_object()).contents(primaries)
    }
}

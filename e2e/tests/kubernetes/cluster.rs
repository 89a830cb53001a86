//! A RedisCluster or RedisSentinel named `cache` in a namespace of its own, with a client pod beside it.

use std::thread;

use serde_json::{Value, json};

use crate::tools::{self, OPERATOR_NAMESPACE, attempt, await_that};

pub const KEYS: u32 = 1000;

pub struct Cluster {
    pub namespace: String,
    pub kind: &'static str,
}

impl Cluster {
    /// Makes the namespace and no resource. Its name differs between runs on one cluster.
    pub fn prepare(name: &str) -> Self {
        tools::install_once();
        let cluster = Self { namespace: format!("e2e-{name}-{}", std::process::id()), kind: "RedisCluster" };
        tools::create_restricted_namespace(&cluster.namespace);
        cluster
    }

    /// A cluster that is ready, with test keys on every copy.
    pub fn filled(name: &str, spec: Value) -> Self {
        Self::filled_of_kind("RedisCluster", name, spec)
    }

    /// The same for a RedisSentinel.
    pub fn sentinel(name: &str, spec: Value) -> Self {
        Self::filled_of_kind("RedisSentinel", name, spec)
    }

    pub fn filled_of_kind(kind: &'static str, name: &str, spec: Value) -> Self {
        let mut cluster = Self::prepare(name);
        cluster.kind = kind;
        cluster.apply("cache", spec).unwrap();
        cluster.start_client();
        cluster.await_ready();
        cluster.fill(KEYS);
        cluster
    }

    pub fn start_client(&self) {
        let (image, tag) = tools::image("e2e-client");
        let security = json!({
            "runAsNonRoot": true,
            "allowPrivilegeEscalation": false,
            "capabilities": {"drop": ["ALL"]},
            "seccompProfile": {"type": "RuntimeDefault"},
        });
        let container = json!({"name": "client", "image": format!("{image}:{tag}"), "securityContext": security});
        let spec = json!({"containers": [container], "terminationGracePeriodSeconds": 0});
        let pod = json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "client"}, "spec": spec});
        await_that("the default ServiceAccount", || self.attempt(&["get", "serviceaccount", "default"], "").is_ok());
        self.attempt(&["apply", "-f", "-"], &pod.to_string()).unwrap();
        self.kubectl("wait --for=condition=Ready --timeout=180s pod/client");
    }

    pub fn attempt(&self, arguments: &[&str], input: &str) -> Result<String, String> {
        attempt("kubectl", &[&["--namespace", &self.namespace], arguments].concat(), input)
    }

    pub fn kubectl(&self, line: &str) -> String {
        tools::run(&format!("kubectl --namespace {} {line}", self.namespace))
    }

    pub fn get(&self, what: &str) -> Value {
        serde_json::from_str(&self.kubectl(&format!("get {what} -o json"))).unwrap()
    }

    pub fn apply(&self, name: &str, spec: Value) -> Result<String, String> {
        let resource =
            json!({"apiVersion": "keyfleet.io/v1", "kind": self.kind, "metadata": {"name": name}, "spec": spec});
        self.attempt(&["apply", "-f", "-"], &resource.to_string())
    }

    pub fn edit(&self, spec: Value) -> Result<String, String> {
        self.attempt(&["patch", self.kind, "cache", "--type=merge", "-p", &json!({"spec": spec}).to_string()], "")
    }

    /// Waits until the `Ready` condition of the newest spec has `reason` and mentions `words`.
    pub fn await_reason(&self, name: &str, reason: &str, words: &str) {
        await_that(&format!("{reason}: {words}"), || {
            let resource = self.get(&format!("{}/{name}", self.kind));
            let ready = &resource["status"]["conditions"][0];
            ready["observedGeneration"] == resource["metadata"]["generation"]
                && ready["reason"] == reason
                && text(&ready["message"]).contains(words)
        });
    }

    pub fn await_ready(&self) {
        self.await_reason("cache", "Healthy", "");
    }

    pub fn status(&self) -> Value {
        self.get(&format!("{}/cache", self.kind))["status"].take()
    }

    pub fn host_of(&self, pod: &str) -> String {
        self.kubectl(&format!("get pod {pod} -o jsonpath={{.spec.nodeName}}"))
    }

    pub fn is(&self, condition: &str) -> bool {
        let conditions = self.status()["conditions"].take();
        conditions.as_array().unwrap().iter().any(|it| it["type"] == condition && it["status"] == "True")
    }

    pub fn shard(&self, number: usize) -> Value {
        self.status()["shards"][number].take()
    }

    pub fn primary(&self, shard: usize) -> String {
        text(&self.shard(shard)["primary"])
    }

    /// One field of each of the cluster's pods, in the order of their names.
    pub fn pods(&self, field: &str) -> Vec<String> {
        let values = self.kubectl(&format!("get pods -l keyfleet.io/name=cache -o jsonpath={{.items[*]{field}}}"));
        values.split_whitespace().map(str::to_owned).collect()
    }

    /// Deletes pods with no grace, and waits until their successors are ready.
    pub fn force_delete(&self, pods: &str) {
        let count = self.pods(".metadata.name").len();
        self.kubectl(&format!("delete pod {pods} --force --grace-period=0"));
        await_that("the pods' return", || {
            self.pods(".status.containerStatuses[0].ready").iter().filter(|ready| *ready == "true").count() == count
        });
    }

    pub fn events(&self, reason: &str) -> String {
        self.kubectl(&format!("get events --field-selector reason={reason} -o jsonpath={{.items[*].message}}"))
    }

    /// The password that the nodes have been given.
    pub fn password(&self) -> String {
        self.kubectl("get secret cache-nodes -o go-template={{.data.password|base64decode}}")
    }

    pub fn redis_cli(&self, password: &str, line: &str) -> Result<String, String> {
        let mut arguments = vec!["exec", "client", "--", "/redis-cli", "-e", "--no-auth-warning"];
        arguments.extend(["-a", password].iter().filter(|_| !password.is_empty()));
        arguments.extend(line.split_whitespace());
        self.attempt(&arguments, "")
    }

    pub fn ask(&self, pod: &str, command: &str) -> String {
        let address = self.kubectl(&format!("get pod {pod} -o jsonpath={{.status.podIP}}"));
        self.redis_cli(&self.password(), &format!("-h {address} {command}")).unwrap()
    }

    fn client(&self, verb: &str, count: u32) -> u32 {
        let arguments = ["exec", "client", "--", "/client", verb, "cache", &self.password(), &count.to_string()];
        self.attempt(&arguments, "").unwrap().parse().unwrap()
    }

    pub fn fill(&self, count: u32) {
        self.client("write", count);
        let pods: Vec<_> = self.pods(".metadata.name").into_iter().filter(|pod| !pod.contains("sentinel")).collect();
        let shards = self.status()["shards"].as_array().unwrap().len() as u32;
        let all_copies = count * pods.len() as u32 / shards;
        let size = |pod: &String| self.ask(pod, "DBSIZE").parse::<u32>().unwrap();
        await_that("replicas catching up", || pods.iter().map(size).sum::<u32>() >= all_copies);
    }

    pub fn keys_missing(&self, count: u32) -> u32 {
        self.client("read", count)
    }

    /// Checks with redis-cli that the nodes agree and cover every slot, and that no dead id is left.
    pub fn assert_sound(&self) {
        let report = self.redis_cli(&self.password(), "--cluster check cache:6379").unwrap();
        assert!(report.contains("All nodes agree") && report.contains("All 16384 slots covered"), "{report}");
        assert_eq!(self.ask("cache-0-0", "CLUSTER NODES").lines().count(), self.pods(".metadata.name").len());
    }

    /// Edits the spec under a client that keeps writing, then checks every acknowledged write.
    pub fn edit_under_load(&self, spec: Value) {
        let (load, what) = (self.load(), spec.to_string());
        self.edit(spec).unwrap();
        self.await_ready();
        load.check(&what);
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let show = |line: &str| {
            let (Ok(printed) | Err(printed)) = self.attempt(&line.split(' ').collect::<Vec<_>>(), "");
            eprintln!("--- {line}\n{printed}");
        };
        if thread::panicking() {
            show("get keyfleet,pods -o wide");
            show(&format!("logs -n {OPERATOR_NAMESPACE} -l app.kubernetes.io/name=keyfleet-operator --tail=60"));
            show("logs -l keyfleet.io/name --prefix --tail=30");
        }
        // Without waiting: the next test needs only the CPU back, not the name.
        let _ = self.attempt(&["delete", "redisclusters,redissentinels", "--all", "--wait=false"], "");
        let _ = self.attempt(&["delete", "namespace", &self.namespace, "--wait=false"], "");
    }
}

pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().to_owned()
}

//! One operator with up to 200 default RedisClusters: its memory, API calls and planning time at rest.
//! `make bench-operator` runs it.
//!
//! The operator, the API server and the StatefulSet controller are real. No pod runs: this program
//! reports each as running, and answers in place of its node.

mod nodes;

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use nodes::Node;

const COUNTS: [u8; 3] = [50, 100, 200];
/// Two rounds of passes.
const WINDOW: Duration = Duration::from_secs(10);
const PATIENCE: Duration = Duration::from_secs(600);
const HTTP_PORT: u16 = 8080;
const CLOCK_TICKS_PER_SECOND: f64 = 100.0;

struct Operator(Child);

impl Operator {
    fn start(program: &str) -> Result<Self> {
        let options = ["run", "--node-image", "none", "--log-level", "warn", "--http-port", &HTTP_PORT.to_string()];
        Ok(Self(Command::new(program).args(options).spawn().with_context(|| format!("cannot run {program}"))?))
    }

    fn read(&self, file: &str) -> Result<String> {
        Ok(fs::read_to_string(format!("/proc/{}/{file}", self.0.id()))?)
    }

    /// Passes, seconds of planning, seconds of CPU, and requests to the API server, so far.
    fn counters(&self) -> Result<[f64; 4]> {
        let (mut socket, mut own) = (TcpStream::connect(("127.0.0.1", HTTP_PORT))?, String::new());
        socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
        socket.read_to_string(&mut own)?;
        let ticks: f64 = self.read("stat")?.split(' ').skip(13).take(2).flat_map(str::parse::<f64>).sum();
        let [passes, planning] =
            ["count", "sum"].map(|it| sum(&own, &format!("keyfleet_operator_plan_duration_seconds_{it}")));
        let served = kubectl("get --raw /metrics", "")?;
        let served: String = served.split_inclusive('\n').filter(|line| !is_a_controllers(line)).collect();
        let requests = sum(&served, "apiserver_request_total{");
        Ok([passes, planning, ticks / CLOCK_TICKS_PER_SECOND, requests])
    }

    fn measure(&self, label: &str) -> Result<()> {
        let (before, began) = (self.counters()?, Instant::now());
        thread::sleep(WINDOW);
        let (after, seconds) = (self.counters()?, began.elapsed().as_secs_f64());
        let [passes, planning, cpu, requests] = std::array::from_fn(|at| (after[at] - before[at]) / seconds);
        let peak_mb = sum(&self.read("status")?.replace(" kB", ""), "VmHWM:") * 1024.0 / 1e6;
        let (planning_ms, cpu_percent) = (planning * 1000.0, cpu * 100.0);
        println!(
            "| {label} | {peak_mb:.0} MB | {passes:.1} | {requests:.1} | {planning_ms:.1} ms | {cpu_percent:.0}% |"
        );
        Ok(())
    }
}

impl Drop for Operator {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// The API server does not count by caller, but only the StatefulSet controller makes these requests.
fn is_a_controllers(series: &str) -> bool {
    series.contains("group=\"\",resource=\"events\"")
        || series.contains("subresource=\"status\"") && !series.contains("keyfleet.io")
}

/// Adds up the figures that end the lines which start with `name`.
fn sum(text: &str, name: &str) -> f64 {
    let lines = text.lines().filter(|line| line.starts_with(name));
    lines.filter_map(|line| line.split_whitespace().last()?.parse::<f64>().ok()).sum()
}

fn kubectl(line: &str, input: &str) -> Result<String> {
    let mut child =
        Command::new("kubectl").args(line.split(' ')).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    child.stdin.take().context("it is piped")?.write_all(input.as_bytes())?;
    let output = child.wait_with_output()?;
    ensure!(output.status.success(), "kubectl {line} failed");
    Ok(String::from_utf8(output.stdout)?)
}

fn apply(options: &str, items: impl Iterator<Item = Value>) -> Result<()> {
    let list = json!({"apiVersion": "v1", "kind": "List", "items": items.collect::<Vec<_>>()});
    kubectl(&format!("apply --server-side {options} -f -"), &list.to_string()).map(drop)
}

fn await_that(what: &str, mut holds: impl FnMut() -> Result<bool>) -> Result<()> {
    let deadline = Instant::now() + PATIENCE;
    while !holds()? {
        ensure!(Instant::now() < deadline, "never happened: {what}");
        thread::sleep(Duration::from_secs(2));
    }
    Ok(())
}

/// What a kubelet would report.
fn running(node: Node) -> Value {
    let kinds = ["PodReadyToStartContainers", "Initialized", "Ready", "ContainersReady", "PodScheduled"];
    let container = json!({
        "name": "node", "image": "none", "imageID": "none", "ready": true, "restartCount": 0, "state": {"running": {}},
    });
    let status = json!({
        "phase": "Running",
        "podIP": node.address().to_string(),
        "conditions": kinds.map(|kind| json!({"type": kind, "status": "True"})),
        "containerStatuses": [container],
    });
    json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": node.name()}, "status": status})
}

fn grow(from: u8, to: u8) -> Result<()> {
    let resource = |number| json!({"apiVersion": "keyfleet.io/v1", "kind": "RedisCluster", "metadata": {"name": format!("r{number}")}});
    apply("--validate=false", (from..to).map(resource))?;
    let pods = (0..to).flat_map(Node::all_of).count();
    await_that("the pods", || Ok(kubectl("get pods --no-headers --ignore-not-found", "")?.lines().count() == pods))?;
    apply("--validate=false --force-conflicts --subresource=status", (from..to).flat_map(Node::all_of).map(running))?;
    await_that("Ready", || Ok(kubectl("get redisclusters", "")?.matches("Healthy").count() == usize::from(to)))
}

fn main() -> Result<()> {
    // Without the testbed, kubectl would fill the cluster of the caller's kubeconfig.
    env::var("KEYFLEET_TESTBED_OUTSIDE").context("run it with `make bench-operator`")?;
    let program = env::args().nth(1).context("its argument is the operator's program")?;
    nodes::serve()?;
    kubectl("apply --server-side -f ../crds", "")?;
    kubectl("wait --for=condition=Established crd --all", "")?;
    let (operator, mut made) = (Operator::start(&program)?, 0);
    println!("| Resources | Peak memory | Passes a second | API calls a second | Planning a second | One core |");
    println!("|---|---|---|---|---|---|");
    for count in COUNTS {
        grow(std::mem::replace(&mut made, count), count)?;
        operator.measure(&count.to_string())?;
    }
    drop(operator);
    kubectl("delete lease keyfleet-operator", "")?;
    let operator = Operator::start(&program)?;
    await_that("a pass over each", || Ok(operator.counters().is_ok_and(|[passes, ..]| passes >= f64::from(made))))?;
    operator.measure(&format!("{made}, after a restart"))
}

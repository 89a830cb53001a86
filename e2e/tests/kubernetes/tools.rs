//! Runs kubectl, Helm and the testbed.

use std::io::Write;
use std::process::{Command, Stdio};
use std::sync::Once;
use std::time::{Duration, Instant};
use std::{env, thread};

/// Cargo runs tests in the package's folder.
const ROOT: &str = "..";
pub const OPERATOR_NAMESPACE: &str = "keyfleet-system";
/// Only there to end a test that hangs, so it is generous.
const PATIENCE: Duration = Duration::from_secs(180);

/// Returns what the program printed: on success its output, and on failure its errors too.
pub fn attempt(program: &str, arguments: &[&str], input: &str) -> Result<String, String> {
    let mut command = Command::new(program);
    command.current_dir(ROOT).args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap_or_else(|error| panic!("cannot run {program}: {error}"));
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    let [printed, errors] =
        [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes).trim().to_owned());
    if output.status.success() { Ok(printed) } else { Err(printed + &errors) }
}

/// Runs a command line whose arguments hold no spaces, and which must succeed.
pub fn run(line: &str) -> String {
    let words: Vec<_> = line.split_whitespace().collect();
    attempt(words[0], &words[1..], "").unwrap_or_else(|error| panic!("{line}: {error}"))
}

pub fn await_that(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        thread::sleep(Duration::from_millis(300));
    }
}

pub fn image(name: &str) -> (String, String) {
    let setting = |name| env::var(name).unwrap_or_else(|_| panic!("{name} is not set; use `make e2e`"));
    (format!("{}/keyfleet-{name}", setting("KEYFLEET_E2E_REGISTRY")), setting("KEYFLEET_E2E_TAG"))
}

pub fn install_once() {
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| {
        create_restricted_namespace(OPERATOR_NAMESPACE);
        install("");
    });
}

pub fn install(options: &str) {
    let ((operator, tag), (node, _)) = (image("operator"), image("node"));
    run(&format!(
        "helm upgrade --install --reset-values --wait keyfleet charts/keyfleet --namespace {OPERATOR_NAMESPACE} \
         --set-string image.repository={operator},image.tag={tag},nodeImage.repository={node},nodeImage.tag={tag} \
         {options}"
    ));
    // Helm does not wait for the pods that an upgrade replaces to end.
    await_that("the old operator's exit", || {
        run(&format!("kubectl get pods -n {OPERATOR_NAMESPACE} -o jsonpath={{..deletionTimestamp}}")).is_empty()
    });
}

/// A namespace that refuses any pod below the restricted Pod Security Standard.
pub fn create_restricted_namespace(name: &str) {
    let labels = "{pod-security.kubernetes.io/enforce: restricted}";
    let manifest = format!("apiVersion: v1\nkind: Namespace\nmetadata: {{name: {name}, labels: {labels}}}");
    attempt("kubectl", &["apply", "-f", "-"], &manifest).unwrap();
}

/// Undoes a disruption when the test ends, however it ends.
pub struct Finally<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for Finally<F> {
    fn drop(&mut self) {
        self.0();
    }
}

pub fn stop_operator() -> Finally<impl FnMut()> {
    install("--set replicas=0");
    await_that("the operator's exit", || run(&format!("kubectl get pods -n {OPERATOR_NAMESPACE} -o name")).is_empty());
    Finally(|| install(""))
}

//! `restart` and `backup`, which ask the operator for something and wait until it is done.

use std::thread;
use std::time::SystemTime;

use anyhow::{Result, bail, ensure};
use serde_json::{Value, json};

use crate::resource::Resource;
use crate::status::{Progress, REFRESH};
use crate::{arguments, text};

/// Flux takes back what a manager named kubectl has set, and that would start a second roll.
const MANAGER: &str = "--field-manager=keyfleet-plugin";

pub fn restart(resource: &Resource, options: &arguments::Restart) -> Result<()> {
    ensure!(resource.spec["paused"] != true, "{} is paused; remove spec.paused first", resource.reference());
    let second = format!("{:.3}", SystemTime::UNIX_EPOCH.elapsed()?.as_secs_f64());
    let patch = json!({"spec": {"podTemplate": {"metadata": {"annotations": {"keyfleet.io/restarted-at": second}}}}});
    resource
        .kubectl
        .run(&["patch", &resource.full_reference(), MANAGER, "--type=merge", "-p", &patch.to_string()], "")?;
    text::print(format!("{} is restarting\n", resource.reference()))?;
    wait(options.no_wait, || {
        let now = resource.read_again()?;
        match now.condition("Ready") {
            Some(ready) if now.is("Stalled") => bail!("it has stalled: {}", ready.message),
            Some(_) if now.is("Ready") => Ok(Step::Done("every node has restarted".to_owned())),
            _ => Ok(Step::Going(Progress::of(&now, &mut 0).map(|it| it.to_string()).unwrap_or_default())),
        }
    })
}

pub fn backup(resource: &Resource, options: &arguments::Backup) -> Result<()> {
    let has_place = options.url.is_some() || resource.spec["backup"]["url"].is_string();
    ensure!(has_place, "{} has no spec.backup.url; set it, or give --url", resource.reference());
    let name = &resource.metadata.name;
    let given = [("url", &options.url), ("secretName", &options.secret), ("claimName", &options.claim)];
    let mut spec = Value::from_iter(given.into_iter().filter_map(|(field, value)| Some((field, value.clone()?))));
    spec["resourceName"] = json!(name);
    let metadata = json!({"generateName": format!("{name}-")});
    let manifest = json!({"apiVersion": "keyfleet.io/v1", "kind": "RedisBackup", "metadata": metadata, "spec": spec});
    let created = resource.kubectl.run(&["create", "--filename=-", "--output=name"], &manifest.to_string())?;
    text::print(format!("{} created\n", created.trim()))?;
    wait(options.no_wait, || {
        let backup: Value = resource.kubectl.json(&["get", created.trim()], "")?;
        let field = |name: &str| backup["status"][name].as_str().unwrap_or_default();
        match field("phase") {
            "Succeeded" => {
                let size = text::size(backup["status"]["bytes"].as_u64().unwrap_or(0));
                Ok(Step::Done(format!("{size} written to {}", field("url"))))
            }
            "Failed" => bail!("the backup failed: {}", field("message")),
            _ => Ok(Step::Going(field("message").to_owned())),
        }
    })
}

enum Step {
    Going(String),
    Done(String),
}

/// Prints each new line of progress.
fn wait(is_skipped: bool, look: impl Fn() -> Result<Step>) -> Result<()> {
    if is_skipped {
        return Ok(());
    }
    let mut shown = String::new();
    loop {
        match look()? {
            Step::Done(line) => return text::print(line + "\n"),
            Step::Going(line) if line.is_empty() || line == shown => {}
            Step::Going(line) => {
                text::print(format!("{line}\n"))?;
                shown = line;
            }
        }
        thread::sleep(REFRESH);
    }
}

//! Keeps the RedisBackups in memory, and writes their status.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use futures::StreamExt;
use k8s_openapi::jiff::Timestamp;
use keyfleet_crds::{BackupPhase, BackupStatus, Kind, RedisBackup};
use kube::api::{DynamicObject, Patch, PatchParams};
use kube::runtime::reflector::Store;
use kube::runtime::reflector::store::Writer;
use kube::runtime::watcher::Event;
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, CustomResourceExt, Resource, ResourceExt};
use serde_json::json;
use tokio::sync::mpsc;
use tracing::warn;

use super::cache::Change;
use super::events::Events;
use super::objects::Owner;
use super::scope::Scope;
use crate::{pass, status};

pub(super) struct BackupWatch {
    store: Store<DynamicObject>,
    is_listed: Arc<AtomicBool>,
}

impl BackupWatch {
    /// Returns at once, so that an operator whose CRD for backups is missing does all the rest.
    pub fn start(client: &Client, scope: &Scope, listeners: Vec<mpsc::Sender<Change>>) -> Self {
        let writer = Writer::new(RedisBackup::api_resource());
        let watch = Self { store: writer.as_reader(), is_listed: Arc::default() };
        let events = watcher(scope.api(client, &RedisBackup::api_resource()), watcher::Config::default());
        let events = events.default_backoff().modify(|object| object.metadata.managed_fields = None);
        let (mut events, client, is_listed) = (events.reflect(writer).boxed(), client.clone(), watch.is_listed.clone());
        tokio::spawn(async move {
            while let Some(event) = events.next().await {
                match event {
                    Ok(Event::InitDone) => is_listed.store(true, Relaxed),
                    Ok(Event::InitApply(object) | Event::Apply(object) | Event::Delete(object)) => {
                        let Ok(backup) = object.try_parse::<RedisBackup>() else { continue };
                        let (namespace, resource) =
                            (backup.namespace().unwrap_or_default(), backup.spec.resource_name.clone());
                        let change = Change { namespace, resource };
                        listeners.iter().for_each(|listener| _ = listener.try_send(change.clone()));
                        if backup.status.as_ref().is_none_or(|status| status.observed_generation < 0) {
                            tokio::spawn(report_if_orphaned(client.clone(), backup));
                        }
                    }
                    Ok(Event::Init) => {}
                    Err(error) => warn!("cannot watch redisbackups: {error}"),
                }
            }
        });
        watch
    }

    /// A resource's backups, oldest first. None until they have been listed.
    pub fn of(&self, owner: &Owner) -> Option<Vec<RedisBackup>> {
        let is_owners = |object: &Arc<DynamicObject>| {
            object.metadata.namespace.as_ref() == Some(&owner.namespace)
                && object.data["spec"]["resourceName"] == *owner.name
        };
        let objects = self.is_listed.load(Relaxed).then(|| self.store.state())?.into_iter().filter(is_owners);
        let mut backups: Vec<RedisBackup> =
            objects.filter_map(|it| DynamicObject::clone(&it).try_parse().ok()).collect();
        backups.sort_by_key(|backup| (backup.creation_timestamp().map(|time| time.0), backup.name_any()));
        Some(backups)
    }
}

/// No pass would ever see a backup whose resource does not exist. It starts if that is made later.
async fn report_if_orphaned(client: Client, backup: RedisBackup) {
    let (namespace, name) = (backup.namespace().unwrap_or_default(), &backup.spec.resource_name);
    for kind in Kind::ALL {
        let api = Api::<DynamicObject>::namespaced_with(client.clone(), &namespace, &kind.resource());
        if !matches!(api.get_opt(name).await, Ok(None)) {
            return;
        }
    }
    let message = format!("spec.resourceName: there is no RedisCluster or RedisSentinel {name} in this namespace");
    write_status(&client, &backup, BackupStatus { message, ..BackupStatus::default() }, true).await;
}

/// Fills in the conditions. A write that fails is made again by the next pass.
pub(super) async fn write_status(client: &Client, backup: &RedisBackup, mut new: BackupStatus, needs_help: bool) {
    let (old, generation) = (backup.status.clone().unwrap_or_default(), backup.metadata.generation.unwrap_or_default());
    let (is_ready, is_stalled) = (new.phase == BackupPhase::Succeeded, needs_help || new.phase == BackupPhase::Failed);
    let reason = format!("{:?}", new.phase);
    let condition = |(kind, holds)| {
        let message = if holds || kind == "Ready" { new.message.as_str() } else { "" };
        status::condition(&old.conditions, kind, holds, &reason, message, generation, Timestamp::now())
    };
    new.conditions =
        [("Ready", is_ready), ("Reconciling", !is_ready && !is_stalled), ("Stalled", is_stalled)].map(condition).into();
    new.observed_generation = generation;
    if new == old {
        return;
    }
    let api = Api::<RedisBackup>::namespaced(client.clone(), &backup.namespace().unwrap_or_default());
    let patch = json!({"metadata": {"resourceVersion": backup.resource_version()}, "status": new});
    match api.patch_status(&backup.name_any(), &PatchParams::default(), &Patch::Merge(&patch)).await {
        Ok(_) if is_ready || is_stalled => {
            let note = format!("{}: {}", backup.name_any(), new.message);
            let event = pass::Event { is_warning: is_stalled, reason: format!("Backup{reason}"), note };
            Events { client, about: backup.object_ref(&()) }.publish(event).await;
        }
        Ok(_) => {}
        Err(kube::Error::Api(status)) if matches!(status.code, 404 | 409) => {}
        Err(error) => warn!("cannot write the status of RedisBackup {}: {error}", backup.name_any()),
    }
}

//! Backup jobs as RedisBackups.

use k8s_openapi::jiff::Timestamp;
use keyfleet_crds::{BackupStatus, RedisBackup, RedisBackupSpec};
use keyfleet_planner::Finding;
use kube::ResourceExt;
use kube::api::{DeleteParams, PostParams};

use super::apply::failure;
use super::backup_watch::write_status;
use super::objects::Owner;
use super::platform::Pods;
use crate::transfer::backup;
use crate::transfer::jobs::{BackupJobs, Job};

fn job(backup: &RedisBackup, owner: &Owner) -> Job {
    let id = backup.uid().unwrap_or_default();
    let created = backup.creation_timestamp().map(|time| time.0).unwrap_or_default();
    let is_scheduled = backup.owner_references().iter().any(|each| each.uid == owner.uid);
    Job {
        name: backup.name_any(),
        parent: format!("{}/{}", owner.namespace, owner.name),
        folder: format!("{}-{id:.8}", backup::stamp(created)),
        id,
        // A resource that was made again starts a series of its own, and so cannot push out what it should have restored.
        series: is_scheduled.then(|| owner.uid.clone()),
        spec: backup.spec.clone(),
        status: backup.status.clone().unwrap_or_default(),
    }
}

impl BackupJobs for Pods<'_> {
    fn jobs(&self) -> Option<Vec<Job>> {
        Some(self.backups.as_ref()?.iter().map(|backup| job(backup, self.owner())).collect())
    }

    /// The name follows from the time, so a pass that is repeated makes no second one.
    async fn add_job(&mut self, time: Timestamp) -> Result<(), Finding> {
        let owner = self.owner();
        let name = format!("{}-{}", owner.name, backup::stamp(time));
        let spec = RedisBackupSpec { resource_name: owner.name.clone(), ..RedisBackupSpec::default() };
        let backup = RedisBackup { metadata: owner.metadata(&name), spec, status: None };
        match self.api().create(&PostParams::default(), &backup).await {
            Err(kube::Error::Api(status)) if status.code == 409 => Ok(()),
            outcome => outcome.map(drop).map_err(|error| failure(&format!("RedisBackup {name}"), &error)),
        }
    }

    async fn update_job(&mut self, job: &Job, status: BackupStatus) {
        if let Some(backup) = self.backups.iter().flatten().find(|backup| backup.name_any() == job.name) {
            write_status(self.client(), backup, status, false).await;
        }
    }

    async fn delete_job(&mut self, job: &Job) -> Result<(), Finding> {
        match self.api::<RedisBackup>().delete(&job.name, &DeleteParams::default()).await {
            Err(kube::Error::Api(status)) if status.code == 404 => Ok(()),
            outcome => outcome.map(drop).map_err(|error| failure(&format!("RedisBackup {}", job.name), &error)),
        }
    }
}

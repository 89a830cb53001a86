//! Backup jobs in memory. They end with the run, as their movers do.

use k8s_openapi::jiff::Timestamp;
use keyfleet_crds::{BackupPhase, BackupStatus, RedisBackupSpec};
use keyfleet_planner::Finding;
use tracing::{info, warn};

use super::platform::Processes;
use crate::pass::credentials;
use crate::transfer::backup;
use crate::transfer::jobs::{BackupJobs, Job};

/// Stands where a namespace would, in the path of a backup.
const NAMESPACE: &str = "local";

impl BackupJobs for Processes {
    fn jobs(&self) -> Option<Vec<Job>> {
        Some(self.backups.clone())
    }

    async fn add_job(&mut self, time: Timestamp) -> Result<(), Finding> {
        let stamp = backup::stamp(time);
        if self.backups.iter().all(|job| job.id != stamp) {
            self.backups.push(Job {
                name: stamp.clone(),
                id: stamp.clone(),
                parent: format!("{NAMESPACE}/{}", self.manifest.name),
                folder: stamp,
                // It follows from the resource's secrets, so it lasts as long as the folder does.
                series: credentials::current(self).map(|credentials| credentials.own_password("series")),
                spec: RedisBackupSpec::default(),
                status: BackupStatus::default(),
            });
        }
        Ok(())
    }

    async fn update_job(&mut self, job: &Job, status: BackupStatus) {
        match status.phase {
            BackupPhase::Succeeded => info!("backup {}", status.message),
            BackupPhase::Failed => warn!("backup failed: {}", status.message),
            BackupPhase::Pending | BackupPhase::Running => {}
        }
        if let Some(kept) = self.backups.iter_mut().find(|kept| kept.id == job.id) {
            kept.status = status;
        }
    }

    async fn delete_job(&mut self, job: &Job) -> Result<(), Finding> {
        self.backups.retain(|kept| kept.id != job.id);
        Ok(())
    }
}

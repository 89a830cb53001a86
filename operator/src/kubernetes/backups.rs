//! A resource's RedisBackups. They run within its passes, one at a time, so that the pass which
//! starts one is the pass which holds back the reshard.

use k8s_openapi::jiff::Timestamp;
use keyfleet_crds::BackupPhase::{self, *};
use keyfleet_crds::{BackupStatus, BackupSummary, RedisBackup, RedisBackupSpec};
use keyfleet_mover::{Report, Retention, Stage};
use keyfleet_planner::{Finding, Reason};
use kube::api::{DeleteParams, PostParams};
use kube::{Api, Client, ResourceExt};

use super::apply::failure;
use super::backup_watch::write_status;
use super::resource::Resource;
use crate::transfer::backup::{self, Request};
use crate::transfer::{Movers, Purpose, Scene, Seen, check_location};

/// Of the scheduled ones.
const FAILURES_KEPT: usize = 3;

pub(super) struct Backups<'a> {
    pub client: &'a Client,
    pub resource: &'a Resource,
    /// Oldest first. None until they have been listed.
    pub all: Option<Vec<RedisBackup>>,
}

fn phase(backup: &RedisBackup) -> BackupPhase {
    backup.status.as_ref().map_or(Pending, |status| status.phase)
}

impl Backups<'_> {
    fn in_phase(&self, wanted: BackupPhase) -> impl DoubleEndedIterator<Item = &RedisBackup> {
        self.all.iter().flatten().filter(move |backup| phase(backup) == wanted)
    }

    fn api(&self) -> Api<RedisBackup> {
        Api::namespaced(self.client.clone(), &self.resource.owner.namespace)
    }

    fn is_scheduled(&self, backup: &RedisBackup) -> bool {
        backup.owner_references().iter().any(|owner| owner.uid == self.resource.owner.uid)
    }

    pub fn hold(&self) -> Option<String> {
        let status = &self.resource.status;
        let has_mover = status.backup.as_ref().is_some_and(|summary| summary.running.is_some());
        let is_next = self.in_phase(Pending).next().is_some() && backup::obstacle(status).is_none();
        (has_mover || is_next || self.in_phase(Running).next().is_some()).then(|| "a backup runs".to_owned())
    }

    /// Brings `summary` up to date. A backup that fails is no finding: the data is as well as before.
    pub async fn run(
        &self,
        summary: &mut BackupSummary,
        scene: &Scene,
        movers: &mut impl Movers,
    ) -> Result<(), Finding> {
        let (common, now) = (self.resource.spec.common(), Timestamp::now());
        let due = backup::due(common.backup.as_ref(), summary, now);
        self.sum_up(summary);
        if self.all.is_none() || common.paused {
            return due.map(drop);
        }
        match self.in_phase(Running).chain(self.in_phase(Pending)).next() {
            Some(current) => {
                let (status, has_mover) = self.advance(current, scene, movers, now).await?;
                summary.running = has_mover.then(|| current.name_any());
                write_status(self.client, current, status, false).await;
                for waiting in self.in_phase(Pending).filter(|other| other.uid() != current.uid()) {
                    let message = "waiting for an earlier backup".to_owned();
                    write_status(self.client, waiting, BackupStatus { message, ..BackupStatus::default() }, false)
                        .await;
                }
            }
            None if summary.running.is_some() => {
                movers.remove(Purpose::Backup).await?;
                summary.running = None;
            }
            None => {
                if let Ok(Some(time)) = due {
                    self.schedule(time).await?;
                    backup::move_on(summary, now);
                }
                self.forget_old().await?;
            }
        }
        due.map(drop)
    }

    fn sum_up(&self, summary: &mut BackupSummary) {
        let last =
            |phase| self.in_phase(phase).filter_map(|it| it.status.as_ref()).max_by_key(|it| &it.completion_time);
        if let Some(good) = last(Succeeded).filter(|it| it.completion_time > summary.last_success_time) {
            (summary.last_success_time, summary.last_success_url) = (good.completion_time.clone(), good.url.clone());
        }
        if let Some(bad) = last(Failed).filter(|it| it.completion_time > summary.last_failure_time) {
            (summary.last_failure_time, summary.last_failure) =
                (bad.completion_time.clone(), Some(bad.message.clone()));
        }
    }

    /// The backup's next status, and whether there is a mover to remove in the end.
    async fn advance(
        &self,
        current: &RedisBackup,
        scene: &Scene,
        movers: &mut impl Movers,
        now: Timestamp,
    ) -> Result<(BackupStatus, bool), Finding> {
        let (old, time) = (current.status.clone().unwrap_or_default(), Some(format!("{now:.0}")));
        let waiting = |message: &str| BackupStatus { message: message.to_owned(), ..old.clone() };
        let failed = |message: &str| BackupStatus {
            phase: Failed,
            url: None,
            completion_time: time.clone(),
            ..waiting(message)
        };
        let running = |message: &str| BackupStatus {
            phase: Running,
            url: old.url.clone().or_else(|| Some(self.request(current).ok()?.url())),
            start_time: old.start_time.clone().or(time.clone()),
            ..waiting(message)
        };
        let seen = match movers.look(Purpose::Backup, false).await {
            Err(finding) if finding.reason.stalls() => return Ok((failed(&finding.message), false)),
            seen => seen?,
        };
        let status = match seen {
            Some(Seen { tag, .. }) if Some(&tag) != current.uid().as_ref() => {
                movers.remove(Purpose::Backup).await?;
                waiting("waiting for an earlier backup's pod to end")
            }
            Some(Seen { report: Ok(Report { stage: Stage::Done, message, bytes, .. }), .. }) => {
                let (bytes, completion_time) = (Some(bytes as i64), time.clone());
                BackupStatus { phase: Succeeded, bytes, completion_time, ..running(&message) }
            }
            Some(Seen { report: Ok(report), .. }) if report.stage.has_ended() => failed(&report.message),
            Some(Seen { report, .. }) => running(&report.err().unwrap_or_default()),
            None if old.phase == Running => return Ok((failed("its pod was removed before it had ended"), false)),
            None => {
                return Ok(match self.start(current, scene, movers).await {
                    Ok(()) => (running(""), true),
                    Err(finding) if finding.reason.stalls() => (failed(&finding.message), false),
                    Err(finding) => (waiting(&finding.message), false),
                });
            }
        };
        Ok((status, true))
    }

    async fn start(&self, current: &RedisBackup, scene: &Scene, movers: &mut impl Movers) -> Result<(), Finding> {
        let request = self.request(current)?;
        let order = request.order(if current.spec.url.is_some() { "spec" } else { "spec.backup" }, scene);
        match (backup::obstacle(&self.resource.status), order) {
            (None, Some(order)) => movers.start(Purpose::Backup, order).await,
            (why, _) => Err(Reason::Settling.because(why.unwrap_or("waiting until no slot moves or fails over"))),
        }
    }

    fn request(&self, backup: &RedisBackup) -> Result<Request, Finding> {
        let (owner, spec) = (&self.resource.owner, self.resource.spec.common().backup.as_ref());
        let missing =
            || Reason::InvalidSpec.because(format!("spec.url: is required, since {} has no spec.backup", owner.name));
        let location = backup.spec.location(spec).ok_or_else(missing)?;
        check_location("spec", &location)?;
        let (uid, made) = (backup.uid().unwrap_or_default(), backup.creation_timestamp().map(|time| time.0));
        // A resource that was made again starts a series of its own, and so cannot push out what it should have restored.
        let retention = spec.map(|spec| Retention { series: owner.uid.clone(), keep: spec.keep });
        Ok(Request {
            location,
            parent: format!("{}/{}", owner.namespace, owner.name),
            folder: format!("{}-{uid:.8}", backup::stamp(made.unwrap_or_default())),
            retention: retention.filter(|_| self.is_scheduled(backup)),
            tag: uid,
        })
    }

    /// The name follows from the time, so a pass that is repeated makes no second one.
    async fn schedule(&self, time: Timestamp) -> Result<(), Finding> {
        let owner = &self.resource.owner;
        let name = format!("{}-{}", owner.name, backup::stamp(time));
        let spec = RedisBackupSpec { resource_name: owner.name.clone(), ..RedisBackupSpec::default() };
        match self
            .api()
            .create(&PostParams::default(), &RedisBackup { metadata: owner.metadata(&name), spec, status: None })
            .await
        {
            Err(kube::Error::Api(status)) if status.code == 409 => Ok(()),
            outcome => outcome.map(drop).map_err(|error| failure(&format!("RedisBackup {name}"), &error)),
        }
    }

    /// Deletes the scheduled RedisBackups whose files the mover has removed, and old failed ones.
    async fn forget_old(&self) -> Result<(), Finding> {
        let Some(spec) = &self.resource.spec.common().backup else { return Ok(()) };
        let beyond = |phase, kept| self.in_phase(phase).rev().filter(|backup| self.is_scheduled(backup)).skip(kept);
        let names: Vec<_> = beyond(Succeeded, spec.keep as usize)
            .chain(beyond(Failed, FAILURES_KEPT))
            .map(|it| it.name_any())
            .collect();
        for name in names {
            match self.api().delete(&name, &DeleteParams::default()).await {
                Err(kube::Error::Api(status)) if status.code == 404 => {}
                outcome => outcome.map(drop).map_err(|error| failure(&format!("RedisBackup {name}"), &error))?,
            }
        }
        Ok(())
    }
}

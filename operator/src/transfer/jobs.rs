//! A resource's backups, from the request to the end. They run within its passes, one at a time, so
//! that the pass which starts one is the pass which holds back the reshard.

use k8s_openapi::jiff::Timestamp;
use keyfleet_crds::BackupPhase::{self, *};
use keyfleet_crds::{BackupStatus, BackupSummary, Common, Location, RedisBackupSpec, Status};
use keyfleet_mover::{Report, Retention, Stage, Work};
use keyfleet_planner::{Finding, Reason};

use super::{Movers, Order, Purpose, Scene, Seen, backup, check_location};

/// Of the scheduled ones.
const FAILURES_KEPT: usize = 3;

/// One backup that was asked for. On Kubernetes it is a RedisBackup.
#[derive(Clone)]
pub struct Job {
    pub name: String,
    /// Tells it from an earlier job of the same name.
    pub id: String,
    /// Below the location's URL, the folder of the resource's backups.
    pub parent: String,
    /// This backup's folder within that. These names sort by age.
    pub folder: String,
    /// The scheduled backups among which only the newest stay. None if a person asked for this one.
    pub series: Option<String>,
    pub spec: RedisBackupSpec,
    pub status: BackupStatus,
}

/// Where a platform keeps the jobs of one resource.
pub trait BackupJobs {
    /// Oldest first. None while they are not known.
    fn jobs(&self) -> Option<Vec<Job>>;

    /// Adds the scheduled backup that was due at `time`, unless it is there.
    async fn add_job(&mut self, time: Timestamp) -> Result<(), Finding>;

    /// A write that fails is made again by the next pass.
    async fn update_job(&mut self, job: &Job, status: BackupStatus);

    /// The backup's files stay.
    async fn delete_job(&mut self, job: &Job) -> Result<(), Finding>;
}

/// The jobs of a resource as one pass sees them.
pub struct Queue<'a> {
    name: &'a str,
    common: &'a Common,
    status: &'a Status,
    jobs: Option<Vec<Job>>,
}

impl<'a> Queue<'a> {
    pub fn read(platform: &impl BackupJobs, name: &'a str, common: &'a Common, status: &'a Status) -> Self {
        Self { name, common, status, jobs: platform.jobs() }
    }

    fn in_phase(&self, phase: BackupPhase) -> Vec<&Job> {
        self.jobs.iter().flatten().filter(|job| job.status.phase == phase).collect()
    }

    /// Why no planned change may start: a backup runs, or may start in this pass.
    pub fn hold(&self) -> Option<String> {
        let has_mover = self.status.backup.as_ref().is_some_and(|summary| summary.running.is_some());
        let is_next = !self.in_phase(Pending).is_empty() && backup::obstacle(self.status).is_none();
        (has_mover || is_next || !self.in_phase(Running).is_empty()).then(|| "a backup runs".to_owned())
    }

    /// Takes the next step, and brings `summary` up to date. A backup that fails is no finding,
    /// since the data is as well as before.
    pub async fn advance(
        &self,
        platform: &mut (impl BackupJobs + Movers),
        summary: &mut BackupSummary,
        scene: &Scene,
    ) -> Result<(), Finding> {
        let now = Timestamp::now();
        let due = backup::due(self.common.backup.as_ref(), summary, now);
        self.sum_up(summary);
        if self.jobs.is_none() || self.common.paused {
            return due.map(drop);
        }
        let pending = self.in_phase(Pending);
        if let Some(current) = self.in_phase(Running).first().or(pending.first()).copied() {
            let (status, has_mover) = self.follow(current, scene, platform, now).await?;
            summary.running = has_mover.then(|| current.name.clone());
            platform.update_job(current, status).await;
            for other in pending {
                if other.id != current.id {
                    let message = "waiting for an earlier backup".to_owned();
                    platform.update_job(other, BackupStatus { message, ..BackupStatus::default() }).await;
                }
            }
        } else if summary.running.is_some() {
            platform.remove(Purpose::Backup).await?;
            summary.running = None;
        } else {
            if let Ok(Some(time)) = due {
                platform.add_job(time).await?;
                backup::move_on(summary, now);
            }
            for job in self.surplus() {
                platform.delete_job(job).await?;
            }
        }
        due.map(drop)
    }

    fn sum_up(&self, summary: &mut BackupSummary) {
        let last = |phase| self.in_phase(phase).into_iter().map(|job| &job.status).max_by_key(|it| &it.completion_time);
        if let Some(good) = last(Succeeded).filter(|it| it.completion_time > summary.last_success_time) {
            summary.last_success_time.clone_from(&good.completion_time);
            summary.last_success_url.clone_from(&good.url);
        }
        if let Some(bad) = last(Failed).filter(|it| it.completion_time > summary.last_failure_time) {
            summary.last_failure_time.clone_from(&bad.completion_time);
            summary.last_failure = Some(bad.message.clone());
        }
    }

    /// The job's next status, and whether there is a mover to remove in the end.
    async fn follow(
        &self,
        job: &Job,
        scene: &Scene,
        movers: &mut impl Movers,
        now: Timestamp,
    ) -> Result<(BackupStatus, bool), Finding> {
        let old = &job.status;
        let time = Some(format!("{now:.0}"));
        let waiting = |message: &str| BackupStatus { message: message.to_owned(), ..old.clone() };
        let failed = |message: &str| BackupStatus {
            phase: Failed,
            url: None,
            completion_time: time.clone(),
            ..waiting(message)
        };
        let url = || Some(format!("{}/{}", parent_url(job, &self.location(job).ok()?), job.folder));
        let running = |message: &str| BackupStatus {
            phase: Running,
            url: old.url.clone().or_else(url),
            start_time: old.start_time.clone().or(time.clone()),
            ..waiting(message)
        };
        let seen = match movers.look(Purpose::Backup, false).await {
            Err(finding) if finding.reason.stalls() => return Ok((failed(&finding.message), false)),
            seen => seen?,
        };
        let status = match seen {
            Some(Seen { tag, .. }) if tag != job.id => {
                movers.remove(Purpose::Backup).await?;
                waiting("waiting for an earlier backup's pod to end")
            }
            Some(Seen { report: Ok(Report { stage: Stage::Done, message, bytes, .. }), .. }) => BackupStatus {
                phase: Succeeded,
                bytes: Some(bytes as i64),
                completion_time: time.clone(),
                ..running(&message)
            },
            Some(Seen { report: Ok(report), .. }) if report.stage.has_ended() => failed(&report.message),
            Some(Seen { report, .. }) => running(&report.err().unwrap_or_default()),
            None if old.phase == Running => return Ok((failed("its pod was removed before it had ended"), false)),
            None => {
                return Ok(match self.start(job, scene, movers).await {
                    Ok(()) => (running(""), true),
                    Err(finding) if finding.reason.stalls() => (failed(&finding.message), false),
                    Err(finding) => (waiting(&finding.message), false),
                });
            }
        };
        Ok((status, true))
    }

    async fn start(&self, job: &Job, scene: &Scene, movers: &mut impl Movers) -> Result<(), Finding> {
        let location = self.location(job)?;
        if let Some(obstacle) = backup::obstacle(self.status) {
            return Err(Reason::Settling.because(obstacle));
        }
        let keep = self.common.backup.as_ref().map(|spec| spec.keep);
        let retention = job.series.clone().zip(keep).map(|(series, keep)| Retention { series, keep });
        let work = Work::Backup { url: parent_url(job, &location), name: job.folder.clone(), retention };
        let order = Order {
            task: scene.task(work).ok_or(Reason::Settling.because("waiting until no slot moves or fails over"))?,
            tag: job.id.clone(),
            field: if job.spec.url.is_some() { "spec" } else { "spec.backup" },
            secret_name: location.secret_name,
            claim_name: location.claim_name,
        };
        movers.start(Purpose::Backup, order).await
    }

    fn location(&self, job: &Job) -> Result<Location, Finding> {
        let missing =
            || Reason::InvalidSpec.because(format!("spec.url: is required, since {} has no spec.backup", self.name));
        let location = job.spec.location(self.common.backup.as_ref()).ok_or_else(missing)?;
        check_location("spec", &location)?;
        Ok(location)
    }

    /// The scheduled jobs whose files the mover has removed, and old failed ones.
    fn surplus(&self) -> Vec<&Job> {
        let Some(spec) = &self.common.backup else { return Vec::new() };
        let beyond = |phase, kept| self.in_phase(phase).into_iter().rev().filter(|job| job.series.is_some()).skip(kept);
        beyond(Succeeded, spec.keep as usize).chain(beyond(Failed, FAILURES_KEPT)).collect()
    }
}

fn parent_url(job: &Job, location: &Location) -> String {
    format!("{}/{}", location.url.strip_suffix('/').unwrap_or(&location.url), job.parent)
}

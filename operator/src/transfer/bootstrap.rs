//! Fills a new resource. Clients cannot write until status says that this has ended, and the mover
//! itself never removes data that no mover wrote.

use k8s_openapi::jiff::{SignedDuration, Timestamp};
use keyfleet_crds::BootstrapPhase::{self, *};
use keyfleet_crds::{Bootstrap, BootstrapStatus, Common, Status};
use keyfleet_mover::{Report, Stage, Work};
use keyfleet_planner::{Finding, Reason};
use serde_json::json;

use super::{Movers, Order, Purpose, Scene, Seen, check_location};
use crate::digest;

/// Each write of status starts another pass, so figures are not written more often than this.
const FIGURES_PERIOD: SignedDuration = SignedDuration::from_secs(2);
const FIRST_PAUSE_SECONDS: i64 = 3;
/// An attempt that got no key cost its source nothing. One that did may have cost it a fork.
const MAX_PAUSE_SECONDS: [i64; 2] = [30, 900];

pub fn is_closed(common: &Common, status: &Status) -> bool {
    match &status.bootstrap {
        Some(state) => !state.phase.is_final(),
        None => common.bootstrap.is_some() && status.observed_generation < 0,
    }
}

pub fn hold(status: &Status) -> Option<String> {
    let is_running = status.bootstrap.as_ref().is_some_and(|state| matches!(state.phase, Copying | Following));
    is_running.then(|| "the resource is being filled".to_owned())
}

pub struct Pass<'a, M> {
    pub name: &'a str,
    pub common: &'a Common,
    pub old: &'a Status,
    pub scene: &'a Scene,
    /// Whether the nodes have been told to refuse clients' writes.
    pub is_closed: bool,
    pub movers: &'a mut M,
    pub now: Timestamp,
}

impl<M: Movers> Pass<'_, M> {
    /// The new `status.bootstrap`, and why the resource is not ready.
    pub async fn run(mut self) -> (Option<BootstrapStatus>, Option<Finding>) {
        let spec = self.common.bootstrap.as_ref();
        let source = spec.map(|spec| digest::of(&json!(spec)));
        let too_late = Reason::InvalidSpec.because("spec.bootstrap: it can fill only a new resource; remove it");
        let old = match (&self.old.bootstrap, spec) {
            (Some(state), _) => state.clone(),
            (None, Some(_)) if self.old.observed_generation < 0 || self.scene.is_empty => BootstrapStatus::default(),
            (None, _) => return (None, spec.map(|_| too_late)),
        };
        let mut new = old.clone();
        if old.phase.is_final() {
            if new.pod.is_some() && !self.common.paused && self.movers.remove(Purpose::Bootstrap).await.is_ok() {
                new.pod = None;
            }
            return (Some(new), source.filter(|source| *source != old.source).map(|_| too_late));
        }
        let obstacle = if self.common.paused { Ok(()) } else { self.advance(&mut new, source).await };
        let but_figures = |state: &BootstrapStatus| BootstrapStatus { keys: 0, lag_bytes: None, ..state.clone() };
        if but_figures(&new) == but_figures(&old) && self.age(&old) < FIGURES_PERIOD {
            new = old;
        } else if new != old {
            new.update_time = format!("{:.0}", self.now);
        }
        let finding = obstacle.err().unwrap_or_else(|| describe(&new, spec));
        (Some(new), Some(finding))
    }

    fn age(&self, state: &BootstrapStatus) -> SignedDuration {
        state.update_time.parse().map_or(SignedDuration::MAX, |time| self.now.duration_since(time))
    }

    async fn advance(&mut self, state: &mut BootstrapStatus, source: Option<String>) -> Result<(), Finding> {
        if let Some(source) = source.clone().filter(|source| *source != state.source) {
            *state = BootstrapStatus { source, pod: state.pod.take(), ..BootstrapStatus::default() };
        }
        let tag = format!("{}/{}", state.source, state.failures);
        let pause = FIRST_PAUSE_SECONDS << state.failures.saturating_sub(1).min(16);
        let pause = SignedDuration::from_secs(pause.min(MAX_PAUSE_SECONDS[usize::from(state.keys > 0)]));
        let is_due = state.failures == 0 || self.age(state) >= pause;
        let seen = self.movers.look(Purpose::Bootstrap, source.is_none()).await?;
        state.pod = seen.as_ref().map(|_| Purpose::Bootstrap.mover_name(self.name));
        match (seen, &self.common.bootstrap) {
            (Some(Seen { tag: its_tag, report }), spec) if its_tag == tag => {
                take_report(state, report);
                // Put back after a cutover, the same import is a new wish.
                if state.phase.is_final() && spec.is_none() {
                    state.source.clear();
                }
            }
            (Some(_), spec) if is_due || spec.is_none() => self.movers.remove(Purpose::Bootstrap).await?,
            (Some(_), _) => {}
            (None, None) if self.scene.is_empty => {
                let message = "it was removed before any data had come".to_owned();
                *state = BootstrapStatus { phase: Skipped, message, ..BootstrapStatus::default() };
            }
            (None, None) if self.scene.shards.is_none() => {}
            (None, None) => {
                const ADVICE: &str = "spec.bootstrap was removed before the data was whole; put it back";
                (state.phase, state.message, state.lag_bytes) = (Failed, ADVICE.to_owned(), None);
            }
            (None, Some(spec)) => {
                if matches!(state.phase, Copying | Following) {
                    (state.phase, state.message, state.lag_bytes) = (Waiting, "its mover has gone".to_owned(), None);
                }
                let order = self.order(spec, tag)?.filter(|_| is_due && self.is_closed && self.scene.is_settled);
                let Some(order) = order else { return Ok(()) };
                self.movers.start(Purpose::Bootstrap, order).await?;
                state.phase = if state.phase == Failed { Failed } else { Copying };
            }
        }
        Ok(())
    }

    fn order(&self, spec: &Bootstrap, tag: String) -> Result<Option<Order>, Finding> {
        spec.validate().map_err(|invalid| Reason::InvalidSpec.because(invalid))?;
        let (work, field, secret_name, claim_name) = match (spec.backup.clone(), spec.import.clone()) {
            (Some(from), _) => {
                check_location("spec.bootstrap.backup", &from)?;
                (Work::Restore { url: from.url }, "spec.bootstrap.backup", from.secret_name, from.claim_name)
            }
            (_, Some(from)) => {
                let work = Work::Import { host: from.host, port: from.port, tls: from.tls };
                (work, "spec.bootstrap.import", from.secret_name, None)
            }
            (None, None) => return Ok(None),
        };
        Ok(self.scene.task(work).map(|task| Order { task, tag, field, secret_name, claim_name }))
    }
}

fn take_report(state: &mut BootstrapStatus, report: Result<Report, String>) {
    let report = match report {
        // The last failure stays in view until another attempt has got somewhere.
        Ok(Report { stage: Stage::Copying, keys: 0, .. }) | Err(_) if state.phase == Failed => return,
        Ok(report) => report,
        Err(why) => return (state.message, state.lag_bytes) = (why, None),
    };
    let phase: BootstrapPhase = match report.stage {
        Stage::Copying => Copying,
        Stage::Following => Following,
        Stage::Done => Done,
        Stage::Skipped => Skipped,
        Stage::Interrupted => Waiting,
        Stage::Failed => Failed,
    };
    state.failures += u32::from(matches!(phase, Waiting | Failed));
    state.lag_bytes = report.lag_bytes.filter(|_| phase == Following).map(|bytes| bytes as i64);
    (state.phase, state.message, state.keys) = (phase, report.message, report.keys as i64);
}

fn describe(state: &BootstrapStatus, spec: Option<&Bootstrap>) -> Finding {
    let is_restore = spec.is_some_and(|spec| spec.backup.is_some());
    let reason = if is_restore { Reason::Restoring } else { Reason::Importing };
    let doing = match (state.phase, spec) {
        (Failed, _) => return Reason::BootstrapFailed.because(&state.message),
        (Done | Skipped, _) => return Reason::Settling.because("the nodes have yet to take clients' writes"),
        (Waiting, _) => "waiting to start",
        (Copying, _) => "copying the data",
        (Following, Some(_)) => "following the source; remove spec.bootstrap to cut over",
        (Following, None) => "cutting over",
    };
    reason.because(if state.message.is_empty() { doing.to_owned() } else { format!("{doing}: {}", state.message) })
}

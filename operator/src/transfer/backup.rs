//! When a backup is due, when it may start, and what the resource's status says of backups.

use chrono::DateTime;
use croner::Cron;
use croner::parser::{CronParser, Seconds, Year};
use k8s_openapi::jiff::Timestamp;
use keyfleet_crds::{Backup, BackupSummary, Invalid, Status};
use keyfleet_planner::{Finding, Reason};

use super::check_location;
use crate::status;

fn next_time(schedule: &str, now: Timestamp) -> Result<String, Finding> {
    let parser = CronParser::builder().seconds(Seconds::Optional).year(Year::Disallowed).sloppy_ranges(true).build();
    let after = |cron: Cron| {
        cron.find_next_occurrence(&DateTime::from_timestamp(now.as_second(), 0).unwrap_or_default(), false)
    };
    let next = parser.parse(schedule).and_then(after).map_err(|error| {
        let problem = format!("must be a cron line that comes due, such as \"0 3 * * *\": {error}");
        Reason::InvalidSpec.because(Invalid::new("spec.backup.schedule", problem))
    })?;
    Ok(Timestamp::from_second(next.timestamp()).unwrap_or(Timestamp::MAX).to_string())
}

/// Brings `summary` in line with the spec, and gives the time of a scheduled backup that is due.
/// However many were missed, there is one.
pub fn due(spec: Option<&Backup>, summary: &mut BackupSummary, now: Timestamp) -> Result<Option<Timestamp>, Finding> {
    let schedule = spec.and_then(|spec| spec.schedule.clone());
    if summary.schedule != schedule {
        (summary.schedule, summary.next_time) = (None, None);
        summary.next_time = schedule.as_ref().map(|schedule| next_time(schedule, now)).transpose()?;
        summary.schedule = schedule;
    }
    spec.iter().try_for_each(|spec| check_location("spec.backup", &spec.location()))?;
    Ok(summary.next_time.as_ref().and_then(|time| time.parse().ok()).filter(|time| *time <= now))
}

/// Notes that the backup which was due has been asked for.
pub fn move_on(summary: &mut BackupSummary, now: Timestamp) {
    summary.next_time = summary.schedule.as_ref().and_then(|schedule| next_time(schedule, now).ok());
}

pub fn stamp(time: Timestamp) -> String {
    time.strftime("%Y%m%d-%H%M%S").to_string()
}

/// Why no backup should start, whatever the nodes say.
pub fn obstacle(status: &Status) -> Option<&'static str> {
    if status.bootstrap.as_ref().is_some_and(|state| !state.phase.is_final()) {
        Some("waiting until the resource has been filled")
    } else if status.slots_to_move > 0 && !status.is("Stalled") {
        Some("waiting for the reshard to end")
    } else if !status.is("Available") {
        Some("waiting until every slot is served")
    } else {
        None
    }
}

/// Adds the summary to a new status, with the condition `BackedUp` once any backup has ended.
pub fn note(new: &mut Status, old: &Status, summary: BackupSummary, now: Timestamp) {
    let is_good = summary.last_success_time >= summary.last_failure_time;
    let (reason, message) =
        if is_good { ("Succeeded", &summary.last_success_url) } else { ("Failed", &summary.last_failure) };
    let condition = |message: &String| {
        status::condition(&old.conditions, "BackedUp", is_good, reason, message, new.observed_generation, now)
    };
    let condition = message.as_ref().map(condition);
    new.conditions.extend(condition);
    new.backup = Some(summary).filter(|summary| *summary != BackupSummary::default());
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn due_at(schedule: &str, summary: &mut BackupSummary, now: &str) -> Result<Option<String>, Finding> {
        let spec = serde_json::from_value(json!({"schedule": schedule, "url": "file:///b"})).unwrap();
        Ok(due(Some(&spec), summary, now.parse().unwrap())?.map(stamp))
    }

    #[test]
    fn a_new_schedule_waits_for_its_time_and_missed_ones_count_once() {
        let mut summary = BackupSummary::default();
        assert_eq!(due_at("0 3 * * *", &mut summary, "2027-01-01T04:00:00Z"), Ok(None));
        assert_eq!(due_at("0 3 * * *", &mut summary, "2027-01-09T04:00:00Z"), Ok(Some("20270102-030000".into())));
        move_on(&mut summary, "2027-01-09T04:00:00Z".parse().unwrap());
        assert_eq!(summary.next_time.as_deref(), Some("2027-01-10T03:00:00Z"));
        assert_eq!(due_at("@hourly", &mut summary, "2027-01-11T04:30:00Z"), Ok(None));
    }

    #[test]
    fn a_wrong_cron_line_is_refused_by_name_each_time() {
        for schedule in ["", "every day", "61 * * * *", "0 3 * *", "0 0 30 2 *", "*/0 * * * *"] {
            let mut summary = BackupSummary::default();
            for _ in 0..2 {
                let finding = due_at(schedule, &mut summary, "2027-01-01T00:00:00Z").unwrap_err();
                assert!(finding.message.starts_with("spec.backup.schedule: must be"), "{schedule}");
            }
        }
    }
}

//! INFO persistence.

use std::sync::atomic::Ordering::Relaxed;

use keyfleet_engine::Engine;
use keyfleet_resp::Fields;

use crate::disk::{Loading, State};
use crate::{Disk, SnapshotJob};

impl Disk {
    /// A full sync's snapshot shows as a save, as it does in Redis.
    pub fn describe(&self, engine: &Engine, full_sync: Option<&SnapshotJob>, out: &mut Fields) {
        let saver = &self.saver;
        let job = saver.job().or(full_sync);
        out.flag("loading", engine.conditions().is_loading);
        out.flag("async_loading", engine.conditions().is_loading_beside);
        out.add("current_save_keys_processed", job.map_or(0, SnapshotJob::written_keys));
        out.add("current_save_keys_total", job.map_or(0, |job| job.key_count));
        out.add("rdb_changes_since_last_save", saver.unsaved_changes(engine));
        out.flag("rdb_bgsave_in_progress", job.is_some());
        out.add("rdb_last_save_time", saver.last_saved_ms / 1000);
        out.add("rdb_last_bgsave_status", if saver.last_failure.is_some() { "err" } else { "ok" });
        out.add("rdb_last_bgsave_time_sec", saver.last_duration.map_or(-1, |duration| duration.as_secs() as i64));
        out.add(
            "rdb_current_bgsave_time_sec",
            job.map_or(-1, |job| engine.clock().since(job.started).as_secs() as i64),
        );
        out.add("rdb_saves", saver.count);
        out.add("rdb_last_load_keys_expired", self.last_load.expired_keys);
        out.add("rdb_last_load_keys_loaded", self.last_load.kept_keys);
        self.aof.describe(engine, out);
        if let State::Recovering { loading, .. } | State::Syncing { loading, .. } = &self.state {
            describe_load(loading, engine.clock().now_ms(), out);
        }
    }
}

fn describe_load(loading: &Loading, now_ms: i64, out: &mut Fields) {
    let total = loading.progress.total_bytes.load(Relaxed);
    let loaded = loading.progress.loaded_bytes.load(Relaxed);
    let seconds = (now_ms - loading.started_ms) as f64 / 1000.0;
    out.add("loading_start_time", loading.started_ms / 1000);
    out.add("loading_total_bytes", total);
    out.add("loading_loaded_bytes", loaded);
    out.add(
        "loading_loaded_perc",
        format_args!("{:.2}", if total == 0 { 0.0 } else { 100.0 * loaded as f64 / total as f64 }),
    );
    out.add("loading_eta_seconds", (seconds * total.saturating_sub(loaded) as f64 / loaded.max(1) as f64).ceil());
}

//! Moves data out of and into running nodes. It knows nothing of Kubernetes: it gets addresses and
//! secrets, works on threads of its own, and can be asked for a [`Report`] at any time.
//!
//! | Modules | Job |
//! |---|---|
//! | `task`, `report` | What a mover is told, and what it tells |
//! | `backup`, `retention`, `restore`, `import` | The work |
//! | `storage`, `manifest`, `strays` | Buckets and folders, what makes files a backup, and keys in the wrong file |
//! | `target`, `load` | The nodes that are being filled, and an RDB file's way into them |
//! | `link`, [`trust`] | One connection to one server |

mod backup;
mod error;
mod import;
mod link;
mod load;
mod manifest;
mod report;
mod restore;
mod retention;
mod storage;
mod strays;
mod target;
mod task;
pub mod trust;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use error::Error;
use report::Progress;
pub use report::{Report, Stage};
pub use storage::{Scheme, check_url};
pub use task::{Access, Retention, Shard, Task, Work};

/// Dropping it stops the work.
pub struct Mover(Arc<Progress>);

impl Mover {
    pub fn start(task: Task, access: Access) -> Self {
        let mover = Self(Arc::default());
        let progress = mover.0.clone();
        std::thread::spawn(move || {
            let worker = std::thread::scope(|scope| scope.spawn(|| work(&task, &access, &progress)).join());
            let outcome = worker.unwrap_or(Err(Error::Defect));
            progress.update(|report| match outcome {
                Ok((stage, message)) => (report.stage, report.message) = (stage, message),
                Err(error) => {
                    report.stage = if error.is_passing() { Stage::Interrupted } else { Stage::Failed };
                    report.message = access.without_secrets(&error.to_string());
                }
            });
        });
        mover
    }

    pub fn report(&self) -> Report {
        self.0.report()
    }

    /// Ends an import, once it has all that the source has now.
    pub fn cut_over(&self) {
        self.0.is_cutting_over.store(true, Relaxed);
    }

    /// Gives up. The report says when it has cleaned up.
    pub fn stop(&self) {
        self.0.is_stopping.store(true, Relaxed);
    }
}

impl Drop for Mover {
    fn drop(&mut self) {
        self.stop();
    }
}

fn work(task: &Task, access: &Access, progress: &Arc<Progress>) -> Result<(Stage, String), Error> {
    let nodes = link::Dialer::for_nodes(access, progress)?;
    match &task.work {
        Work::Backup { url, name, retention } => {
            let storage = storage::Storage::open(url, access)?;
            let mut message = backup::take(task, &nodes, &storage, name, retention.as_ref())?;
            if let Some(Err(error)) = retention.as_ref().map(|retention| retention::prune(&storage, retention, name)) {
                message += &access.without_secrets(&format!("; older backups could not be removed: {error}"));
            }
            Ok((Stage::Done, message))
        }
        Work::Restore { url } => restore::run(task, &nodes, &storage::Storage::open(url, access)?),
        Work::Import { host, port, tls } => import::run(task, &nodes, access, (host, *port), *tls),
    }
}

//! `/metrics`, with redis_exporter's names. The executor only copies its figures out, and only when
//! a scrape asks; they are turned into text on another thread.
//!
//! | Module | Job |
//! |---|---|
//! | `reading` | What the executor copies |
//! | `exporter`, `names` | The series that redis_exporter would make of that |
//! | `page` | Gathers the series for the `prometheus` crate, which writes the text |

mod exporter;
mod names;
mod page;
mod reading;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use keyfleet_platform::Waker;
use page::Page;
pub use page::{CONTENT_TYPE, Kind, Sample};
pub use reading::Reading;
use tokio::sync::watch;

/// However many scrapes there are, they share one reading in this time.
const READING_GAP: Duration = Duration::from_millis(100);
/// After this a scrape makes do with the reading before.
const PATIENCE: Duration = Duration::from_secs(1);
/// The silence after which redis_exporter too would call the server down.
const DOWN_AFTER: Duration = Duration::from_secs(15);

#[derive(Clone, Default)]
struct Latest {
    reading: Option<Arc<Reading>>,
    /// When the first scrape that is still unanswered asked.
    asked: Arc<OnceLock<Instant>>,
}

/// Where scrapes and the executor meet.
#[derive(Clone)]
pub struct Metrics {
    is_wanted: Arc<AtomicBool>,
    latest: watch::Sender<Latest>,
    waker: Waker,
}

impl Metrics {
    pub fn new(waker: Waker) -> Self {
        Self { is_wanted: Arc::default(), latest: watch::Sender::default(), waker }
    }

    /// The executor calls it every turn.
    #[inline]
    pub fn poll(&self, read: impl FnOnce() -> Reading) {
        if self.is_wanted.load(Relaxed) {
            self.is_wanted.store(false, Relaxed);
            self.latest.send_replace(Latest { reading: Some(read().into()), ..Latest::default() });
        }
    }

    pub async fn scrape(&self) -> String {
        let mut latest = self.latest.subscribe();
        let before = latest.borrow_and_update().clone();
        if let Some(reading) = &before.reading {
            tokio::time::sleep_until((reading.taken + READING_GAP).into()).await;
        }
        if latest.has_changed().is_ok_and(|has_changed| !has_changed) {
            before.asked.get_or_init(Instant::now);
            self.is_wanted.store(true, Relaxed);
            self.waker.wake();
            _ = tokio::time::timeout(PATIENCE, latest.changed()).await;
        }
        let latest = latest.borrow().clone();
        // Probes share this thread.
        tokio::task::spawn_blocking(move || render(&latest)).await.expect("a panic ends the process")
    }
}

fn render(Latest { reading, asked }: &Latest) -> String {
    let (mut page, silence) = (Page::default(), asked.get().map_or(Duration::ZERO, Instant::elapsed));
    let help =
        "How long the executor has left scrapes unanswered. Above 0, the other series are from an earlier scrape.";
    page.family("keyfleet_executor_silence_seconds", Kind::Gauge, help).add(&[], silence.as_secs_f64());
    page.family("redis_up", Kind::Gauge, "Whether the executor answers.").add(&[], u8::from(silence < DOWN_AFTER));
    if let Some(reading) = reading {
        exporter::describe(reading, &mut page);
        reading.samples.iter().for_each(|sample| page.add(sample));
    }
    page.into_text()
}

//! The log, in Redis's line format and in UTC. A thread of its own writes it, so a slow disk or a
//! full pipe never holds up the executor.

use std::fmt::Write as _;
use std::fs::OpenOptions;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize, Ordering::Relaxed};
use std::sync::{OnceLock, mpsc};
use std::time::{Duration, SystemTime};

use keyfleet_config::LogLevel;
use tracing::{Event, Level, Metadata, span};

/// Lines beyond this many are dropped and counted.
const MAX_WAITING_LINES: usize = 4096;
const MAX_LINE_BYTES: usize = 4096;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

enum Message {
    Line(String),
    Flush(mpsc::Sender<()>),
}

static QUEUE: OnceLock<mpsc::SyncSender<Message>> = OnceLock::new();
static LEVEL: AtomicU8 = AtomicU8::new(LogLevel::Notice as u8);
static IS_REPLICA: AtomicBool = AtomicBool::new(false);
static DROPPED_LINES: AtomicUsize = AtomicUsize::new(0);

/// An empty path is standard output.
pub fn start(path: &Path) -> io::Result<()> {
    let path = if path.as_os_str().is_empty() { None } else { Some(std::path::absolute(path)?) };
    write_line(&path, "")?;
    let (sender, receiver) = mpsc::sync_channel(MAX_WAITING_LINES);
    std::thread::Builder::new().name("log".into()).spawn(move || {
        for message in receiver {
            match message {
                Message::Line(line) => _ = write_line(&path, &line),
                Message::Flush(done) => _ = done.send(()),
            }
            if let dropped @ 1.. = DROPPED_LINES.swap(0, Relaxed) {
                _ = write_line(&path, &format_line(LogLevel::Warning, &format!("{dropped} log lines were dropped")));
            }
        }
    })?;
    _ = QUEUE.set(sender);
    std::panic::set_hook(Box::new(|panic| {
        tracing::error!("The node stops because of a bug: {panic}");
        std::backtrace::Backtrace::capture().to_string().lines().for_each(|line| tracing::error!("{line}"));
        flush();
        std::process::abort();
    }));
    tracing::subscriber::set_global_default(Subscriber).map_err(io::Error::other)
}

pub fn set_level(level: LogLevel) {
    LEVEL.store(level as u8, Relaxed);
}

pub fn set_role(is_replica: bool) {
    IS_REPLICA.store(is_replica, Relaxed);
}

/// Waits a bounded time for all lines so far to be written.
pub fn flush() {
    let (done, wait) = mpsc::channel();
    if QUEUE.get().is_some_and(|queue| queue.try_send(Message::Flush(done)).is_ok()) {
        _ = wait.recv_timeout(FLUSH_TIMEOUT);
    }
}

/// The file is opened for each line, so that it can be rotated without a signal.
fn write_line(path: &Option<PathBuf>, line: &str) -> io::Result<()> {
    match path {
        Some(path) => OpenOptions::new().append(true).create(true).open(path)?.write_all(line.as_bytes()),
        None => io::stdout().write_all(line.as_bytes()),
    }
}

fn format_line(level: LogLevel, text: &str) -> String {
    let now = SystemTime::now();
    let date = httpdate::fmt_http_date(now);
    let date = date["Mon, ".len()..].trim_end_matches(" GMT");
    let ms = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().subsec_millis();
    let role = if IS_REPLICA.load(Relaxed) { 'S' } else { 'M' };
    let mut line = format!("{}:{role} {date}.{ms:03} {} ", std::process::id(), ['.', '-', '*', '#'][level as usize]);
    // Text from a client or a peer must not be able to forge a line.
    line.extend(text[..text.floor_char_boundary(MAX_LINE_BYTES)].chars().map(|c| if c.is_control() { ' ' } else { c }));
    line + "\n"
}

fn level_of(metadata: &Metadata<'_>) -> LogLevel {
    match *metadata.level() {
        Level::TRACE => LogLevel::Debug,
        Level::DEBUG => LogLevel::Verbose,
        Level::INFO => LogLevel::Notice,
        Level::WARN | Level::ERROR => LogLevel::Warning,
    }
}

struct Subscriber;

impl tracing::Subscriber for Subscriber {
    fn register_callsite(&self, _: &'static Metadata<'static>) -> tracing::subscriber::Interest {
        tracing::subscriber::Interest::sometimes()
    }

    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && level_of(metadata) as u8 >= LEVEL.load(Relaxed)
    }

    fn event(&self, event: &Event<'_>) {
        let mut text = String::new();
        event.record(&mut |field: &tracing::field::Field, value: &dyn std::fmt::Debug| match field.name() {
            "message" => _ = write!(text, "{value:?}"),
            name => _ = write!(text, " {name}={value:?}"),
        });
        let line = Message::Line(format_line(level_of(event.metadata()), &text));
        if QUEUE.get().is_some_and(|queue| queue.try_send(line).is_err()) {
            DROPPED_LINES.fetch_add(1, Relaxed);
        }
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

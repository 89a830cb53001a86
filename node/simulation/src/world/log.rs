//! One log for the whole world. It is kept whether or not anyone reads it, so that reading changes no run.

use std::fmt::{self, Write};

use tracing::{Event, Level, Metadata, span};

use super::allocator::uncharged;
use super::{Time, kernel};

pub struct Line {
    pub time: Time,
    pub host: String,
    pub text: String,
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:11.6} {:12} {}", self.time.as_secs_f64(), self.host, self.text)
    }
}

/// Takes what simulated processes say through `tracing`.
pub struct Subscriber;

impl tracing::Subscriber for Subscriber {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && *metadata.level() <= Level::INFO
    }

    fn event(&self, event: &Event<'_>) {
        if !kernel::exists() {
            return;
        }
        let mut text = String::new();
        uncharged(|| {
            event.record(&mut |field: &tracing::field::Field, value: &dyn fmt::Debug| match field.name() {
                "message" => _ = write!(text, "{value:?}"),
                name => _ = write!(text, " {name}={value:?}"),
            });
        });
        kernel::with(|kernel| {
            let Some(process) = kernel.running_process().filter(|it| kernel.process(*it).exit.is_none()) else {
                return;
            };
            let host = kernel.process(process).host;
            let host = kernel.host(host).name.clone();
            kernel.log.push(Line { time: kernel.now, host, text });
        });
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

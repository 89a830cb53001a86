//! The debugger that `redis-cli --ldb` talks to. It stops the script before a line, and takes
//! commands from a [`Console`] until one of them lets the script go on.
//!
//! redis-cli colours a line by its start: `<value>`, `<reply>`, `<error>` and so on.

mod commands;
mod show;

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use crate::raw::{Args, Outcome, Raise, Stack};

const DEFAULT_VALUE_BYTES: usize = 256;
/// Also when the user has asked for no limit.
const MAX_VALUE_BYTES: usize = 1 << 20;
/// What a script can print between two stops.
const MAX_LOG_BYTES: usize = 16 << 20;

/// The person at the debugger.
pub trait Console {
    /// Shows the lines, and waits for a command of at least one word. `None` means that they have left.
    fn ask(&self, lines: Vec<String>) -> Option<Vec<Vec<u8>>>;
}

pub struct Debugger {
    console: Box<dyn Console>,
    source: Vec<String>,
    /// How long the script may run without a stop.
    patience: Option<Duration>,
    resumed: Cell<Instant>,
    mode: Cell<Mode>,
    breakpoints: RefCell<BTreeSet<usize>>,
    line: Cell<usize>,
    value_bytes: Cell<usize>,
    log: RefCell<Vec<String>>,
    log_bytes: Cell<usize>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Stepping,
    Running,
    /// The script has called `redis.breakpoint()`.
    Breaking,
    /// The only code that runs is the console's own.
    Stopped,
    /// The console has gone, so the script runs to its end.
    Detached,
}

impl Debugger {
    /// It stops before the first line.
    pub fn new(source: &[u8], patience: Option<Duration>, console: Box<dyn Console>) -> Self {
        Self {
            console,
            source: String::from_utf8_lossy(source).lines().map(str::to_owned).collect(),
            patience,
            resumed: Instant::now().into(),
            mode: Mode::Stepping.into(),
            breakpoints: RefCell::default(),
            line: 1.into(),
            value_bytes: DEFAULT_VALUE_BYTES.into(),
            log: RefCell::default(),
            log_bytes: 0.into(),
        }
    }

    /// The lines that the console has not been shown.
    pub fn take_log(&self) -> Vec<String> {
        let mut lines = self.log.take();
        if self.log_bytes.take() > MAX_LOG_BYTES {
            lines.push(format!("<hint> Output beyond {} MB was dropped.", MAX_LOG_BYTES >> 20));
        }
        lines
    }

    fn say(&self, line: impl Into<String>) {
        let line = line.into();
        self.log_bytes.set(self.log_bytes.get().saturating_add(size_of::<String>() + line.len()));
        if self.log_bytes.get() <= MAX_LOG_BYTES {
            self.log.borrow_mut().push(line);
        }
    }

    /// Says what `write` adds to the label, as far as `maxlen` allows.
    fn say_cut(&self, label: &str, write: impl FnOnce(&mut show::Text)) {
        let mut text = show::Text::new(self.value_bytes.get());
        write(&mut text);
        self.say(format!("{label}{}", text.finish()));
    }

    fn say_source(&self, line: usize) {
        let Some(text) = self.source.get(line.wrapping_sub(1)) else { return };
        let arrow = if line == self.line.get() { "->" } else { "  " };
        let mark = if self.breakpoints.borrow().contains(&line) { '#' } else { ' ' };
        self.say(format!("{arrow}{mark}{line:<3} {text}"));
    }

    /// Lua calls this before each line, and before each further round of a loop.
    pub(crate) fn before_line(&self, stack: &mut Stack<'_>) -> Outcome<()> {
        let is_late = self.patience.is_some_and(|patience| self.resumed.get().elapsed() > patience);
        let mode = self.mode.get();
        match mode {
            Mode::Stopped if is_late => return Err(Raise::message("timeout reached, infinite loop?")),
            Mode::Detached if is_late => {
                return stack.shared().halt("ERR timeout during Lua debugging with client closing connection");
            }
            Mode::Stopped | Mode::Detached => return Ok(()),
            Mode::Stepping | Mode::Running | Mode::Breaking => {}
        }
        let Some(line) = stack.frame(0).and_then(|frame| frame.line) else { return Ok(()) };
        let reason = match mode {
            Mode::Breaking => "redis.breakpoint() called",
            _ if self.breakpoints.borrow().contains(&line) => "break point",
            Mode::Stepping => "step over",
            _ if is_late => "timeout reached, infinite loop?",
            _ => return Ok(()),
        };
        self.line.set(line);
        self.say(format!("* Stopped at {line}, stop reason = {reason}"));
        self.say_source(line);
        self.mode.set(Mode::Stopped);
        while self.mode.get() == Mode::Stopped {
            let words = self.console.ask(self.take_log());
            self.resumed.set(Instant::now());
            match words {
                Some(words) => self.obey(stack, &words)?,
                None => self.mode.set(Mode::Detached),
            }
        }
        Ok(())
    }

    /// Shows a command and its reply, unless the script is running freely.
    pub(crate) fn after_command(&self, words: &[&[u8]], reply: &[u8]) {
        if matches!(self.mode.get(), Mode::Stepping | Mode::Breaking | Mode::Stopped) {
            self.say_cut("<redis> ", |text| text.words(words));
            match reply.strip_prefix(b"-") {
                Some(error) => self.say(format!("<error> {}", String::from_utf8_lossy(error).trim_end())),
                None => self.say_cut("<reply> ", |text| text.reply(reply)),
            }
        }
    }
}

/// `redis.breakpoint()`. Returns whether a debugger is there.
pub(crate) fn breakpoint(_: Args<'_>, stack: &mut Stack<'_>) -> Outcome {
    let debugger = stack.shared().debugger.get();
    if let Some(debugger) = debugger.filter(|debugger| matches!(debugger.mode.get(), Mode::Stepping | Mode::Running)) {
        debugger.mode.set(Mode::Breaking);
    }
    stack.push_boolean(debugger.is_some());
    Ok(1)
}

/// `redis.debug(...)`.
pub(crate) fn debug(args: Args<'_>, stack: &mut Stack<'_>) -> Outcome {
    if let Some(debugger) = stack.shared().debugger.get() {
        let line = stack.frame(1).and_then(|frame| frame.line).unwrap_or(debugger.line.get());
        let mut text = show::Text::new(MAX_VALUE_BYTES);
        text.separated(1..=args.count(), ", ", |text, index| text.value(stack, index));
        debugger.say(format!("<debug> line {line}: {}", text.finish()));
    }
    Ok(0)
}

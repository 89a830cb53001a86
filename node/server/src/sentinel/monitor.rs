//! This process as a sentinel: the protocol, and the I/O that it asks for.

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use keyfleet_config::SentinelLine;
use keyfleet_engine::prelude::*;
use keyfleet_engine::{Channel, acl};
use keyfleet_platform::Clock;
use keyfleet_sentinel::{Action, Event, Millis, Revision, Scope, Sentinel, Severity};

use super::links::{self, Links};
use super::programs::{Programs, is_program};
use super::settings;
use super::state_file::StateFile;
use crate::net::Network;
use crate::resolver::Resolver;

const SAVE_RETRY_MS: Millis = 500;
/// The exit code of SENTINEL SIMULATE-FAILURE.
const SIMULATED_CRASH: i32 = 99;

pub struct Monitor {
    pub(super) sentinel: Sentinel,
    pub(super) programs: Programs,
    clock: Arc<dyn Clock>,
    started: Instant,
    links: Links,
    resolver: Resolver<String>,
    /// The names that are being looked up.
    lookups: BTreeSet<String>,
    file: StateFile,
    next_save_at: Millis,
    /// Replies that may leave only once the state that they tell of is on disk.
    held: VecDeque<(Revision, ClientId, Replies)>,
}

impl Monitor {
    pub fn start(engine: &Engine, net: &Network, file: Option<&Path>, lines: &[SentinelLine]) -> anyhow::Result<Self> {
        let file = StateFile::open(engine.config(), file, &net.background)?;
        let mut sentinel = Sentinel::new(0, settings::host(engine.config()), net.background.process.random_u64());
        for (lines, scope) in [(lines, Scope::Everything), (&file.learned_lines()?, Scope::Learned)] {
            let words: Vec<_> = lines.iter().map(|line| line.words.clone()).collect();
            sentinel
                .load(0, &words, scope)
                .map_err(|error| anyhow::anyhow!("{}: {error}", lines[error.index].place))?;
        }
        if let Some(path) = sentinel.programs().find(|path| !is_program(path)) {
            anyhow::bail!("The script {} seems non existing or non executable", String::from_utf8_lossy(path));
        }
        file.write_now(&sentinel, engine.config(), acl::config_lines(engine))
            .with_context(|| format!("Sentinel config file {} is not writable", file.path.display()))?;
        if let Some(revision) = sentinel.poll_save() {
            sentinel.handle_saved(0, revision);
        }
        tracing::info!("Sentinel ID is {}", sentinel.id());
        Ok(Self {
            sentinel,
            programs: Programs::default(),
            clock: net.background.clock.clone(),
            started: net.background.clock.now(),
            links: Links::new(net),
            resolver: Resolver::new(net.background.clone()),
            lookups: BTreeSet::new(),
            file,
            next_save_at: 0,
            held: VecDeque::new(),
        })
    }

    pub(super) fn now(&self) -> Millis {
        self.clock.now().duration_since(self.started).as_millis() as Millis
    }

    pub fn time_to_next_timer(&self) -> Duration {
        let wait_ms = if self.links.has_unread() { 0 } else { self.sentinel.poll_timeout().saturating_sub(self.now()) };
        Duration::from_millis(wait_ms)
    }

    pub fn unready_reason(&self) -> Option<&'static str> {
        (!self.sentinel.has_confirmed_primaries()).then_some("looking for the primary")
    }

    /// The work of every turn. It takes its own from `events`.
    pub fn turn(&mut self, engine: &mut Engine, events: &mut Vec<keyfleet_platform::Event>) {
        let ready = events.extract_if(.., |event| links::owns(event.token)).map(|event| event.token);
        let now = self.now();
        self.links.receive(now, ready, &mut self.sentinel);
        while let Some((host, found)) = self.resolver.poll() {
            self.lookups.remove(&host);
            self.sentinel.handle_resolved(now, &host, &found);
        }
        if let Some(result) = self.file.poll_result() {
            self.settle(now, engine, &result);
        }
        if now >= self.sentinel.poll_timeout() {
            settings::follow_config(&mut self.sentinel, engine.config());
            self.programs.take_ended().into_iter().for_each(|(id, end)| self.sentinel.handle_script_end(now, id, end));
            self.sentinel.handle_timeout(now);
        }
        loop {
            while let Some(action) = self.sentinel.poll_action() {
                self.perform(now, engine, action);
            }
            if self.links.flush(now, &mut self.sentinel) {
                break;
            }
        }
        if (now >= self.next_save_at || !self.held.is_empty())
            && let Some(revision) = self.sentinel.poll_save()
        {
            self.file.start_save(revision, &self.sentinel, engine.config(), acl::config_lines(engine));
        }
    }

    /// Replies once the state is on disk, so that a crash cannot undo a change or a vote.
    pub(super) fn reply_when_saved(&mut self, engine: &mut Engine, call: Call, write: impl FnOnce(&mut Replies)) {
        let revision = self.sentinel.revision();
        if revision <= self.sentinel.saved_revision() {
            return write(call.reply);
        }
        let mut reply = Replies::new(call.reply.protocol());
        write(&mut reply);
        engine.suspend(call.client);
        self.held.push_back((revision, call.client, reply));
    }

    fn settle(&mut self, now: Millis, engine: &mut Engine, result: &io::Result<Revision>) {
        match result {
            Ok(revision) => self.sentinel.handle_saved(now, *revision),
            Err(error) => {
                tracing::warn!("Can't write {}, and will try again: {error}", self.file.path.display());
                self.sentinel.handle_save_failed();
                self.next_save_at = now + SAVE_RETRY_MS;
            }
        }
        let is_settled = |held: &mut (Revision, _, _)| result.as_ref().map_or(true, |saved| held.0 <= *saved);
        while let Some((_, client, mut held)) = self.held.pop_front_if(is_settled) {
            engine.answer(client, |reply| match result {
                Ok(_) => reply.append(&mut held),
                Err(error) => reply.error(format!("ERR Failed to save config file: {error}")),
            });
        }
    }

    fn perform(&mut self, now: Millis, engine: &mut Engine, action: Action) {
        match action {
            Action::Connect(link, address) => {
                if let Err(hangup) = self.links.connect(link, address, engine.config()) {
                    self.sentinel.handle_hangup(now, link, hangup);
                }
            }
            Action::Send(link, request) => self.links.send(link, &request),
            Action::Close(link) => self.links.close(link),
            Action::Resolve(host) => {
                if !self.lookups.contains(&host) && self.resolver.start(host.clone(), host.clone()) {
                    self.lookups.insert(host);
                }
            }
            Action::Announce(event) => announce(engine, &event),
            Action::RunScript(id, words) => {
                if let Err(end) = self.programs.start(id, &words) {
                    self.sentinel.handle_script_end(now, id, end);
                }
            }
            Action::KillScript(id) => self.programs.kill(id),
            Action::Crash => {
                tracing::warn!("Sentinel CRASH because of SENTINEL simulate-failure");
                crate::logging::flush();
                std::process::exit(SIMULATED_CRASH);
            }
        }
    }
}

fn announce(engine: &mut Engine, Event { severity, name, text }: &Event) {
    match severity {
        Severity::Debug => return tracing::trace!("{name} {text}"),
        Severity::Verbose => tracing::debug!("{name} {text}"),
        Severity::Notice => tracing::info!("{name} {text}"),
        Severity::Warning => tracing::warn!("{name} {text}"),
    }
    let mut words: Vec<_> = text.split(' ').map(str::to_owned).collect();
    if let ("+switch-master", [_, old_host, old_port, host, port]) = (&**name, &mut words[..]) {
        let addresses = crate::client_addresses::AddressView::everyone(engine.config());
        addresses.replace(old_host, old_port);
        addresses.replace(host, port);
    }
    let text = words.join(" ");
    engine.deliver(Channel::Plain, name.as_bytes(), text.as_bytes());
}

//! Acts as a replica of one of the source's primaries.

use std::io::Read;
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use super::apply::{Applier, Request};
use crate::error::{Error, Result};
use crate::link::{Dialer, END_MARK_BYTES, Ending, Link};
use crate::load::{Loader, lock};

const ACK_PERIOD: Duration = Duration::from_secs(1);
const RECONNECT_PAUSE: Duration = Duration::from_millis(500);
/// The most of the stream that is applied before the offset moves on.
const MAX_BATCH_BYTES: u64 = 1 << 20;
/// Valkey sends a snapshot with every feature only to a replica that says it is this new.
const VALKEY_VERSION: &str = "9.0.0";

/// What a follower and the import's main thread share.
#[derive(Clone, Default)]
pub struct Standing {
    pub address: String,
    /// How far the target has the stream. None until it has the snapshot.
    pub applied: Option<u64>,
    /// Why the link is down.
    pub trouble: Option<String>,
}

pub fn update<T>(standing: &Mutex<Standing>, change: impl FnOnce(&mut Standing) -> T) -> T {
    change(&mut standing.lock().unwrap_or_else(|poisoned| poisoned.into_inner()))
}

pub struct Follower<'a> {
    pub dialer: &'a Dialer,
    pub standing: &'a Mutex<Standing>,
    pub applier: Applier<'a>,
    pub history: String,
    pub offset: u64,
}

impl Follower<'_> {
    /// Ends only with an error, which may be that it was told to stop.
    pub fn run(&mut self) -> Result<()> {
        let mut link = Some(self.copy()?);
        loop {
            let outcome = link.take().map_or_else(|| self.resume(), Ok).and_then(|link| self.follow(link));
            match outcome {
                Err(error @ Error::Link { is_ours: false, .. }) => self.rest(&error)?,
                outcome => return outcome,
            }
        }
    }

    fn rest(&mut self, error: &Error) -> Result<()> {
        // What was read before the link broke has been passed on, and counts.
        self.settle()?;
        update(self.standing, |standing| standing.trouble = Some(error.to_string()));
        thread::sleep(RECONNECT_PAUSE);
        self.dialer.progress.check_running()
    }

    fn settle(&mut self) -> Result<()> {
        lock(self.applier.target)?.flush()?;
        update(self.standing, |standing| (standing.applied, standing.trouble) = (Some(self.offset), None));
        Ok(())
    }

    /// The link, and the words of the answer to PSYNC.
    fn sync(&self, history: &str, next_byte: &str) -> Result<(Link, Vec<String>)> {
        let mut link = self.dialer.open(&update(self.standing, |standing| standing.address.clone()))?;
        link.ask(&["REPLCONF", "version", VALKEY_VERSION])?;
        link.ask(&["REPLCONF", "capa", "eof", "capa", "psync2"])?;
        let answer = link.call(&["PSYNC", history, next_byte])?.text();
        Ok((link, answer.split(' ').map(str::to_owned).collect()))
    }

    fn copy(&mut self) -> Result<Link> {
        let (mut link, answer) = self.sync("?", "-1")?;
        let [_, history, offset] = &answer[..] else { return Err(link.refusal("PSYNC", &answer.join(" "))) };
        (self.history, self.offset) = (history.clone(), offset.parse().unwrap_or(0));
        let (ending, name) = (link.await_snapshot()?, link.server.clone());
        let loader = Loader { name: &name, target: self.applier.target, progress: &self.dialer.progress };
        let broken = |cause| Error::Changed(format!("the link to {name} failed during its snapshot: {cause}"));
        loader.load(link.input(), |_, slot| self.applier.check_slot(slot).map(|()| true), broken)?;
        if let Ending::Mark(_) = ending {
            link.input().read_exact(&mut [0; END_MARK_BYTES]).map_err(broken)?;
        }
        Ok(link)
    }

    fn resume(&mut self) -> Result<Link> {
        // A source that restarts or fails over refuses for a while.
        let (link, answer) = self.sync(&self.history, &(self.offset + 1).to_string()).map_err(|error| match error {
            Error::Refused { server, reply, .. } => {
                Error::Link { server, is_ours: false, cause: std::io::Error::other(reply) }
            }
            other => other,
        })?;
        if answer[0] != "CONTINUE" {
            let server = &link.server;
            return Err(Error::Changed(format!(
                "{server} no longer has the writes that were missed; raise its repl-backlog-size"
            )));
        }
        self.history = answer.get(1).unwrap_or(&self.history).clone();
        Ok(link)
    }

    fn follow(&mut self, mut link: Link) -> Result<()> {
        let mut acked_at: Option<Instant> = None;
        loop {
            self.settle()?;
            if acked_at.is_none_or(|at| at.elapsed() > ACK_PERIOD) {
                link.send(&["REPLCONF", "ACK", &self.offset.to_string()])?;
                acked_at = Some(Instant::now());
            }
            let (first_offset, mut has_more) = (self.offset, link.poll()?);
            while has_more {
                let read_before = link.reply_bytes;
                for request in read_unit(&mut link)? {
                    match request[0].eq_ignore_ascii_case(b"REPLCONF") {
                        true => acked_at = None,
                        false => self.applier.apply(&request)?,
                    }
                }
                self.offset += link.reply_bytes - read_before;
                has_more = link.has_unread() && self.offset - first_offset < MAX_BATCH_BYTES;
            }
        }
    }
}

/// One request, or all of a transaction, so that a broken link never leaves half of one.
fn read_unit(link: &mut Link) -> Result<Vec<Request>> {
    let (mut requests, mut is_open) = (Vec::new(), false);
    loop {
        let words: Option<Request> = link.receive()?.to();
        let Some(request) = words.filter(|words| !words.is_empty()) else {
            return Err(Error::BadInput(format!("the replication stream of {} cannot be read", link.server)));
        };
        match &request[0].to_ascii_uppercase()[..] {
            b"MULTI" => is_open = true,
            b"EXEC" => is_open = false,
            _ => requests.push(request),
        }
        if !is_open {
            return Ok(requests);
        }
    }
}

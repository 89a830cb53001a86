//! A script that runs too long: other clients are told so from inside it, and may kill it.

use std::time::{Duration, Instant};

use keyfleet_config::Config;

use super::{Kind, Scripts};
use crate::args::{self, Args, shown};
use crate::client::{ClientFlags, ClientId};
use crate::{Clock, Engine, Error, Host, Outcome};

/// How long a busy script runs between two turns for the other clients.
const TURN_INTERVAL: Duration = Duration::from_millis(1);
/// How long any script runs between two signs of life for the node's peers.
const PULSE_INTERVAL: Duration = Duration::from_millis(20);

/// What other clients can learn of the script.
pub(crate) struct Busy {
    pub kind: Kind,
    pub name: Vec<u8>,
    pub request: Vec<Vec<u8>>,
    pub started: Instant,
    is_replayed: bool,
    has_written: bool,
    is_killed: bool,
}

impl Scripts {
    /// Whether other clients' requests wait, as they do for any script, though the network is served.
    pub(crate) fn holds_others(&self, config: &Config, clock: &Clock) -> bool {
        let threshold = Duration::from_millis(config.busy_reply_threshold);
        let is_young = |busy: &Busy| threshold.is_zero() || clock.since(busy.started) < threshold;
        self.debugging.is_alone() && self.busy.as_ref().is_some_and(is_young)
    }

    /// SCRIPT KILL and FUNCTION KILL.
    pub(crate) fn kill(&mut self, kind: Kind) -> Outcome {
        match &mut self.busy {
            None => Err(Error::new("NOTBUSY No scripts in execution right now.")),
            Some(Busy { is_replayed: true, .. }) => Err(Error::new(
                "UNKILLABLE The busy script was sent by a master instance in the context of replication and cannot be \
                 killed.",
            )),
            Some(Busy { has_written: true, .. }) => Err(Error::new(
                "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait \
                 the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
            )),
            Some(busy) if busy.kind == kind => {
                busy.is_killed = true;
                Ok(())
            }
            Some(_) => self.refuse_if_busy(),
        }
    }
}

pub(super) struct Watchdog<'a> {
    client: ClientId,
    kind: Kind,
    name: &'a [u8],
    request: Args<'a>,
    started: Instant,
    next_pulse: Instant,
    /// `None` is never.
    next_turn: Option<Instant>,
    /// From the first turn on.
    busy: Option<Busy>,
}

impl<'a> Watchdog<'a> {
    pub fn new(engine: &Engine, client: ClientId, kind: Kind, name: &'a [u8], request: Args<'a>) -> Self {
        let started = if engine.nesting == 0 { engine.clock.now() } else { engine.clock.present() };
        let threshold = Duration::from_millis(engine.config.busy_reply_threshold);
        let takes_turns = !threshold.is_zero() && !engine.clients[client].flags.contains(ClientFlags::LOADER);
        let next_turn = started.checked_add(threshold).filter(|_| takes_turns);
        Self { client, kind, name, request, started, next_pulse: started + PULSE_INTERVAL, next_turn, busy: None }
    }

    #[inline]
    pub fn check_in(
        &mut self,
        engine: &mut Engine,
        host: &mut dyn Host,
        has_written: bool,
    ) -> Result<(), &'static str> {
        let now = engine.clock.present();
        if now >= self.next_pulse {
            self.next_pulse = now + PULSE_INTERVAL;
            host.keep_alive();
        }
        if self.next_turn.is_none_or(|next_turn| now < next_turn) {
            return Ok(());
        }
        if self.busy.is_none() {
            self.announce(&engine.clock);
        }
        self.take_turn(engine, host, has_written)
    }

    /// A turn from a script that is being debugged, whose console must be heard at any time.
    pub fn let_others_in(
        &mut self,
        engine: &mut Engine,
        host: &mut dyn Host,
        has_written: bool,
    ) -> Result<(), &'static str> {
        release_waiting(engine);
        self.take_turn(engine, host, has_written)
    }

    fn take_turn(&mut self, engine: &mut Engine, host: &mut dyn Host, has_written: bool) -> Result<(), &'static str> {
        let busy = self.busy.take().unwrap_or_else(|| self.describe(engine));
        self.busy = serve_others(engine, host, Busy { has_written, ..busy });
        self.next_turn = Some(engine.clock.present() + TURN_INTERVAL);
        if self.busy.as_ref().is_some_and(|busy| busy.is_killed) {
            tracing::info!("Lua script killed by user with SCRIPT KILL.");
            return Err("ERR Script killed by user with SCRIPT KILL...");
        }
        Ok(())
    }

    #[cold]
    fn announce(&self, clock: &Clock) {
        tracing::warn!(
            "Slow script detected: still in execution after {} milliseconds. You can try killing the script using the \
             {} KILL command. Script name is: {}.",
            clock.since(self.started).as_millis(),
            if self.kind == Kind::Script { "SCRIPT" } else { "FUNCTION" },
            shown(self.name)
        );
    }

    fn describe(&self, engine: &Engine) -> Busy {
        Busy {
            kind: self.kind,
            name: self.name.to_vec(),
            request: args::to_owned(self.request),
            started: self.started,
            is_replayed: engine.clients[self.client].is_replaying(),
            has_written: false,
            is_killed: false,
        }
    }

    pub fn finish(self, engine: &mut Engine) {
        if self.busy.is_some() {
            release_waiting(engine);
        }
    }
}

/// Lets go the clients that could not be refused, such as the primary, and so have had to wait.
fn release_waiting(engine: &mut Engine) {
    std::mem::take(&mut engine.pauses.waiting).into_iter().for_each(|id| engine.clients.resume(id));
}

/// The others' commands run outside the script, whose time stands still and whose unit of effects
/// stays open. While `busy` is set no key expires, is evicted or is given to a blocked client.
fn serve_others(engine: &mut Engine, host: &mut dyn Host, busy: Busy) -> Option<Busy> {
    let clock = engine.clock.clone();
    let nesting = std::mem::take(&mut engine.nesting);
    engine.clock.synchronise();
    (engine.scripts.busy, engine.stats.is_in_script, engine.data.effects.is_unit_held) = (Some(busy), false, true);
    host.serve_while_busy(engine);
    (engine.clock, engine.nesting) = (clock, nesting);
    (engine.stats.is_in_script, engine.data.effects.is_unit_held) = (true, false);
    engine.scripts.busy.take()
}

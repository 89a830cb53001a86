//! [`Sentinel`]: `handle_*` takes what has happened, and `poll_*` gives what must be done.

mod commands;
mod view;

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::dialer::{self, Hangup};
use crate::group::{Group, GroupKey, Who};
use crate::hello::Hello;
use crate::link::{Ask, LinkId, Reply, Stage};
use crate::output::{Action, Outbox, Revision, Severity};
use crate::report::Report;
use crate::scripts::{self, ScriptEnd, ScriptId};
use crate::settings::{Host, Settings};
use crate::{Millis, detector, discovery, election, failover, probe, repair, text};

const TICK_MS: Millis = 50;

/// This sentinel among the others.
#[derive(Debug)]
pub(crate) struct Identity {
    pub id: String,
    pub epoch: u64,
    pub started_at: Millis,
    pub rng: fastrand::Rng,
}

impl Identity {
    pub fn raise_epoch(&mut self, epoch: u64, out: &mut Outbox) {
        if epoch > self.epoch {
            self.epoch = epoch;
            out.mark_changed();
            out.announce(Severity::Warning, "+new-epoch", epoch.to_string());
        }
    }
}

#[derive(Debug)]
pub struct Sentinel {
    pub(crate) me: Identity,
    pub(crate) settings: Settings,
    pub(crate) groups: BTreeMap<GroupKey, Group>,
    next_group_key: GroupKey,
    out: Outbox,
    /// The newest state that the host has been given to save.
    offered: Revision,
    ticked_at: Millis,
    /// The process stood still, so its timers mean nothing for a while. It watches, but does not act.
    tilted_at: Option<Millis>,
}

impl Sentinel {
    pub fn new(now: Millis, host: Host, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let id = (0..40).map(|_| rng.digit(16)).collect();
        let mut out = Outbox::default();
        out.mark_changed();
        Self {
            me: Identity { id, epoch: 0, started_at: now, rng },
            settings: Settings::new(host),
            groups: BTreeMap::new(),
            next_group_key: 0,
            out,
            offered: Revision::default(),
            ticked_at: now,
            tilted_at: None,
        }
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.out.actions.pop_front()
    }

    /// Says that [`Self::lines`] must be saved. No other save is asked for until [`Self::handle_saved`].
    pub fn poll_save(&mut self) -> Option<Revision> {
        (self.offered == self.out.saved && self.out.revision > self.offered).then(|| {
            self.offered = self.out.revision;
            self.offered
        })
    }

    pub fn handle_saved(&mut self, now: Millis, revision: Revision) {
        self.out.saved = revision;
        self.handle_timeout(now);
    }

    /// The save will be asked for again.
    pub fn handle_save_failed(&mut self) {
        self.offered = self.out.saved;
    }

    /// When [`Self::handle_timeout`] is due.
    pub fn poll_timeout(&self) -> Millis {
        self.ticked_at + TICK_MS
    }

    pub fn handle_timeout(&mut self, now: Millis) {
        self.check_tilt(now);
        self.ticked_at = now;
        for key in self.groups.keys().copied().collect::<Vec<_>>() {
            self.work(now, key);
        }
        scripts::run_due(now, &self.settings.periods, &mut self.out);
    }

    pub fn handle_connected(&mut self, now: Millis, link: LinkId, local_ip: IpAddr) {
        if let Some((group, who)) = owner(&mut self.groups, link) {
            dialer::greet(now, group, (who, link), (&self.me.id, local_ip), &self.settings, &mut self.out);
            self.work(now, link.group);
        }
    }

    pub fn handle_hangup(&mut self, now: Millis, link: LinkId, hangup: Hangup) {
        if let Some((group, who)) = owner(&mut self.groups, link) {
            dialer::hang_up(group, who, link, hangup, &mut self.out);
            self.work(now, link.group);
        }
    }

    pub fn handle_resolved(&mut self, now: Millis, host: &str, found: &[IpAddr]) {
        for group in self.groups.values_mut() {
            for who in group.everyone() {
                let instance = &mut group[who];
                if instance.address.host == host {
                    // Of several addresses, each is tried in turn, but never in place of one that is being tried.
                    let current = found.iter().position(|ip| Some(*ip) == instance.address.ip);
                    let next = current.map_or(0, |at| at + usize::from(instance.commands.stage == Stage::Closed));
                    instance.relocate(found.get(next).or(found.first()).copied(), &mut self.out);
                    dialer::maintain(now, group, who, &self.settings, &mut self.out);
                }
            }
        }
    }

    pub fn handle_reply(&mut self, now: Millis, id: LinkId, reply: Reply) {
        let Some((group, who)) = owner(&mut self.groups, id) else { return };
        let (settings, out, instance) = (&self.settings, &mut self.out, &mut group[who]);
        let link = if instance.commands.id == Some(id) { &mut instance.commands } else { &mut instance.hellos };
        link.heard_at = now;
        match (link.pending.pop_front(), reply) {
            (Some((Ask::Unheeded, _)), _) => return,
            (Some((Ask::Identity, _)), reply) => dialer::hear_identity(group, who, id, &reply, out),
            (Some((Ask::Subscription, _)), Reply::List(_)) => (link.stage, link.tries) = (Stage::Up, 0),
            (Some((Ask::Ping, _)), reply) => probe::hear_ping(now, group, who, &reply, out),
            (Some((Ask::Opinion, _)), reply) => detector::hear_opinion(now, group, who, &reply),
            (Some((Ask::Info, asked_at)), Reply::Text(info)) => {
                if let Some(report) = Report::parse(text(&info), settings.is_private(), asked_at, now) {
                    probe::hear_report(now, group, who, report, settings, out);
                }
            }
            (Some((Ask::Info, _)), _) => {}
            (None, Reply::List(items)) => {
                if let [Reply::Text(_), Reply::Text(_), Reply::Text(message)] = &items[..] {
                    self.handle_hello(now, message);
                }
                return;
            }
            (Some((Ask::Subscription, _)) | None, _) => link.close(out),
        }
        self.work(now, id.group);
    }

    /// A message from the hello channel of a server, or of this sentinel. A malformed one is ignored.
    pub fn handle_hello(&mut self, now: Millis, message: &[u8]) {
        let is_usable = |hello: &Hello| {
            hello.id != self.me.id && self.settings.accepts(&hello.sender) && self.settings.accepts(&hello.primary)
        };
        let Some(hello) = Hello::parse(message).filter(is_usable) else { return };
        let Some(group) = self.groups.values_mut().find(|group| group.name == hello.name) else { return };
        let (key, before) = (group.key, self.out.revision);
        self.me.raise_epoch(hello.current_epoch.max(hello.config_epoch), &mut self.out);
        discovery::hear_hello(now, group, &hello, &self.settings, &mut self.out);
        if self.out.revision > before {
            self.work(now, key);
        }
    }

    pub fn handle_script_end(&mut self, now: Millis, id: ScriptId, end: ScriptEnd) {
        scripts::end(now, id, end, &self.settings.periods, &mut self.out);
    }

    fn check_tilt(&mut self, now: Millis) {
        let periods = &self.settings.periods;
        if now > self.ticked_at + periods.tilt_trigger_ms.max(2 * TICK_MS) {
            (self.tilted_at, self.ticked_at) = (Some(now), now);
            self.out.announce(Severity::Warning, "+tilt", "#tilt mode entered".into());
        } else if self.tilted_at.take_if(|at| now >= *at + periods.tilt_ms).is_some() {
            self.out.announce(Severity::Warning, "-tilt", "#tilt mode exited".into());
        }
    }

    /// Does all that is due for one group.
    fn work(&mut self, now: Millis, key: GroupKey) {
        self.check_tilt(now);
        let Self { me, settings, out, .. } = self;
        let Some(group) = self.groups.get_mut(&key) else { return };
        group.everyone().for_each(|who| dialer::maintain(now, group, who, settings, out));
        if self.tilted_at.is_none() {
            group.everyone().for_each(|who| detector::judge(now, group, who, settings, out));
            detector::count_opinions(now, group, settings, out);
            if election::is_time_to_stand(now, group, me, settings) {
                election::stand(now, group, false, me, settings, out);
            }
            failover::advance(now, group, me, settings, out);
            detector::ask_peers(now, group, me, settings, out);
            repair::run(now, group, election::stagger_ms(group, me), settings, out);
        }
        for who in group.everyone() {
            probe::ask(now, group, who, settings, out);
            probe::say_hello(now, group, who, me, settings, out);
        }
    }
}

fn owner(groups: &mut BTreeMap<GroupKey, Group>, link: LinkId) -> Option<(&mut Group, Who)> {
    let group = groups.get_mut(&link.group)?;
    let who = group.owner_of(link)?;
    Some((group, who))
}

//! The SENTINEL subcommands that change something, with Redis's errors.

use super::Sentinel;
use crate::address::Address;
use crate::election::{self, Vote};
use crate::group::{Group, GroupKey, Who};
use crate::hello::is_id;
use crate::options::Options;
use crate::output::Severity::{Notice, Warning};
use crate::selection::{self, Choice};
use crate::settings::Settings;
use crate::{Millis, Refused, number, text};

const MAX_GROUPS: usize = 10_000;
const MAX_NAME_BYTES: usize = 512;
/// A reset primary is left unasked for this long, so that the caller can see the reset.
const RESET_PAUSE_MS: Millis = 100;
const NO_SUCH_PRIMARY: &str = "ERR No such master with that name";

impl Sentinel {
    pub(crate) fn group(&self, name: &[u8]) -> Result<&Group, Refused> {
        self.groups.values().find(|group| group.name.as_bytes() == name).ok_or(NO_SUCH_PRIMARY.into())
    }

    pub(crate) fn group_mut(&mut self, name: &[u8]) -> Result<&mut Group, Refused> {
        let key = self.group(name)?.key;
        self.groups.get_mut(&key).ok_or(NO_SUCH_PRIMARY.into())
    }

    pub(crate) fn address(&self, host: &[u8], port: &[u8]) -> Result<Address, Refused> {
        number::<u16>(port).filter(|&port| port != 0).ok_or("ERR Invalid port number")?;
        let address = Address::parse(host, port).ok_or("ERR Invalid IP address or hostname specified")?;
        match self.settings.accepts(&address) {
            true => Ok(address),
            false => Err("ERR Invalid IP address or hostname specified: a name needs resolve-hostnames yes".into()),
        }
    }

    pub(crate) fn add_group(
        &mut self,
        now: Millis,
        name: &[u8],
        host: &[u8],
        port: &[u8],
        quorum: &[u8],
    ) -> Result<GroupKey, Refused> {
        let quorum = number::<i32>(quorum).ok_or("ERR Invalid quorum")?;
        let quorum =
            usize::try_from(quorum).ok().filter(|&quorum| quorum > 0).ok_or("ERR Quorum must be 1 or greater.")?;
        let address = self.address(host, port)?;
        // It stands between the commas of a hello and the spaces of an event.
        let is_valid = |name: &&str| {
            (1..=MAX_NAME_BYTES).contains(&name.len())
                && !name.contains(|c: char| c == ',' || c == ' ' || c.is_control())
        };
        let name = str::from_utf8(name).ok().filter(is_valid).ok_or("ERR Invalid master name")?;
        if self.group(name.as_bytes()).is_ok() {
            return Err("ERR Duplicate master name.".into());
        }
        if self.groups.len() >= MAX_GROUPS {
            return Err(Refused(format!("ERR A sentinel monitors at most {MAX_GROUPS} masters")));
        }
        self.next_group_key += 1;
        let (key, options) = (self.next_group_key, Options::new(quorum, &self.settings.periods));
        let group = Group::new(now, key, name.to_owned(), address, options);
        group.announce((Warning, "+monitor"), Who::Primary, &format!("quorum {quorum}"), &self.settings, &mut self.out);
        self.groups.insert(key, group);
        self.out.mark_changed();
        Ok(key)
    }

    pub fn monitor(&mut self, now: Millis, [name, host, port, quorum]: [&[u8]; 4]) -> Result<(), Refused> {
        self.add_group(now, name, host, port, quorum).map(|key| self.work(now, key))
    }

    pub fn remove(&mut self, name: &[u8]) -> Result<(), Refused> {
        let key = self.group(name)?.key;
        let mut group = self.groups.remove(&key).ok_or(NO_SUCH_PRIMARY)?;
        group.announce((Warning, "-monitor"), Who::Primary, "", &self.settings, &mut self.out);
        group.disconnect(&mut self.out);
        self.out.mark_changed();
        Ok(())
    }

    /// Forgets the replicas and sentinels of the primaries that match, and returns how many did.
    pub fn reset(&mut self, now: Millis, matches: impl Fn(&str) -> bool) -> usize {
        let mut count = 0;
        for group in self.groups.values_mut().filter(|group| matches(&group.name)) {
            group.disconnect(&mut self.out);
            let primary = group[group.head()].address.clone();
            let blank = Group::new(now, group.key, group.name.clone(), primary, group.options.clone());
            *group = Group { config_epoch: group.config_epoch, vote: group.vote.clone(), ..blank };
            (group.primary.commands.retry_at, group.primary.hellos.retry_at) =
                (now + RESET_PAUSE_MS, now + RESET_PAUSE_MS);
            group.announce((Warning, "+reset-master"), Who::Primary, "", &self.settings, &mut self.out);
            self.out.mark_changed();
            count += 1;
        }
        count
    }

    /// Counts a server among the replicas though the primary has not listed it, and returns whether it is new.
    pub fn learn(&mut self, now: Millis, name: &[u8], host: &[u8], port: &[u8]) -> Result<bool, Refused> {
        let (key, address) = (self.group(name)?.key, self.address(host, port)?);
        let group = self.groups.get_mut(&key).ok_or(NO_SUCH_PRIMARY)?;
        let Some(who) = group.add_replica(now, address) else { return Ok(false) };
        group.announce((Notice, "+slave"), who, "", &self.settings, &mut self.out);
        self.out.mark_changed();
        Ok(true)
    }

    /// Forgets one replica or sentinel, and returns whether there was one. If it still runs, it is found again.
    pub fn forget(&mut self, name: &[u8], host: &[u8], port: &[u8]) -> Result<bool, Refused> {
        let (key, address) = (self.group(name)?.key, self.address(host, port)?);
        let group = self.groups.get_mut(&key).ok_or(NO_SUCH_PRIMARY)?;
        let Some(who) = group.everyone().find(|&who| group[who].address.is_same(&address)) else { return Ok(false) };
        if who == Who::Primary || group.chosen() == Some(who) {
            return Err("ERR Can't forget the master".into());
        }
        group.announce(
            (Notice, if who.is_server() { "-slave" } else { "-sentinel" }),
            who,
            "",
            &self.settings,
            &mut self.out,
        );
        group.remove(who, &mut self.out);
        Ok(true)
    }

    /// SENTINEL SET: all of the options, or none. `is_program` says whether a script could be run.
    pub fn set(&mut self, name: &[u8], mut words: &[&[u8]], is_program: impl Fn(&[u8]) -> bool) -> Result<(), Refused> {
        let (key, mut options, mut changes) = (self.group(name)?.key, self.group(name)?.options.clone(), Vec::new());
        while let [word, rest @ ..] = words {
            let option = text(word).to_lowercase();
            let (values, rest) =
                Options::arity(&option).and_then(|count| rest.split_at_checked(count)).ok_or_else(|| {
                    Refused(format!("ERR Unknown option or number of arguments for SENTINEL SET '{}'", text(word)))
                })?;
            self.check_script(&option, values[0], &is_program)?;
            let shown = if option == "auth-pass" { "******".into() } else { text(&values.join(&b' ')) };
            options
                .set(&option, values)
                .ok_or_else(|| Refused(format!("ERR Invalid argument '{shown}' for SENTINEL SET '{}'", text(word))))?;
            changes.push(format!("{option} {shown}"));
            words = rest;
        }
        let group = self.groups.get_mut(&key).ok_or(NO_SUCH_PRIMARY)?;
        if (&options.user, &options.password) != (&group.options.user, &group.options.password) {
            group.servers().for_each(|who| group[who].disconnect(&mut self.out));
        }
        group.options = options;
        changes
            .iter()
            .for_each(|change| group.announce((Warning, "+set"), Who::Primary, change, &self.settings, &mut self.out));
        self.out.mark_changed();
        Ok(())
    }

    fn check_script(&self, option: &str, path: &[u8], is_program: impl Fn(&[u8]) -> bool) -> Result<(), Refused> {
        let kind = match option {
            "notification-script" => "Notification",
            "client-reconfig-script" => "Client reconfiguration",
            _ => return Ok(()),
        };
        if self.settings.deny_scripts_reconfig {
            Err("ERR Reconfiguration of scripts path is denied for security reasons. Check the deny-scripts-reconfig \
                 configuration directive in your Sentinel configuration"
                .into())
        } else if !path.is_empty() && !is_program(path) {
            Err(Refused(format!("ERR {kind} script seems non existing or non executable")))
        } else {
            Ok(())
        }
    }

    pub fn configure(&mut self, settings: Settings) {
        let login = |settings: &Settings| (settings.user.clone(), settings.password.clone());
        if login(&settings) != login(&self.settings) {
            self.groups.values_mut().flat_map(|group| &mut group.peers).for_each(|peer| peer.disconnect(&mut self.out));
        }
        self.settings = settings;
    }

    /// SENTINEL FLUSHCONFIG.
    pub fn request_save(&mut self) {
        self.out.mark_changed();
    }

    /// Fails over as if the primary were down, and without asking the other sentinels.
    pub fn force_failover(&mut self, now: Millis, name: &[u8]) -> Result<(), Refused> {
        let key = self.group(name)?.key;
        let group = self.groups.get_mut(&key).ok_or(NO_SUCH_PRIMARY)?;
        if group.failover.is_some() {
            return Err("INPROG Failover already in progress".into());
        }
        if !matches!(selection::choose(now, group, &self.settings), Choice::Promote(_)) {
            return Err("NOGOODSLAVE No suitable replica to promote".into());
        }
        election::stand(now, group, true, &mut self.me, &self.settings, &mut self.out);
        Ok(())
    }

    /// Whether the primary at an address is down, and this sentinel's vote if a candidate asks for it.
    /// The host must not pass a vote on before [`Self::revision`] is saved.
    pub fn give_opinion(&mut self, now: Millis, primary: &Address, epoch: u64, candidate: &[u8]) -> (bool, Vote) {
        self.check_tilt(now);
        let Some(group) = self.groups.values_mut().find(|group| group.primary.address.is_same(primary)) else {
            return (false, Vote::default());
        };
        let is_down = self.tilted_at.is_none() && group.primary.is_down();
        let Some(candidate) = str::from_utf8(candidate).ok().filter(|id| is_id(id)) else {
            return (is_down, Vote::default());
        };
        election::vote(
            now,
            group,
            (candidate, epoch.min(crate::MAX_EPOCH)),
            &mut self.me,
            &self.settings,
            &mut self.out,
        );
        (is_down, group.vote.clone())
    }
}

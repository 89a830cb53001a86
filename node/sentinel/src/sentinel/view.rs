//! The SENTINEL subcommands that only look.

use super::Sentinel;
use crate::describe::{self, Fields};
use crate::group::Who;
use crate::output::Revision;
use crate::scripts::Script;
use crate::settings::Settings;
use crate::{Millis, Refused};

impl Sentinel {
    pub fn id(&self) -> &str {
        &self.me.id
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn revision(&self) -> Revision {
        self.out.revision
    }

    pub fn saved_revision(&self) -> Revision {
        self.out.saved
    }

    pub fn tilted_at(&self) -> Option<Millis> {
        self.tilted_at
    }

    pub fn names(&self) -> impl ExactSizeIterator<Item = &str> {
        self.groups.values().map(|group| group.name.as_str())
    }

    /// Whether each primary has been seen to lead. Until then, its address is only what the file said.
    pub fn has_confirmed_primaries(&self) -> bool {
        self.groups.values().all(|group| group.is_confirmed)
    }

    pub fn scripts(&self) -> impl ExactSizeIterator<Item = &Script> {
        self.out.scripts.all.iter()
    }

    /// The paths of all configured scripts.
    pub fn programs(&self) -> impl Iterator<Item = &Vec<u8>> {
        let options = self.groups.values().map(|group| &group.options);
        options
            .flat_map(|options| [&options.notification_script, &options.reconfig_script])
            .filter(|path| !path.is_empty())
    }

    /// Where clients should write.
    pub fn primary_address(&self, name: &[u8]) -> Option<(String, u16)> {
        let group = self.group(name).ok()?;
        let address = &group[group.head()].address;
        Some((self.settings.shown(address), address.port))
    }

    pub fn describe_primaries(&self, now: Millis) -> Vec<Fields> {
        self.groups.values().map(|group| describe::fields(now, group, Who::Primary, &self.settings)).collect()
    }

    pub fn describe_primary(&self, now: Millis, name: &[u8]) -> Result<Fields, Refused> {
        Ok(describe::fields(now, self.group(name)?, Who::Primary, &self.settings))
    }

    pub fn describe_replicas(&self, now: Millis, name: &[u8]) -> Result<Vec<Fields>, Refused> {
        let group = self.group(name)?;
        let shown = group.servers().skip(1).filter(|&who| group[who].report().is_none_or(|report| report.is_announced));
        Ok(shown.map(|who| describe::fields(now, group, who, &self.settings)).collect())
    }

    pub fn describe_peers(&self, now: Millis, name: &[u8]) -> Result<Vec<Fields>, Refused> {
        let group = self.group(name)?;
        Ok((0..group.peers.len()).map(|index| describe::fields(now, group, Who::Peer(index), &self.settings)).collect())
    }

    /// Each primary's line of INFO.
    pub fn summaries(&self) -> impl Iterator<Item = String> {
        self.groups.values().map(|group| describe::summary(group, &self.settings))
    }

    /// Each server's last INFO and its age, the primary's first.
    pub fn cached_info(&self, now: Millis, name: &[u8]) -> Result<Vec<Option<(Millis, &str)>>, Refused> {
        let group = self.group(name)?;
        let cached = |who| group[who].report().map(|report| (now - report.received_at, report.text.as_str()));
        Ok(group.servers().map(cached).collect())
    }

    /// SENTINEL CKQUORUM.
    pub fn check_quorum(&self, name: &[u8]) -> Result<String, Refused> {
        let group = self.group(name)?;
        let usable = 1 + group.peers.iter().filter(|peer| !peer.is_down()).count();
        let goals = [
            (group.options.quorum, "the specified quorum for this master"),
            (group.majority(), "the majority and authorize a failover"),
        ];
        let missed = goals.iter().filter(|goal| usable < goal.0);
        let causes: Vec<_> = missed.map(|goal| format!("Not enough available Sentinels to reach {}", goal.1)).collect();
        match causes.is_empty() {
            true => Ok(format!("OK {usable} usable Sentinels. Quorum and failover authorization can be reached")),
            false => Err(Refused(format!("NOQUORUM {usable} usable Sentinels. {}", causes.join(". ")))),
        }
    }
}

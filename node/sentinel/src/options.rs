//! What is configured for one monitored primary: the options of SENTINEL SET.

use std::collections::BTreeMap;

use crate::settings::{MAX_PERIOD_MS, Periods};
use crate::{Millis, number};

const MAX_RENAMES: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Options {
    pub quorum: usize,
    pub down_after_ms: Millis,
    pub failover_timeout_ms: Millis,
    pub parallel_syncs: usize,
    /// How long a restarted primary may go on loading; 0 for no limit.
    pub reboot_down_after_ms: Millis,
    pub user: Vec<u8>,
    pub password: Vec<u8>,
    pub notification_script: Vec<u8>,
    pub reconfig_script: Vec<u8>,
    /// From a command's name in upper case to the one that the servers know it by.
    pub renames: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl Options {
    pub fn new(quorum: usize, periods: &Periods) -> Self {
        Self {
            quorum,
            down_after_ms: periods.default_down_after_ms,
            failover_timeout_ms: periods.default_failover_timeout_ms,
            parallel_syncs: 1,
            reboot_down_after_ms: 0,
            user: Vec::new(),
            password: Vec::new(),
            notification_script: Vec::new(),
            reconfig_script: Vec::new(),
            renames: BTreeMap::new(),
        }
    }

    /// How many values an option takes, if there is such an option.
    pub fn arity(name: &str) -> Option<usize> {
        match name {
            "rename-command" => Some(2),
            "quorum" | "primary-reboot-down-after-period" => Some(1),
            _ => Self::new(1, &Periods::default()).values().iter().any(|(known, _)| *known == name).then_some(1),
        }
    }

    /// `None` if the values are wrong.
    pub fn set(&mut self, name: &str, values: &[impl AsRef<[u8]>]) -> Option<()> {
        let value = values.first()?.as_ref();
        let at_least =
            |least| number::<u64>(value).filter(|&value| value >= least).map(|value| value.min(MAX_PERIOD_MS));
        match name {
            "quorum" => self.quorum = at_least(1)? as usize,
            "down-after-milliseconds" => self.down_after_ms = at_least(1)?,
            "failover-timeout" => self.failover_timeout_ms = at_least(1)?,
            "parallel-syncs" => self.parallel_syncs = at_least(1)? as usize,
            "master-reboot-down-after-period" | "primary-reboot-down-after-period" => {
                self.reboot_down_after_ms = at_least(0)?
            }
            "auth-user" => self.user = value.to_vec(),
            "auth-pass" => self.password = value.to_vec(),
            "notification-script" => self.notification_script = value.to_vec(),
            "client-reconfig-script" => self.reconfig_script = value.to_vec(),
            "rename-command" => self.rename(value, values.get(1)?.as_ref())?,
            _ => return None,
        }
        Some(())
    }

    fn rename(&mut self, old: &[u8], new: &[u8]) -> Option<()> {
        if old.is_empty() || new.is_empty() {
            return None;
        }
        self.renames.remove(&old.to_ascii_uppercase());
        if !old.eq_ignore_ascii_case(new) {
            (self.renames.len() < MAX_RENAMES).then(|| self.renames.insert(old.to_ascii_uppercase(), new.to_vec()))?;
        }
        Some(())
    }

    /// The options that have a line of their own and one value.
    pub fn values(&self) -> [(&'static str, Vec<u8>); 8] {
        [
            ("down-after-milliseconds", self.down_after_ms.to_string().into()),
            ("failover-timeout", self.failover_timeout_ms.to_string().into()),
            ("parallel-syncs", self.parallel_syncs.to_string().into()),
            ("master-reboot-down-after-period", self.reboot_down_after_ms.to_string().into()),
            ("notification-script", self.notification_script.clone()),
            ("client-reconfig-script", self.reconfig_script.clone()),
            ("auth-pass", self.password.clone()),
            ("auth-user", self.user.clone()),
        ]
    }

    /// A request, with its command under the name that the servers know.
    pub fn request(&self, words: &[&[u8]]) -> Vec<Vec<u8>> {
        let name = self.renames.get(words[0]).map_or(words[0], Vec::as_slice);
        [name].iter().chain(&words[1..]).map(|word| word.to_vec()).collect()
    }
}

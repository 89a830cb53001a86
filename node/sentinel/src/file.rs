//! The `sentinel` lines of a config file, as Redis 4 to 7 write them.
//!
//! ```text
//! sentinel myid ID                              sentinel monitor NAME HOST PORT QUORUM
//! sentinel current-epoch EPOCH                  sentinel config-epoch|leader-epoch NAME EPOCH
//! sentinel SETTING VALUE                        sentinel known-replica NAME HOST PORT
//! sentinel OPTION NAME VALUE...                 sentinel known-sentinel NAME HOST PORT ID
//! ```

use crate::address::Address;
use crate::group::{Group, MAX_MEMBERS};
use crate::hello::is_id;
use crate::instance::Instance;
use crate::options::Options;
use crate::settings::{Periods, Settings};
use crate::{Millis, Refused, Sentinel, epoch, text};

/// The words after `sentinel`.
pub type Line = Vec<Vec<u8>>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct LineError {
    /// Which of the lines it is.
    pub index: usize,
    pub cause: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Everything,
    /// What the sentinel has found out, without what it was told.
    Learned,
}

fn option_of(line: &[Vec<u8>]) -> String {
    match line.first().map(|word| text(word).to_lowercase()).unwrap_or_default().as_str() {
        "known-slave" => "known-replica".into(),
        "primary-reboot-down-after-period" => "master-reboot-down-after-period".into(),
        other => other.into(),
    }
}

/// Lines with the same key take each other's place when the file is rewritten.
pub fn line_key(line: &[Vec<u8>]) -> (String, Option<Vec<u8>>) {
    (option_of(line), line.get(1).filter(|_| line.len() > 2).cloned())
}

impl Sentinel {
    /// Takes the lines of a file, in any order. Learned ones amend the configured, and are skipped
    /// where they concern a primary that is no longer configured.
    pub fn load(&mut self, now: Millis, lines: &[Line], scope: Scope) -> Result<(), LineError> {
        let phase = |line: &Line| match line_key(line) {
            (_, None) => 0,
            (option, _) if option == "monitor" => 1,
            _ => 2,
        };
        let mut ordered: Vec<_> = lines.iter().enumerate().collect();
        ordered.sort_by_key(|(_, line)| phase(line));
        for (index, line) in ordered {
            let outcome = self.load_line(now, &option_of(line), line.get(1..).unwrap_or_default(), scope);
            let cause = |Refused(cause)| format!("sentinel {}: {}", option_of(line), cause.trim_start_matches("ERR "));
            outcome.map_err(|refused| LineError { index, cause: cause(refused) })?;
        }
        Ok(())
    }

    fn load_line(&mut self, now: Millis, option: &str, values: &[Vec<u8>], scope: Scope) -> Result<(), Refused> {
        let invalid = || Refused::from("the value is not valid");
        match (option, values) {
            ("myid", [id]) => self.me.id = Some(text(id)).filter(|id| is_id(id)).ok_or("Malformed Sentinel id")?,
            ("current-epoch", [value]) => self.me.epoch = self.me.epoch.max(epoch(value).ok_or_else(invalid)?),
            (_, [value]) if self.settings.get(option).is_some() => {
                self.settings.set(option, value).ok_or_else(invalid)?
            }
            (_, [name, ..]) if scope == Scope::Learned && self.group(name).is_err() => {}
            ("monitor", [name, host, port, _]) if scope == Scope::Learned => {
                let address = self.address(host, port)?;
                let group = self.group_mut(name)?;
                group.seat(now, &address);
                group.replicas.iter_mut().for_each(|replica| replica.server.is_deposed = false);
            }
            ("monitor", [name, host, port, quorum]) => _ = self.add_group(now, name, host, port, quorum)?,
            ("config-epoch" | "leader-epoch", [name, value]) => {
                let (group, value) = (self.group_mut(name)?, epoch(value).ok_or_else(invalid)?);
                *if option == "config-epoch" { &mut group.config_epoch } else { &mut group.vote.epoch } = value;
                self.me.epoch = self.me.epoch.max(value);
            }
            ("known-replica", [name, host, port]) => {
                let address = self.address(host, port)?;
                self.group_mut(name)?.add_replica(now, address);
            }
            // Redis keeps a sentinel whose address another has taken under port 0, and old files have no ids.
            ("known-sentinel", [name, _, port, rest @ ..]) if port == b"0" || rest.is_empty() => {
                _ = self.group(name)?
            }
            ("known-sentinel", [name, host, port, id]) => {
                let (address, id) =
                    (self.address(host, port)?, Some(text(id)).filter(|id| is_id(id)).ok_or_else(invalid)?);
                let is_me = id == self.me.id;
                let peers = &mut self.group_mut(name)?.peers;
                peers.retain(|peer| peer.id != id && !peer.address.is_same(&address));
                peers.extend((!is_me && peers.len() < MAX_MEMBERS).then(|| Instance::new(now, address, &id)));
            }
            (_, [name, values @ ..]) if Options::arity(option) == Some(values.len()) => {
                self.group_mut(name)?.options.set(option, values).ok_or_else(invalid)?
            }
            _ => return Err("Unrecognized sentinel configuration statement".into()),
        }
        Ok(())
    }

    pub fn lines(&self, scope: Scope) -> Vec<Line> {
        let mut lines = vec![line(&[b"myid", self.me.id.as_bytes()])];
        if scope == Scope::Everything {
            let defaults = Settings::new(Default::default());
            for name in ["deny-scripts-reconfig"].iter().chain(&Settings::NAMES) {
                let value = self.settings.get(name).filter(|value| Some(value) != defaults.get(name).as_ref());
                lines.extend(value.map(|value| line(&[name.as_bytes(), &value])));
            }
        }
        lines.extend(self.groups.values().flat_map(|group| group_lines(group, scope)));
        lines.push(line(&[b"current-epoch", self.me.epoch.to_string().as_bytes()]));
        lines
    }
}

fn line(words: &[&[u8]]) -> Line {
    words.iter().map(|word| word.to_vec()).collect()
}

fn group_lines(group: &Group, scope: Scope) -> Vec<Line> {
    let mut lines = Vec::new();
    let mut add = |option: &str, values: &[&[u8]]| {
        lines.push(line(&[&[option.as_bytes(), group.name.as_bytes()], values].concat()))
    };
    let words = |address: &Address| [address.host.clone(), address.port.to_string()].map(String::into_bytes);
    let (head, options) = (group.head(), &group.options);
    let [host, port] = words(&group[head].address);
    add("monitor", &[&host, &port, options.quorum.to_string().as_bytes()]);
    if scope == Scope::Everything {
        let defaults = Options::new(1, &Periods::default()).values();
        options.values().iter().filter(|value| !defaults.contains(value)).for_each(|(name, value)| add(name, &[value]));
        options.renames.iter().for_each(|(old, new)| add("rename-command", &[old, new]));
    }
    add("config-epoch", &[group.config_epoch.to_string().as_bytes()]);
    add("leader-epoch", &[group.vote.epoch.to_string().as_bytes()]);
    for who in group.everyone().filter(|&who| who != head) {
        let [host, port] = words(&group[who].address);
        match who.is_server() {
            true => add("known-replica", &[&host, &port]),
            false => add("known-sentinel", &[&host, &port, group[who].id.as_bytes()]),
        }
    }
    lines
}

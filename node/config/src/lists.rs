//! The values of directives that take several words, or have a form of their own.

use std::collections::BTreeMap;

use keyfleet_resp::parse_integer;

use crate::kinds::{ADDRESS, Kind, Refusal, not_one_of, parse_memory};

const MAX_BIND_ADDRESSES: usize = 16;

fn words(text: &[u8]) -> Vec<&[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect()
}

fn joined(words: impl Iterator<Item = String>) -> Vec<u8> {
    words.collect::<Vec<_>>().join(" ").into()
}

fn unsigned(word: &[u8]) -> Option<u64> {
    u64::try_from(parse_integer(word)?).ok()
}

/// Save when this long has passed and at least this many changes were made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SaveRule {
    pub seconds: u64,
    pub changes: u64,
}

pub(crate) struct SaveRules;

impl Kind<Vec<SaveRule>> for SaveRules {
    fn parse(&self, text: &[u8], _: &Vec<SaveRule>) -> Result<Vec<SaveRule>, Refusal> {
        let rule = |pair: &[&[u8]]| {
            let seconds = unsigned(pair[0]).filter(|&seconds| seconds > 0)?;
            Some(SaveRule { seconds, changes: unsigned(pair.get(1)?)? })
        };
        words(text).chunks(2).map(rule).collect::<Option<_>>().ok_or_else(|| "Invalid save parameters".into())
    }

    fn show(&self, rules: &Vec<SaveRule>) -> Vec<u8> {
        joined(rules.iter().map(|rule| format!("{} {}", rule.seconds, rule.changes)))
    }
}

pub(crate) struct BindAddresses;

impl Kind<Vec<String>> for BindAddresses {
    fn parse(&self, text: &[u8], _: &Vec<String>) -> Result<Vec<String>, Refusal> {
        match words(text) {
            words if words.len() > MAX_BIND_ADDRESSES => Err("Too many bind addresses specified.".into()),
            words => Ok(words.iter().map(|word| String::from_utf8_lossy(word).into_owned()).collect()),
        }
    }

    fn show(&self, addresses: &Vec<String>) -> Vec<u8> {
        joined(addresses.iter().cloned())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
}

impl std::fmt::Display for Endpoint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

pub(crate) struct AddressPairs;

impl Kind<BTreeMap<String, Endpoint>> for AddressPairs {
    fn parse(&self, text: &[u8], _: &BTreeMap<String, Endpoint>) -> Result<BTreeMap<String, Endpoint>, Refusal> {
        let endpoint = |text: &str| {
            let (host, port) = text.rsplit_once(':').filter(|(host, _)| !host.is_empty())?;
            Some(Endpoint { host: ADDRESS.parse(host.as_bytes(), &String::new()).ok()?, port: port.parse().ok()? })
        };
        let pair = |word| {
            let (inside, outside) = str::from_utf8(word).ok()?.split_once('=')?;
            Some((endpoint(inside)?.to_string(), endpoint(outside)?))
        };
        let pairs: Option<_> = words(text).into_iter().map(pair).collect();
        pairs.ok_or_else(|| "each word must be HOST:PORT=HOST:PORT".into())
    }

    fn show(&self, pairs: &BTreeMap<String, Endpoint>) -> Vec<u8> {
        joined(pairs.iter().map(|(inside, outside)| format!("{inside}={outside}")))
    }
}

pub(crate) struct Primary;

impl Kind<Option<Endpoint>> for Primary {
    fn parse(&self, text: &[u8], _: &Option<Endpoint>) -> Result<Option<Endpoint>, Refusal> {
        match words(text)[..] {
            [] => Ok(None),
            [no, one] if no.eq_ignore_ascii_case(b"no") && one.eq_ignore_ascii_case(b"one") => Ok(None),
            [host, port] => {
                let port = unsigned(port).and_then(|port| port.try_into().ok()).ok_or("Invalid master port")?;
                Ok(Some(Endpoint { host: ADDRESS.parse(host, &String::new())?, port }))
            }
            _ => Err("wrong number of arguments".into()),
        }
    }

    fn show(&self, primary: &Option<Endpoint>) -> Vec<u8> {
        joined(primary.iter().map(|primary| format!("{} {}", primary.host, primary.port)))
    }
}

/// An index into `client-output-buffer-limit`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientClass {
    Normal,
    Replica,
    PubSub,
}

/// A client is closed above the hard size, or after so long above the soft size. 0 is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputLimit {
    pub hard_bytes: u64,
    pub soft_bytes: u64,
    pub soft_seconds: u64,
}

impl crate::Config {
    /// The limits that are in force. After a partial resync a replica is up to a whole backlog behind.
    pub fn output_limits(&self) -> [OutputLimit; 3] {
        let mut limits = self.client_output_buffer_limit;
        let replicas = &mut limits[ClientClass::Replica as usize];
        if replicas.hard_bytes != 0 {
            replicas.hard_bytes = replicas.hard_bytes.max(self.repl_backlog_size as u64);
        }
        limits
    }
}

pub(crate) struct OutputLimits;

impl Kind<[OutputLimit; 3]> for OutputLimits {
    fn parse(&self, text: &[u8], current: &[OutputLimit; 3]) -> Result<[OutputLimit; 3], Refusal> {
        let mut limits = *current;
        for group in words(text).chunks(4) {
            let &[class, hard, soft, seconds] = group else {
                return Err("Wrong number of arguments in buffer limit configuration.".into());
            };
            let class = match &class.to_ascii_lowercase()[..] {
                b"normal" => ClientClass::Normal,
                b"slave" | b"replica" => ClientClass::Replica,
                b"pubsub" => ClientClass::PubSub,
                _ => return Err("Invalid client class specified in buffer limit configuration.".into()),
            };
            let (Some(hard_bytes), Some(soft_bytes), Some(soft_seconds)) =
                (parse_memory(hard), parse_memory(soft), unsigned(seconds))
            else {
                return Err("Error in hard, soft or soft_seconds setting in buffer limit configuration.".into());
            };
            limits[class as usize] = OutputLimit { hard_bytes, soft_bytes, soft_seconds };
        }
        Ok(limits)
    }

    fn show(&self, limits: &[OutputLimit; 3]) -> Vec<u8> {
        let classes = ["normal", "slave", "pubsub"].iter().zip(limits);
        joined(
            classes.map(|(class, limit)| {
                format!("{class} {} {} {}", limit.hard_bytes, limit.soft_bytes, limit.soft_seconds)
            }),
        )
    }
}

/// The value of `maxmemory-clients`. 0 is no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientMemory {
    Bytes(u64),
    PercentOfMaxmemory(u64),
}

impl Default for ClientMemory {
    fn default() -> Self {
        Self::Bytes(0)
    }
}

pub(crate) struct MemoryOrPercent;

impl Kind<ClientMemory> for MemoryOrPercent {
    fn parse(&self, text: &[u8], _: &ClientMemory) -> Result<ClientMemory, Refusal> {
        let value = match text.strip_suffix(b"%") {
            Some(percent) => unsigned(percent).map(ClientMemory::PercentOfMaxmemory),
            None => parse_memory(text).map(ClientMemory::Bytes),
        };
        match value {
            Some(ClientMemory::PercentOfMaxmemory(101..)) => {
                Err("percentage argument must be less or equal to 100".into())
            }
            value => value.ok_or_else(|| "argument must be a memory or percent value".into()),
        }
    }

    fn show(&self, value: &ClientMemory) -> Vec<u8> {
        match value {
            ClientMemory::Bytes(bytes) => bytes.to_string().into(),
            ClientMemory::PercentOfMaxmemory(percent) => format!("{percent}%").into(),
        }
    }
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ShutdownFlags: u8 {
        const SAVE = 1;
        const NOSAVE = 1 << 1;
        /// Do not wait for replicas to catch up.
        const NOW = 1 << 2;
        /// Exit even if the data cannot be saved.
        const FORCE = 1 << 3;
    }
}

pub(crate) struct ShutdownWords;

impl Kind<ShutdownFlags> for ShutdownWords {
    fn parse(&self, text: &[u8], _: &ShutdownFlags) -> Result<ShutdownFlags, Refusal> {
        let flag = |word: &[u8]| match &String::from_utf8_lossy(word).to_ascii_uppercase()[..] {
            "DEFAULT" => Some(ShutdownFlags::empty()),
            name => ShutdownFlags::from_name(name),
        };
        let flags: Option<ShutdownFlags> = words(text).into_iter().map(flag).collect();
        match flags {
            Some(flags) if flags.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE) => {
                Err("shutdown options SAVE and NOSAVE can't be used simultaneously".into())
            }
            flags => flags.ok_or_else(|| not_one_of(["default", "save", "nosave", "now", "force"].into_iter())),
        }
    }

    fn show(&self, flags: &ShutdownFlags) -> Vec<u8> {
        if flags.is_empty() {
            "default".into()
        } else {
            joined(flags.iter_names().map(|(name, _)| name.to_ascii_lowercase()))
        }
    }
}

pub(crate) struct OomScores;

impl Kind<[i32; 3]> for OomScores {
    fn parse(&self, text: &[u8], _: &[i32; 3]) -> Result<[i32; 3], Refusal> {
        let score = |word| keyfleet_resp::parse_integer(word).filter(|score| (-2000..=2000).contains(score));
        let scores: Option<Vec<_>> = words(text).into_iter().map(|word| Some(score(word)? as i32)).collect();
        let scores = scores.ok_or("Invalid oom-score-adj-values, elements must be between -2000 and 2000.")?;
        scores.try_into().map_err(|_| "wrong number of arguments".into())
    }

    fn show(&self, scores: &[i32; 3]) -> Vec<u8> {
        joined(scores.iter().map(i32::to_string))
    }
}

pub(crate) struct Percentiles;

impl Kind<Vec<f64>> for Percentiles {
    fn parse(&self, text: &[u8], _: &Vec<f64>) -> Result<Vec<f64>, Refusal> {
        let percentile = |word| match keyfleet_resp::parse_double(word) {
            Some(value) if (0.0..=100.0).contains(&value) => Ok(value),
            Some(_) => Err("latency-tracking-info-percentiles should sit between [0.0,100.0]".into()),
            None => Err("Invalid latency-tracking-info-percentiles parameters".into()),
        };
        words(text).into_iter().map(percentile).collect()
    }

    fn show(&self, values: &Vec<f64>) -> Vec<u8> {
        joined(values.iter().map(f64::to_string))
    }
}

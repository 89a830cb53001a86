//! What holds for the whole sentinel, rather than for one monitored primary.

use std::net::IpAddr;

use crate::address::{Address, is_valid_host};
use crate::{Millis, number, text};

/// What the protocol needs of the process's own directives.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Host {
    pub port: u16,
    /// `requirepass`, which is tried on other sentinels when there is no `sentinel-pass`.
    pub password: Vec<u8>,
    /// `masteruser` and `masterauth`, for the servers of a group that has no `auth-pass`.
    pub server_login: (Vec<u8>, Vec<u8>),
    pub fast_failover: bool,
    pub safe_restart: bool,
    /// Empty when anyone may answer at an address.
    pub deployment_id: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub host: Host,
    pub resolve_hostnames: bool,
    pub announce_hostnames: bool,
    pub announce_ip: String,
    pub announce_port: u16,
    pub user: Vec<u8>,
    pub password: Vec<u8>,
    pub deny_scripts_reconfig: bool,
    pub periods: Periods,
    pub crash_points: CrashPoints,
}

/// SENTINEL SIMULATE-FAILURE.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CrashPoints {
    pub after_election: bool,
    pub after_promotion: bool,
}

impl Settings {
    /// The names that SENTINEL CONFIG takes, and the config file too.
    pub const NAMES: [&str; 6] =
        ["resolve-hostnames", "announce-hostnames", "announce-ip", "announce-port", "sentinel-user", "sentinel-pass"];

    pub fn new(host: Host) -> Self {
        Self {
            host,
            resolve_hostnames: false,
            announce_hostnames: false,
            announce_ip: String::new(),
            announce_port: 0,
            user: Vec::new(),
            password: Vec::new(),
            deny_scripts_reconfig: true,
            periods: Periods::default(),
            crash_points: CrashPoints::default(),
        }
    }

    pub fn get(&self, name: &str) -> Option<Vec<u8>> {
        let yes_no = |value| if value { "yes" } else { "no" }.into();
        Some(match name {
            "resolve-hostnames" => yes_no(self.resolve_hostnames),
            "announce-hostnames" => yes_no(self.announce_hostnames),
            "announce-ip" => self.announce_ip.clone().into(),
            "announce-port" => self.announce_port.to_string().into(),
            "sentinel-user" => self.user.clone(),
            "sentinel-pass" => self.password.clone(),
            "deny-scripts-reconfig" => yes_no(self.deny_scripts_reconfig),
            _ => return None,
        })
    }

    /// `None` if the name or the value is wrong.
    pub fn set(&mut self, name: &str, value: &[u8]) -> Option<()> {
        let yes_no =
            || ["no", "yes"].iter().position(|word| value.eq_ignore_ascii_case(word.as_bytes())).map(|at| at == 1);
        match name {
            "resolve-hostnames" => self.resolve_hostnames = yes_no()?,
            "announce-hostnames" => self.announce_hostnames = yes_no()?,
            "announce-ip" => self.announce_ip = Some(text(value)).filter(|ip| ip.is_empty() || is_valid_host(ip))?,
            "announce-port" => self.announce_port = number(value)?,
            "sentinel-user" => self.user = value.to_vec(),
            "sentinel-pass" => self.password = value.to_vec(),
            "deny-scripts-reconfig" => self.deny_scripts_reconfig = yes_no()?,
            _ => return None,
        }
        Some(())
    }

    /// Whether this sentinel could reach the address.
    pub(crate) fn accepts(&self, address: &Address) -> bool {
        self.resolve_hostnames || !address.is_named()
    }

    /// What this sentinel announces on a link that leaves from `ip`.
    pub(crate) fn own_address(&self, ip: IpAddr) -> Address {
        Address {
            host: if self.announce_ip.is_empty() { ip.to_string() } else { self.announce_ip.clone() },
            port: if self.announce_port == 0 { self.host.port } else { self.announce_port },
            ip: Some(ip),
        }
    }

    pub(crate) fn shown(&self, address: &Address) -> String {
        address.shown(self.announce_hostnames)
    }

    pub(crate) fn is_private(&self) -> bool {
        !self.host.deployment_id.is_empty()
    }
}

/// Times are multiplied and added to the clock, so none may be longer than this: about a year.
pub(crate) const MAX_PERIOD_MS: Millis = 1 << 35;

macro_rules! periods {
    ($($name:literal => $field:ident = $default:literal,)*) => {
        /// The protocol's pace, which SENTINEL DEBUG changes.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub struct Periods { $(pub $field: Millis,)* }

        impl Default for Periods {
            fn default() -> Self {
                Self { $($field: $default,)* }
            }
        }

        impl Periods {
            pub fn list(&self) -> Vec<(&'static str, Millis)> {
                vec![$(($name, self.$field),)*]
            }

            /// Returns false if there is no such period.
            pub fn set(&mut self, name: &str, ms: Millis) -> bool {
                match name {
                    $($name => self.$field = ms.min(MAX_PERIOD_MS),)*
                    _ => return false,
                }
                true
            }
        }
    };
}

periods! {
    "info-period" => info_ms = 10_000,
    "ping-period" => ping_ms = 1000,
    "ask-period" => ask_ms = 1000,
    "publish-period" => publish_ms = 2000,
    "default-down-after" => default_down_after_ms = 30_000,
    "default-failover-timeout" => default_failover_timeout_ms = 180_000,
    "tilt-trigger" => tilt_trigger_ms = 2000,
    "tilt-period" => tilt_ms = 30_000,
    "slave-reconf-timeout" => repoint_timeout_ms = 10_000,
    "min-link-reconnect-period" => min_link_age_ms = 15_000,
    "election-timeout" => election_timeout_ms = 10_000,
    "script-max-runtime" => script_runtime_ms = 60_000,
    "script-retry-delay" => script_retry_ms = 30_000,
}

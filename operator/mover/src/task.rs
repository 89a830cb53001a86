//! What a mover is told.

use std::collections::BTreeMap;
use std::path::PathBuf;

use keyfleet_planner::model::Slots;
use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::trust::Identity;

/// A report must fit in a container's termination message, and in a condition.
const MAX_MESSAGE_BYTES: usize = 700;
/// The keys of the user's Secret that a store might quote in an error.
const SECRET_KEYS: [&str; 3] = ["AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_ACCESS_KEY_ID"];

/// It holds no secret.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Task {
    pub is_cluster: bool,
    pub shards: Vec<Shard>,
    pub work: Work,
}

/// Addresses are `HOST:PORT`.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Shard {
    pub slots: String,
    pub primary: String,
    pub replicas: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Work {
    /// Into the folder `name` below `url`. Names must sort by age.
    Backup {
        url: String,
        name: String,
        retention: Option<Retention>,
    },
    Restore {
        url: String,
    },
    Import {
        host: String,
        port: u16,
        tls: bool,
    },
}

/// Of the backups that were taken with this `series`, the newest `keep` stay.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Retention {
    pub series: String,
    pub keep: u32,
}

/// All that a mover may use. It reads no environment variable and no other file. Deliberately not `Debug`.
#[derive(Clone, Default)]
pub struct Access {
    /// The login at our own nodes. An empty password stands for none.
    pub user: String,
    pub password: Vec<u8>,
    pub tls: Option<Identity>,
    /// The user's Secret for the bucket or the source.
    pub keys: BTreeMap<String, Vec<u8>>,
    /// Where the path of a file URL starts.
    pub file_root: Option<PathBuf>,
}

impl Access {
    /// A key's value, without the line ending that editors add.
    pub(crate) fn bytes(&self, key: &str) -> Option<&[u8]> {
        let mut value = &self.keys.get(key)?[..];
        while let [rest @ .., b'\r' | b'\n'] = value {
            value = rest;
        }
        Some(value).filter(|value| !value.is_empty())
    }

    pub(crate) fn text(&self, key: &str) -> Option<String> {
        self.bytes(key).map(|value| String::from_utf8_lossy(value).into_owned())
    }

    pub(crate) fn required(&self, key: &'static str) -> Result<String, Error> {
        self.text(key).ok_or(Error::MissingKey(key))
    }

    pub(crate) fn without_secrets(&self, message: &str) -> String {
        let secrets = SECRET_KEYS.iter().filter_map(|key| self.text(key));
        let message = secrets.fold(message.to_owned(), |message, secret| message.replace(&secret, "(secret)"));
        let mut message = message.replace(char::is_control, " ");
        message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
        message
    }
}

pub(crate) fn parse_slots(text: &str) -> Slots {
    Slots::parse(text.split(',')).unwrap_or_default()
}

//! Why work ends early. Each message is for the person who reads the status.

use std::io;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("the Secret has no key {0}")]
    MissingKey(&'static str),
    #[error("{0}")]
    BadInput(String),
    #[error("cannot use {url}: {cause}")]
    Storage { url: String, cause: String },
    #[error("{file} is damaged: {cause}")]
    Damaged { file: String, cause: String },
    #[error("{0} has keys in database {1}, and a cluster has only database 0; move them, or use a RedisSentinel")]
    SecondDatabase(String, u64),
    #[error("the data does not fit in {0}; raise the memory limit or maxmemory, or use more shards")]
    Full(String),
    #[error("the link to {server} failed: {cause}")]
    Link { server: String, is_ours: bool, cause: io::Error },
    #[error("{server} refused {command}: {reply}")]
    Refused { server: String, command: String, reply: String },
    #[error("{0}")]
    Changed(String),
    #[error("it was stopped")]
    Stopped,
    #[error("the mover has a defect; see its log")]
    Defect,
}

impl Error {
    /// Whether trying again could help, with nothing mended.
    pub fn is_passing(&self) -> bool {
        const CODES: [&str; 8] =
            ["MOVED", "ASK", "READONLY", "CLUSTERDOWN", "LOADING", "NOREPLICAS", "NOMASTERLINK", "UNBLOCKED"];
        match self {
            Self::Link { is_ours, .. } => *is_ours,
            Self::Refused { reply, .. } => reply.split(' ').next().is_some_and(|code| CODES.contains(&code)),
            Self::Changed(_) | Self::Stopped => true,
            _ => false,
        }
    }
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

//! The ways in which what runs can differ from the spec. No message may hold a figure that changes
//! by itself, such as an offset, or status would be written on every pass.

/// Why a resource is not ready, most pressing first. The names appear in status.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    InvalidSpec,
    SecretUnusable,
    NameTaken,
    Refused,
    PodFailing,
    InsufficientMemory,
    MoveFailing,
    UnexpectedData,
    BootstrapFailed,
    Forming,
    NoPrimary,
    Restoring,
    Importing,
    Resharding,
    Rolling,
    Scaling,
    WaitingForPod,
    Syncing,
    Reconfiguring,
    Spreading,
    Settling,
}

impl Reason {
    /// Whether a person must act.
    pub fn stalls(self) -> bool {
        self < Self::Forming
    }

    pub fn because(self, message: impl ToString) -> Finding {
        Finding { reason: self, message: message.to_string() }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Finding {
    pub reason: Reason,
    pub message: String,
}

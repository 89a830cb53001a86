//! The things that the operator can do to a member. None of them flushes or resets a node.

use std::fmt;
use std::net::SocketAddr;

use crate::model::{KnownAs, Place, Slots};

#[derive(Clone, Debug, PartialEq)]
pub struct Action {
    pub at: Place,
    pub step: Step,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    SetPassword,
    /// Give these directives the values that the spec has for them.
    Configure(Vec<String>),
    Meet(SocketAddr),
    Forget {
        id: String,
    },
    Claim(Slots, Claim),
    Replicate {
        id: String,
        name: String,
    },
    Promote(Promotion),
    /// Start an atomic move of slots to the node `id`.
    Move {
        slots: Slots,
        id: String,
        name: String,
    },
    /// Function libraries belong to no slot, so a new shard gets them apart from its keys.
    CopyFunctions {
        from: Place,
    },
    /// Replicate the primary of a RedisSentinel. It is given by address, so that DNS plays no part.
    Follow {
        address: SocketAddr,
        name: String,
    },
    /// The primary of a RedisSentinel pauses writes until this replica has them all, and changes places with it.
    HandOver {
        to: KnownAs,
        name: String,
    },
    /// Give a sentinel these options.
    Tune(Vec<(&'static str, u32)>),
    /// Tell a sentinel of a server.
    Introduce(KnownAs),
    /// Have a sentinel forget a replica or another sentinel.
    Dismiss(KnownAs),
    /// Stop the member, so that the platform starts it again from the current spec.
    Replace,
    /// Delete the volume of a place that has been given up.
    DiscardVolume,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Claim {
    /// A new shard's first slots. Distinct epochs spare the nodes from settling a tie.
    Founding { epoch: u64 },
    /// Slots that nobody owns.
    Gap,
    /// Slots whose every copy is gone. A new epoch overrules nodes that remember the old owner.
    Lost,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Promotion {
    /// The primary is well: it pauses writes until the replica has them all.
    Handover,
    /// The primary is gone: ask for a vote without waiting for the node timeout.
    Vote,
    /// The primary is gone, and too few others remain to vote.
    Takeover,
    /// As `Takeover`, by a replica that never received the shard's data.
    TakeoverEmpty,
    /// The primary is gone, and had no slots yet.
    TakeoverVacant,
}

impl Step {
    /// The reason of the event that records this step, or none if it is routine.
    pub fn reason(&self) -> Option<&'static str> {
        Some(match self {
            Self::Meet(_) | Self::Forget { .. } | Self::Move { .. } | Self::CopyFunctions { .. } => return None,
            Self::Introduce(_) | Self::Dismiss(_) => return None,
            _ if self.loses_data() => "DataLost",
            Self::SetPassword => "AccessChanged",
            Self::Configure(_) | Self::Tune(_) => "Reconfigured",
            Self::Claim(..) => "SlotsAssigned",
            Self::Replicate { .. } | Self::Follow { .. } => "ReplicaAttached",
            Self::Promote(Promotion::Handover) | Self::HandOver { .. } => "HandedOver",
            Self::Promote(_) => "Promoted",
            Self::Replace => "Replaced",
            Self::DiscardVolume => "VolumeDeleted",
        })
    }

    pub fn loses_data(&self) -> bool {
        matches!(self, Self::Claim(_, Claim::Lost) | Self::Promote(Promotion::TakeoverEmpty))
    }
}

/// Reads as a sentence after the member's name.
impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SetPassword => write!(f, "takes the current passwords, users and addresses"),
            Self::Configure(names) => write!(f, "takes the new {}", names.join(", ")),
            Self::Meet(address) => write!(f, "meets {address}"),
            Self::Forget { id } => write!(f, "forgets {id}"),
            Self::Claim(slots, Claim::Lost) => {
                write!(f, "serves slots {slots} anew: every copy of their keys was lost")
            }
            Self::Claim(slots, _) => write!(f, "takes slots {slots}"),
            Self::Replicate { name, .. } | Self::Follow { name, .. } => write!(f, "replicates {name}"),
            Self::HandOver { name, .. } => write!(f, "hands over to {name}"),
            Self::Tune(options) => {
                let options: Vec<_> = options.iter().map(|(name, value)| format!("{name} {value}")).collect();
                write!(f, "takes {}", options.join(", "))
            }
            Self::Introduce(address) => write!(f, "learns of {address}"),
            Self::Dismiss(address) => write!(f, "forgets {address}"),
            Self::Promote(Promotion::Handover) => write!(f, "becomes primary by a handover"),
            Self::Promote(Promotion::Vote) => write!(f, "replaces its lost primary by a vote"),
            Self::Promote(Promotion::Takeover) => write!(f, "replaces its lost primary without a vote"),
            Self::Promote(Promotion::TakeoverEmpty) => {
                write!(f, "replaces its lost primary with no keys: every copy of them was lost")
            }
            Self::Promote(Promotion::TakeoverVacant) => write!(f, "becomes the primary of its new shard"),
            Self::Move { slots, name, .. } => write!(f, "moves slots {slots} to {name}"),
            Self::CopyFunctions { from } => write!(f, "copies the function libraries of shard {}", from.group),
            Self::Replace => write!(f, "restarts with the new spec"),
            Self::DiscardVolume => write!(f, "is no longer needed, and its volume is deleted"),
        }
    }
}

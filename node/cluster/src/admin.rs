//! The CLUSTER subcommands that change something, and Redis's words for refusing them.

use std::net::IpAddr;

use tracing::info;

use crate::handover::Handover;
use crate::node::{Node, Role};
use crate::slot_move::MoveStep;
use crate::topology::Changes;
use crate::{Millis, NodeId, Settings, Slot, SlotSet, Topology};

#[derive(Clone, Debug)]
pub enum Command {
    Meet {
        ip: IpAddr,
        port: u16,
        bus_port: u16,
    },
    Forget(NodeId),
    Replicate(NodeId),
    AddSlots(SlotSet),
    DeleteSlots(SlotSet),
    FlushSlots,
    SetSlot(Slot, SlotState),
    Move(MoveStep),
    SetConfigEpoch(u64),
    BumpEpoch,
    Failover(Failover),
    /// Refused if the primary is heard, since whoever found it gone may have looked before it came back.
    FailoverIfSilent(Failover),
    Reset {
        hard: bool,
    },
    SaveConfig,
}

#[derive(Clone, Copy, Debug)]
pub enum SlotState {
    Migrating(NodeId),
    Importing(NodeId),
    Stable,
    Owner { id: NodeId, keys_remain: bool },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failover {
    /// With the primary's help, losing nothing.
    Plain,
    /// Without the primary, but with a vote.
    Force,
    /// Without a vote.
    Takeover,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refused {
    #[error("Too many handshakes are in progress")]
    TooManyHandshakes,
    #[error("Unknown node {0}")]
    UnknownNode(NodeId),
    #[error("I don't know about node {0}")]
    UnknownPartner(NodeId),
    #[error("I tried hard but I can't forget myself...")]
    ForgetMyself,
    #[error("Can't forget my master!")]
    ForgetMyPrimary,
    #[error("Can't replicate myself")]
    ReplicateMyself,
    #[error("I can only replicate a master, not a replica.")]
    ReplicateReplica,
    #[error("To set a master the node must be empty and without assigned slots.")]
    ReplicateNotEmpty,
    #[error("Slot {0} is already busy")]
    SlotBusy(Slot),
    #[error("Slot {0} is already unassigned")]
    SlotUnassigned(Slot),
    #[error("Only a master can own slots")]
    SlotsOnReplica,
    #[error("The source may have taken the slots back")]
    ReleaseOutdated,
    #[error("DB must be empty to perform CLUSTER FLUSHSLOTS.")]
    FlushNotEmpty,
    #[error("Please use SETSLOT only with masters.")]
    SetSlotOnReplica,
    #[error("I'm not the owner of hash slot {0}")]
    NotOwner(Slot),
    #[error("I'm already the owner of hash slot {0}")]
    AlreadyOwner(Slot),
    #[error("Target node is not a master")]
    PartnerIsReplica,
    #[error("Can't assign hashslot {0} to a different node while I still hold keys for this hash slot.")]
    KeysRemain(Slot),
    #[error("The user can assign a config epoch only when the node does not know any other node.")]
    EpochNotAlone,
    #[error("Node config epoch is already non-zero")]
    EpochAlreadySet,
    #[error("You should send CLUSTER FAILOVER to a replica")]
    FailoverOnPrimary,
    #[error("I'm a replica but my master is unknown to me")]
    FailoverWithoutPrimary,
    #[error("Master is down or failed, please use CLUSTER FAILOVER FORCE")]
    FailoverPrimaryDown,
    #[error("The primary is not silent")]
    FailoverPrimaryHeard,
    #[error("CLUSTER RESET can't be called with master nodes containing keys")]
    ResetNotEmpty,
}

pub(crate) fn ensure(condition: bool, otherwise: Refused) -> Result<(), Refused> {
    if condition { Ok(()) } else { Err(otherwise) }
}

pub(crate) fn replicate(id: NodeId, has_keys: bool, topology: &mut Topology) -> Result<(), Refused> {
    let (primary, myself) = (topology.get(id).ok_or(Refused::UnknownNode(id))?, &topology.myself);
    ensure(id != myself.id, Refused::ReplicateMyself)?;
    ensure(primary.is_primary(), Refused::ReplicateReplica)?;
    let in_use = myself.is_primary() && (has_keys || !myself.slots.is_empty());
    ensure(!in_use, Refused::ReplicateNotEmpty)?;
    topology.follow(id);
    Ok(())
}

fn assigned(topology: &Topology) -> SlotSet {
    topology.voters().fold(SlotSet::default(), |all, node| all.union(&node.slots))
}

pub(crate) fn add_slots(slots: &SlotSet, topology: &mut Topology) -> Result<(), Refused> {
    if let Some(slot) = slots.intersection(&assigned(topology)).first() {
        return Err(Refused::SlotBusy(slot));
    }
    take_slots(slots, topology)
}

pub(crate) fn take_slots(slots: &SlotSet, topology: &mut Topology) -> Result<(), Refused> {
    ensure(topology.myself.is_primary(), Refused::SlotsOnReplica)?;
    topology.importing.retain(|slot, _| !slots.contains(*slot));
    topology.assign(slots, Some(topology.myself.id));
    Ok(())
}

pub(crate) fn delete_slots(slots: &SlotSet, topology: &mut Topology) -> Result<(), Refused> {
    if let Some(slot) = slots.difference(&assigned(topology)).first() {
        return Err(Refused::SlotUnassigned(slot));
    }
    topology.migrating.retain(|slot, _| !slots.contains(*slot));
    topology.assign(slots, None);
    Ok(())
}

pub(crate) fn set_slot(
    slot: Slot,
    state: SlotState,
    topology: &mut Topology,
    settings: &Settings,
) -> Result<(), Refused> {
    ensure(topology.myself.is_primary(), Refused::SetSlotOnReplica)?;
    let mine = topology.myself.slots.contains(slot);
    let check_partner = |id, unknown| ensure(topology.get(id).ok_or(unknown)?.is_primary(), Refused::PartnerIsReplica);
    match state {
        SlotState::Migrating(id) => {
            ensure(mine, Refused::NotOwner(slot))?;
            check_partner(id, Refused::UnknownPartner(id))?;
            topology.migrating.insert(slot, id);
        }
        SlotState::Importing(id) => {
            ensure(!mine, Refused::AlreadyOwner(slot))?;
            check_partner(id, Refused::UnknownPartner(id))?;
            topology.importing.insert(slot, id);
        }
        SlotState::Stable => {
            topology.migrating.remove(&slot);
            topology.importing.remove(&slot);
        }
        SlotState::Owner { id, keys_remain } => {
            check_partner(id, Refused::UnknownNode(id))?;
            let to_me = id == topology.myself.id;
            ensure(to_me || !mine || !keys_remain, Refused::KeysRemain(slot))?;
            if !keys_remain {
                topology.migrating.remove(&slot);
            }
            topology.assign(&SlotSet::single(slot), Some(id));
            if to_me && topology.importing.remove(&slot).is_some() {
                topology.outrank_everyone();
            }
            if mine && topology.myself.slots.is_empty() && settings.allow_replica_migration {
                info!("Gave away my last slot. Reconfiguring myself as a replica of {id}");
                topology.follow(id);
            }
        }
    }
    topology.changes |= Changes::VIEW;
    Ok(())
}

pub(crate) fn set_config_epoch(epoch: u64, topology: &mut Topology) -> Result<(), Refused> {
    ensure(topology.peers.is_empty(), Refused::EpochNotAlone)?;
    ensure(topology.myself.config_epoch == 0, Refused::EpochAlreadySet)?;
    topology.myself.config_epoch = epoch;
    topology.current_epoch = topology.current_epoch.max(epoch);
    topology.changes |= Changes::MYSELF;
    Ok(())
}

pub(crate) fn failover(
    now: Millis,
    how: Failover,
    primary_connected: bool,
    topology: &mut Topology,
) -> Result<Handover, Refused> {
    ensure(!topology.myself.is_primary(), Refused::FailoverOnPrimary)?;
    let primary = topology.my_primary().ok_or(Refused::FailoverWithoutPrimary)?;
    match how {
        Failover::Plain => {
            ensure(primary_connected && !primary.is_failed(), Refused::FailoverPrimaryDown)?;
            info!("Manual failover user request accepted.");
            Ok(Handover::request(now))
        }
        Failover::Force => {
            info!("Forced failover user request accepted.");
            Ok(Handover::force(now))
        }
        Failover::Takeover => {
            info!("Taking over the primary (user request).");
            topology.outrank_everyone();
            topology.promote_myself();
            Ok(Handover::Idle)
        }
    }
}

/// Leaves the cluster. A hard reset also takes a new id and starts the epochs again.
pub(crate) fn reset(hard: bool, topology: &mut Topology, rng: &mut fastrand::Rng) {
    let old = &topology.myself;
    let keeps_shard = !hard && old.is_primary();
    let mut fresh = Topology::alone(Node {
        id: if hard { NodeId::random(rng) } else { old.id },
        shard: if keeps_shard { old.shard } else { NodeId::random(rng) },
        config_epoch: if hard { 0 } else { old.config_epoch },
        role: Role::Primary,
        slots: SlotSet::default(),
        ..old.clone()
    });
    if !hard {
        (fresh.current_epoch, fresh.last_vote_epoch) = (topology.current_epoch, topology.last_vote_epoch);
    }
    info!("Cluster state was reset. I'm {}", fresh.myself.id);
    *topology = fresh;
}

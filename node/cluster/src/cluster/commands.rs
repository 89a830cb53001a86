//! What an administrator, or the server on its way down, asks of the protocol.

use super::Cluster;
use crate::admin::{self, Command, Refused, ensure};
use crate::handover::{self, Handover};
use crate::membership::Membership;
use crate::node::Address;
use crate::outbox::To;
use crate::topology::Changes;
use crate::wire::{Beat, Traits};
use crate::{Millis, slot_move};

impl Cluster {
    pub fn handle_command(&mut self, now: Millis, command: Command) -> Result<(), Refused> {
        let outcome = self.run(now, command);
        self.settle(now);
        outcome
    }

    /// Stops writes and asks the best replica to take over. Returns false if none can, and
    /// otherwise this node soon becomes a replica, unless the heir cannot win its election.
    pub fn hand_over(&mut self, now: Millis) -> bool {
        let leading = self.topology.myself.is_voter() && self.leadership.recovery.is_none();
        let Some(heir) = handover::best_heir(&self.topology).filter(|_| leading) else {
            return false;
        };
        self.leadership.handover = Handover::pause(now, heir, true, &mut self.outbox);
        self.settle(now);
        true
    }

    /// Whether [`Self::hand_over`] would find an heir if a replica finished its AOF.
    pub fn awaits_heir(&self) -> bool {
        let mut replicas = handover::willing_replicas(&self.topology);
        self.topology.myself.is_voter() && replicas.any(|node| node.has_trait(Traits::AOF_INCOMPLETE))
    }

    /// Asks this node's replicas for their offsets now, rather than at the next periodic ping.
    pub fn ping_replicas(&mut self, now: Millis) {
        for replica in self.topology.replicas_of(self.topology.myself.id) {
            self.outbox.beat(To::Node(replica.id), Beat::Ping);
        }
        self.settle(now);
    }

    fn run(&mut self, now: Millis, command: Command) -> Result<(), Refused> {
        let Self { topology, membership, settings, rng, .. } = self;
        let has_keys = self.leadership.freshness.holds_any_keys();
        match command {
            Command::Meet { ip, port, bus_port } => {
                let address = Address { ip: Some(ip.to_canonical()), port, tls_port: 0, bus_port };
                let started = membership.meet(now, address.swapped_if(settings.tls), rng);
                ensure(started, Refused::TooManyHandshakes)?;
                self.tend_links(now);
            }
            Command::Forget(id) => {
                ensure(id != topology.myself.id, Refused::ForgetMyself)?;
                ensure(Some(id) != topology.myself.primary(), Refused::ForgetMyPrimary)?;
                let known = topology.get(id).is_some() || membership.is_handshake(id);
                // Gossip may have got here first with the same request.
                ensure(known || membership.is_banned(id), Refused::UnknownNode(id))?;
                membership.forget(now, id, topology);
            }
            Command::Replicate(id) => admin::replicate(id, has_keys, topology)?,
            Command::AddSlots(slots) => admin::add_slots(&slots, topology)?,
            Command::DeleteSlots(slots) => admin::delete_slots(&slots, topology)?,
            Command::FlushSlots => {
                ensure(!has_keys, Refused::FlushNotEmpty)?;
                admin::delete_slots(&topology.myself.slots.clone(), topology)?;
            }
            Command::SetSlot(slot, state) => admin::set_slot(slot, state, topology, settings)?,
            Command::Move(step) => slot_move::take_step(step, topology, settings, &mut self.outbox)?,
            Command::SetConfigEpoch(epoch) => admin::set_config_epoch(epoch, topology)?,
            Command::BumpEpoch => _ = topology.outrank_everyone(),
            Command::Failover(how) => {
                let connected = topology.myself.primary().is_some_and(|id| self.links.reaching(id).is_some());
                self.leadership.handover = admin::failover(now, how, connected, topology)?;
                self.leadership.election = Default::default();
            }
            Command::FailoverIfSilent(how) => {
                let recently = now.saturating_sub(settings.node_timeout_ms);
                let is_heard = topology.myself.primary().is_some_and(|id| self.links.has_heard_since(id, recently));
                ensure(!is_heard, Refused::FailoverPrimaryHeard)?;
                return self.run(now, Command::Failover(how));
            }
            Command::Reset { hard } => {
                ensure(!has_keys || !topology.myself.is_primary(), Refused::ResetNotEmpty)?;
                admin::reset(hard, topology, rng);
                *membership = Membership::default();
                self.leadership.handover = Handover::Idle;
                self.links.close_where(&mut self.output, |_| true);
            }
            Command::SaveConfig => topology.changes |= Changes::VIEW,
        }
        Ok(())
    }
}

//! Events on a resource. Each is logged too.

use k8s_openapi::api::core::v1::ObjectReference;
use keyfleet_crds::Status;
use kube::Client;
use kube::runtime::events::{Event, EventType, Recorder};
use tracing::{info, warn};

pub(super) struct Events<'a> {
    pub client: &'a Client,
    pub about: ObjectReference,
}

impl Events<'_> {
    pub async fn publish(&self, is_warning: bool, reason: &str, note: String) {
        if is_warning {
            warn!("{note}")
        } else {
            info!("{note}")
        }
        let event = Event {
            type_: if is_warning { EventType::Warning } else { EventType::Normal },
            reason: reason.to_owned(),
            note: Some(note),
            action: "Reconcile".to_owned(),
            secondary: None,
        };
        // A shared recorder would fold events with one reason into the first, dropping their notes.
        let recorder = Recorder::new(self.client.clone(), "keyfleet.io/operator".into());
        if let Err(error) = recorder.publish(&event, &self.about).await {
            warn!("cannot record an event: {error}");
        }
    }

    pub async fn publish_changes(&self, old: &Status, new: &Status) {
        for (number, (old, new)) in old.shards.iter().zip(&new.shards).enumerate() {
            if let Some(primary) = new.primary.as_ref().filter(|_| old.primary != new.primary && !old.slots.is_empty())
            {
                self.publish(false, "PrimaryChanged", format!("{primary} leads shard {number}")).await;
            }
        }
        for kind in ["Ready", "Stalled"] {
            if let Some(condition) = new.condition(kind).filter(|_| new.is(kind) && !old.is(kind)) {
                self.publish(kind == "Stalled", kind, condition.message.clone()).await;
            }
        }
    }
}

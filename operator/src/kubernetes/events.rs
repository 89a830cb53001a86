//! Events on a resource.

use k8s_openapi::api::core::v1::ObjectReference;
use keyfleet_crds::Status;
use kube::Client;
use kube::runtime::events::{self, EventType, Recorder};
use tracing::warn;

use crate::pass::Event;

pub(super) struct Events<'a> {
    pub client: &'a Client,
    pub about: ObjectReference,
}

impl Events<'_> {
    /// Logs the event and records it.
    pub async fn publish(&self, event: Event) {
        event.log();
        self.record(event).await;
    }

    pub async fn record(&self, event: Event) {
        let event = events::Event {
            type_: if event.is_warning { EventType::Warning } else { EventType::Normal },
            reason: event.reason,
            note: Some(event.note),
            action: "Reconcile".to_owned(),
            secondary: None,
        };
        // A shared recorder would fold events with one reason into the first, dropping their notes.
        let recorder = Recorder::new(self.client.clone(), "keyfleet.io/operator".into());
        if let Err(error) = recorder.publish(&event, &self.about).await {
            warn!("cannot record an event: {error}");
        }
    }

    /// Tells when a resource becomes ready, or needs a person.
    pub async fn publish_conditions(&self, old: &Status, new: &Status) {
        for kind in ["Ready", "Stalled"] {
            if let Some(condition) = new.condition(kind).filter(|_| new.is(kind) && !old.is(kind)) {
                let note = condition.message.clone();
                self.publish(Event { is_warning: kind == "Stalled", reason: kind.to_owned(), note }).await;
            }
        }
    }
}

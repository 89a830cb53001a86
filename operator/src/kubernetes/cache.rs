//! Watches the objects that the operator made, so that a pass reads them from memory.

use std::fmt::Debug;
use std::hash::Hash;
use std::sync::Arc;

use futures::{Stream, StreamExt};
use k8s_openapi::api::core::v1::Pod;
use kube::api::{ApiResource, DynamicObject};
use kube::runtime::reflector::{ObjectRef, Store, store::Writer};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, Resource, ResourceExt};
use serde::de::DeserializeOwned;
use tokio::sync::mpsc;
use tracing::warn;

use super::Watched;
use super::objects::{Kind, labels};

const MAX_QUEUED_CHANGES: usize = 1024;

pub(super) struct Cache {
    pods: Store<Pod>,
    /// Untyped, so that fields newer than this build still take part in comparisons.
    others: Vec<(Kind, Store<DynamicObject>)>,
}

impl Cache {
    /// Returns once every kind has been listed, with a stream of the resources whose objects change.
    pub async fn start(client: &Client) -> (Self, impl Stream<Item = ObjectRef<Watched>> + use<>) {
        let (changed, mut changes) = mpsc::channel(MAX_QUEUED_CHANGES);
        let pods = mirror(Api::all(client.clone()), (), changed.clone()).await;
        let mut others = Vec::new();
        for kind in Kind::ALL {
            let resource: ApiResource = kind.resource();
            others.push((kind, mirror(Api::all_with(client.clone(), &resource), resource, changed.clone()).await));
        }
        (Self { pods, others }, futures::stream::poll_fn(move |task| changes.poll_recv(task)))
    }

    pub fn pod(&self, namespace: &str, name: &str) -> Option<Arc<Pod>> {
        self.pods.get(&ObjectRef::new(name).within(namespace))
    }

    pub fn get(&self, kind: Kind, namespace: &str, name: &str) -> Option<Arc<DynamicObject>> {
        let (_, store) = self.others.iter().find(|(each, _)| *each == kind)?;
        store.get(&ObjectRef::new_with(name, kind.resource()).within(namespace))
    }
}

async fn mirror<K>(api: Api<K>, kind: K::DynamicType, changed: mpsc::Sender<ObjectRef<Watched>>) -> Store<K>
where
    K: Resource + Clone + Debug + DeserializeOwned + Send + Sync + 'static,
    K::DynamicType: Clone + Eq + Hash + Send + Sync,
{
    let plural = K::plural(&kind).into_owned();
    let writer = Writer::new(kind);
    let store = writer.as_reader();
    let ours = watcher::Config::default().labels(&format!("{}={}", labels::MANAGED_BY, labels::MANAGER));
    let events = watcher(api, ours).default_backoff().modify(|object| object.meta_mut().managed_fields = None);
    let mut events = events.reflect(writer).boxed();
    tokio::spawn(async move {
        while let Some(event) = events.next().await {
            match event {
                Ok(watcher::Event::Apply(object) | watcher::Event::Delete(object)) => {
                    if let (Some(name), Some(namespace)) = (object.labels().get(labels::NAME), object.namespace()) {
                        // When the queue is full, the resource's next periodic pass sees the change.
                        let _ = changed.try_send(ObjectRef::new(name).within(&namespace));
                    }
                }
                Ok(_) => {}
                Err(error) => warn!("cannot watch {plural}: {error}"),
            }
        }
    });
    store.wait_until_ready().await.expect("a watch never ends");
    store
}

//! Watches the objects that the operator made, so that a pass reads them from memory.
//!
//! They are kept as JSON text, a tenth of the size of its parsed form, and in the order of their
//! resource, so that a pass costs the same however many resources there are.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use futures::StreamExt;
use kube::api::DynamicObject;
use kube::runtime::watcher::Event;
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, ResourceExt};
use serde::de::DeserializeOwned;
use tokio::sync::{mpsc, oneshot};
use tracing::warn;

use super::objects::{Kind, Owner, labels};
use super::scope::Scope;

/// A page of a list is parsed whole, and that sets the operator's peak memory after a restart.
const OBJECTS_PER_PAGE: u32 = 50;

/// Names a resource, one of whose objects has changed.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Change {
    pub namespace: String,
    pub resource: String,
}

/// The objects of one kind.
#[derive(Default)]
struct Shelf {
    by_resource: BTreeMap<Change, BTreeMap<String, Arc<str>>>,
    /// By namespace and name, since a label can be edited.
    resource_of: BTreeMap<(String, String), Change>,
}

impl Shelf {
    fn put(&mut self, mut object: DynamicObject) -> Option<Change> {
        self.remove(&object);
        object.metadata.managed_fields = None;
        let change = Change { namespace: object.namespace()?, resource: object.labels().get(labels::NAME)?.clone() };
        let text = serde_json::to_string(&object).ok()?;
        self.by_resource.entry(change.clone()).or_default().insert(object.name_any(), text.into());
        self.resource_of.insert((change.namespace.clone(), object.name_any()), change.clone());
        Some(change)
    }

    fn remove(&mut self, object: &DynamicObject) -> Option<Change> {
        let change = self.resource_of.remove(&(object.namespace()?, object.name_any()))?;
        let siblings = self.by_resource.get_mut(&change)?;
        siblings.remove(&object.name_any());
        if siblings.is_empty() {
            self.by_resource.remove(&change);
        }
        Some(change)
    }
}

pub(super) struct Cache {
    shelves: Vec<(Kind, Arc<Mutex<Shelf>>)>,
}

impl Cache {
    /// Returns once every kind has been listed. Each of `listeners` hears of every later change.
    pub async fn start(client: &Client, scope: &Scope, listeners: Vec<mpsc::Sender<Change>>) -> Self {
        let mut shelves = Vec::new();
        for kind in Kind::ALL {
            let (shelf, (listed, is_listed)) = (Arc::<Mutex<Shelf>>::default(), oneshot::channel());
            tokio::spawn(mirror(scope.api(client, &kind.resource()), kind, shelf.clone(), listed, listeners.clone()));
            is_listed.await.expect("a watch never ends");
            shelves.push((kind, shelf));
        }
        Self { shelves }
    }

    /// The objects of a kind that carry the resource's name as a label.
    pub fn list<T: DeserializeOwned>(&self, kind: Kind, owner: &Owner) -> serde_json::Result<Vec<T>> {
        let key = Change { namespace: owner.namespace.clone(), resource: owner.name.clone() };
        let shelf = self.shelves.iter().find(|(each, _)| *each == kind).map(|(_, shelf)| lock(shelf));
        let texts = shelf.iter().filter_map(|shelf| shelf.by_resource.get(&key)).flat_map(BTreeMap::values);
        texts.map(|text| serde_json::from_str(text)).collect()
    }
}

fn lock(shelf: &Mutex<Shelf>) -> MutexGuard<'_, Shelf> {
    shelf.lock().expect("nothing panics while it holds a shelf")
}

async fn mirror(
    api: Api<DynamicObject>,
    kind: Kind,
    shelf: Arc<Mutex<Shelf>>,
    listed: oneshot::Sender<()>,
    listeners: Vec<mpsc::Sender<Change>>,
) {
    let ours = watcher::Config::default().labels(&format!("{}={}", labels::MANAGED_BY, labels::MANAGER));
    let mut events = watcher(api, ours.page_size(OBJECTS_PER_PAGE)).default_backoff().boxed();
    let (mut listed, mut relisted) = (Some(listed), Shelf::default());
    while let Some(event) = events.next().await {
        let mut change = None;
        match event {
            Ok(Event::Init) => relisted = Shelf::default(),
            Ok(Event::InitApply(object)) => _ = relisted.put(object),
            Ok(Event::InitDone) => {
                *lock(&shelf) = std::mem::take(&mut relisted);
                listed.take().map(|listed| listed.send(()));
            }
            Ok(Event::Apply(object)) => change = lock(&shelf).put(object),
            Ok(Event::Delete(object)) => change = lock(&shelf).remove(&object),
            Err(error) => warn!("cannot watch {}: {error}", kind.resource().plural),
        }
        if let Some(change) = change {
            // When a queue is full, the resource's next periodic pass sees the change.
            listeners.iter().for_each(|listener| _ = listener.try_send(change.clone()));
        }
    }
}

//! Learns which nodes have each write by looking for its marker in what they read. So the checker need not believe
//! any offset that a node reports. It knows three things of the protocols: clients and peers use the same port,
//! `+FULLRESYNC` makes a replica drop its data, and `REPLCONF ACK` shows that a replica has loaded its snapshot.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use keyfleet_platform::Descriptor;
use memchr::memmem;

use super::writes::{MARKER_BYTES, Receipt};
use super::{History, WriteId, markers_in};
use crate::world::{Traffic, Wiretap};

const DATA_PORT: u16 = 6379;
const FULL_SYNC: &[u8] = b"+FULLRESYNC";
const ACK: &[u8] = b"REPLCONF\r\n$3\r\nACK\r\n";
/// What is kept of a read, since a word that is looked for may be split over two.
const TAIL_BYTES: usize = FULL_SYNC.len() - 1;
const _: () = assert!(MARKER_BYTES <= FULL_SYNC.len());

pub struct CopyTracker {
    history: Rc<RefCell<History>>,
    streams: BTreeMap<Descriptor, Stream>,
}

/// What a node reads from one connection.
#[derive(Default)]
struct Stream {
    tail: Vec<u8>,
    /// During a full sync, the writes that count only once the snapshot is loaded.
    unloaded: Option<Vec<WriteId>>,
}

impl CopyTracker {
    pub fn new(history: Rc<RefCell<History>>) -> Self {
        Self { history, streams: BTreeMap::new() }
    }
}

impl Wiretap for CopyTracker {
    fn sent(&mut self, traffic: Traffic) {
        if traffic.server_port != DATA_PORT
            || !traffic.is_from_client_side
            || memmem::find(traffic.bytes, ACK).is_none()
        {
            return;
        }
        let mut history = self.history.borrow_mut();
        let Some(life) = history.lives.get_mut(&traffic.process) else { return };
        life.followed_at.push(traffic.time);
        let receipt = Receipt { place: life.place, time: traffic.time };
        let loaded = self.streams.get_mut(&traffic.socket).and_then(|stream| stream.unloaded.take());
        for id in loaded.unwrap_or_default() {
            history.write_mut(id).receipts.push(receipt);
        }
    }

    fn received(&mut self, traffic: Traffic) {
        if traffic.server_port != DATA_PORT {
            return;
        }
        let mut history = self.history.borrow_mut();
        let Some(place) = history.lives.get(&traffic.process).map(|life| life.place) else { return };
        let is_from_node = history.lives.contains_key(&traffic.peer);
        let stream = self.streams.entry(traffic.socket).or_default();
        // A marker that ended within the tail has been counted.
        let counted = stream.tail.len().saturating_sub(MARKER_BYTES - 1);
        stream.tail.extend_from_slice(traffic.bytes);
        if is_from_node && traffic.is_from_client_side && memmem::find(&stream.tail, FULL_SYNC).is_some() {
            history.full_syncs.push((place, traffic.time));
            history.tally.add("full syncs", 1);
            stream.unloaded = Some(Vec::new());
        }
        for id in markers_in(&stream.tail[counted..]) {
            let write = history.write_mut(id);
            match &mut stream.unloaded {
                Some(unloaded) => unloaded.push(id),
                None => write.receipts.push(Receipt { place, time: traffic.time }),
            }
            if !is_from_node {
                write.taken_by = Some(traffic.process);
            }
        }
        stream.tail = stream.tail[stream.tail.len().saturating_sub(TAIL_BYTES)..].to_vec();
    }
}

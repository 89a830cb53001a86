//! Bloom filters and HyperLogLogs. Their items are the numbers from 0, so the model needs only a count.

use std::rc::Rc;

use fastrand::Rng;
use keyfleet_resp::Frame;
use keyfleet_store::types::hyperloglog::{self, Registers};
use keyfleet_testkit::Reply;

use super::{ELEMENT_BYTES, Value, in_batches, same, same_items};
use crate::wire::items;

/// So low that a missing item is hardly ever found.
const ERROR_RATE: &str = "0.000000000001";
const FILTER_BYTES_PER_ITEM: usize = 8;
/// A larger filter is mostly empty, which makes it as large as other values at less cost.
const MAX_FIRST_ITEMS: usize = 1500;
const DENSE_HYPERLOGLOG_BYTES: usize = 12 << 10;

fn item_batches(start: &str, count: usize) -> Vec<String> {
    in_batches(start, (0..count).map(|item| item.to_string()))
}

#[derive(Clone)]
pub struct Bloom {
    capacity: usize,
    items: usize,
}

impl Bloom {
    /// A small one is full, so that it grows more layers.
    pub fn new(elements: usize) -> Self {
        let is_small = elements < 100;
        let capacity = if is_small { elements } else { elements * ELEMENT_BYTES / FILTER_BYTES_PER_ITEM };
        Self { capacity, items: elements.min(MAX_FIRST_ITEMS) }
    }
}

impl Value for Bloom {
    fn build(&self, key: &str) -> Vec<String> {
        let mut commands = vec![format!("BF.RESERVE {key} {ERROR_RATE} {}", self.capacity)];
        commands.extend(item_batches(&format!("BF.MADD {key}"), self.items));
        commands
    }

    fn change(&self, key: &str, _: &mut Rng) -> (String, Rc<dyn Value>) {
        (format!("BF.ADD {key} {}", self.items), Rc::new(Self { items: self.items + 1, ..*self }))
    }

    fn read(&self, key: &str) -> Vec<String> {
        let mut commands = vec![format!("BF.CARD {key}")];
        commands.extend(item_batches(&format!("BF.MEXISTS {key}"), self.items));
        commands
    }

    fn compare(&self, replies: &[Reply]) -> Result<(), String> {
        // An item that was taken for one of the others is not counted.
        let count = replies[0].text().parse().unwrap_or(usize::MAX);
        if count > self.items || count < self.items / 2 {
            return Err(format!("it counts {:?} of {} items", replies[0], self.items));
        }
        let found = |reply: &Reply| items(&reply.frame()).iter().filter(|it| **it == Frame::Integer(1)).count();
        same("the count of items found", replies[1..].iter().map(found).sum(), self.items)
    }

    fn bytes(&self) -> usize {
        self.capacity.max(self.items) * FILTER_BYTES_PER_ITEM
    }
}

pub struct HyperLogLog {
    items: usize,
}

impl HyperLogLog {
    /// A large one is past the sparse encoding.
    pub fn new(elements: usize) -> Self {
        Self { items: (elements * 3).min(2500) }
    }
}

impl Value for HyperLogLog {
    fn build(&self, key: &str) -> Vec<String> {
        item_batches(&format!("PFADD {key}"), self.items)
    }

    fn change(&self, key: &str, _: &mut Rng) -> (String, Rc<dyn Value>) {
        (format!("PFADD {key} {}", self.items), Rc::new(Self { items: self.items + 1 }))
    }

    fn read(&self, key: &str) -> Vec<String> {
        vec![format!("GET {key}")]
    }

    fn compare(&self, replies: &[Reply]) -> Result<(), String> {
        let Frame::Bulk(bytes) = replies[0].frame() else { return Err(format!("GET gives {:?}", replies[0])) };
        let mut got: Registers = [0; _];
        let decoded = hyperloglog::HyperLogLog::open(bytes).and_then(|sketch| sketch.merge_into(&mut got));
        decoded.map_err(|fault| format!("it is no HyperLogLog: {fault:?}"))?;
        let mut wanted: Registers = [0; _];
        for item in 0..self.items {
            let (index, value) = hyperloglog::observe(item.to_string().as_bytes());
            wanted[index] = wanted[index].max(value);
        }
        same_items("registers", &got, &wanted)
    }

    fn bytes(&self) -> usize {
        (self.items * 6).min(DENSE_HYPERLOGLOG_BYTES)
    }
}

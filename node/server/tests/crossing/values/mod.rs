//! The model of each type. To add one, implement [`Value`] and give it a [`Kind`].
//!
//! A value is copied for every change, so that the model has both sides of a write whose fate is unknown. Elements are
//! therefore kept as small numbers in vectors, and their text is derived from those.

mod list;
mod members;
mod sketches;
mod stream;
mod strings;

use std::fmt::Debug;
use std::rc::Rc;

use fastrand::Rng;
use keyfleet_testkit::Reply;

pub use strings::{Counter, Text};

/// Roughly what an element takes in a node.
pub const ELEMENT_BYTES: usize = 150;
const PADDING: &str = "-abcdefghijklmnopqrstuvwxyz-ABCDEFGHIJKLMNOPQRSTUVWXYZ-abcdefghijklmnopqrstuvwxyz\
    -ABCDEFGHIJKLMNOPQRSTUVWXYZ-abcdefghijklmnop";
const NUMBER_DIGITS: usize = 7;
const ELEMENTS_PER_COMMAND: usize = 500;

pub trait Value {
    /// The commands that make it, where there is no such key.
    fn build(&self, key: &str) -> Vec<String>;
    /// A random command that never empties it, and the value after that command.
    fn change(&self, key: &str, rng: &mut Rng) -> (String, Rc<dyn Value>);
    /// The commands whose replies show all of it.
    fn read(&self, key: &str) -> Vec<String>;
    /// Says how the replies to [`Self::read`] differ from it.
    fn compare(&self, replies: &[Reply]) -> Result<(), String>;
    /// Roughly what it takes in a node.
    fn bytes(&self) -> usize;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Text,
    Counter,
    List,
    Set,
    SortedSet,
    Hash,
    ExpiringHash,
    Stream,
    Bloom,
    HyperLogLog,
}

impl Kind {
    pub const ALL: [Self; 10] = [
        Self::Text,
        Self::Counter,
        Self::List,
        Self::Set,
        Self::SortedSet,
        Self::Hash,
        Self::ExpiringHash,
        Self::Stream,
        Self::Bloom,
        Self::HyperLogLog,
    ];

    pub fn make(self, elements: usize, rng: &mut Rng) -> Rc<dyn Value> {
        match self {
            Self::Text => Rc::new(Text::new(elements * ELEMENT_BYTES, rng)),
            Self::Counter => Rc::new(Counter(rng.i64(0..1000))),
            Self::List => Rc::new(list::List::new(elements)),
            Self::Set | Self::SortedSet | Self::Hash | Self::ExpiringHash => {
                Rc::new(members::Members::new(self, elements))
            }
            Self::Stream => Rc::new(stream::Stream::new(elements)),
            Self::Bloom => Rc::new(sketches::Bloom::new(elements)),
            Self::HyperLogLog => Rc::new(sketches::HyperLogLog::new(elements)),
        }
    }
}

fn element(number: usize) -> String {
    format!("{number:0NUMBER_DIGITS$}{PADDING}")
}

fn number_of(element: &str) -> Option<usize> {
    let (digits, padding) = element.split_at_checked(NUMBER_DIGITS)?;
    digits.parse().ok().filter(|_| padding == PADDING)
}

/// Commands that start alike and have all the parts between them.
fn in_batches(start: &str, parts: impl Iterator<Item = String>) -> Vec<String> {
    let parts: Vec<_> = parts.collect();
    parts.chunks(ELEMENTS_PER_COMMAND).map(|batch| format!("{start} {}", batch.join(" "))).collect()
}

fn same<T: PartialEq + Debug>(what: &str, got: T, wanted: T) -> Result<(), String> {
    if got == wanted { Ok(()) } else { Err(format!("{what} is {got:?}, and should be {wanted:?}")) }
}

fn same_items<T: PartialEq + Debug>(what: &str, got: &[T], wanted: &[T]) -> Result<(), String> {
    if got == wanted {
        return Ok(());
    }
    let at = got.iter().zip(wanted).take_while(|(got, wanted)| got == wanted).count();
    let counts = format!("it has {} {what}, and should have {}", got.len(), wanted.len());
    Err(format!("{counts}; number {at} is {:?}, and should be {:?}", got.get(at), wanted.get(at)))
}

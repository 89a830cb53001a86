//! The keys that writers share. Each write adds an element with its own marker, so each can be looked for later.

use std::fmt;

use keyfleet_client::{Command, SLOT_COUNT, Slot, key_slot};

/// One for each equal band of slots, so that every shard has some.
const TAG_COUNT: usize = 6;

/// A hash tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tag(u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub tag: Tag,
    value_type: ValueType,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum ValueType {
    String,
    List,
    Stream,
    Set,
    Hash,
    SortedSet,
}

pub struct Keys {
    pub tags: Vec<Tag>,
    /// Two or three for each tag.
    pub all: Vec<Key>,
}

impl Keys {
    pub fn choose(rng: &mut fastrand::Rng) -> Self {
        use ValueType::{Hash, List, Set, SortedSet, Stream, String};
        let mut keys = Self { tags: Vec::new(), all: Vec::new() };
        for band in 0..TAG_COUNT {
            let is_in_band = |tag: &Tag| usize::from(tag.slot()) * TAG_COUNT / usize::from(SLOT_COUNT) == band;
            let tag = std::iter::repeat_with(|| Tag(rng.u32(..100_000))).find(is_in_band).expect("it tries for ever");
            let mut types = [String, List, Stream, Set, Hash, SortedSet];
            rng.shuffle(&mut types);
            keys.all.extend(types[..rng.usize(2..=3)].iter().map(|&value_type| Key { tag, value_type }));
            keys.tags.push(tag);
        }
        keys
    }

    pub fn of(&self, tag: Tag) -> Vec<Key> {
        self.all.iter().copied().filter(|key| key.tag == tag).collect()
    }
}

impl Tag {
    pub fn slot(self) -> Slot {
        key_slot(self.to_string().as_bytes())
    }
}

impl fmt::Display for Tag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{{{}}}", self.0)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{:?}", self.tag, self.value_type)
    }
}

impl Key {
    /// Whether it is read back in the order of the writes.
    pub fn keeps_order(self) -> bool {
        matches!(self.value_type, ValueType::String | ValueType::List | ValueType::Stream)
    }

    pub fn add(self, element: &str) -> Command {
        let command = |name| Command::new(name).arg(self.to_string());
        match self.value_type {
            ValueType::String => command("APPEND").arg(element),
            ValueType::List => command("RPUSH").arg(element),
            ValueType::Stream => command("XADD").args(["*", "field", element]),
            ValueType::Set => command("SADD").arg(element),
            ValueType::Hash => command("HSET").args([element, "value"]),
            ValueType::SortedSet => command("ZADD").args(["1", element]),
        }
    }

    pub fn read(self) -> Command {
        let command = |name| Command::new(name).arg(self.to_string());
        match self.value_type {
            ValueType::String => command("GET"),
            ValueType::List => command("LRANGE").args(["0", "-1"]),
            ValueType::Stream => command("XRANGE").args(["-", "+"]),
            ValueType::Set => command("SMEMBERS"),
            ValueType::Hash => command("HKEYS"),
            ValueType::SortedSet => command("ZRANGE").args(["0", "-1"]),
        }
    }
}

//! The families of commands, and the categories by which ACL rules name them.

use crate::Spec;

bitflags::bitflags! {
    /// ACL categories, in the order in which Redis lists them. [`CategoryNames`] gives out the higher bits.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
    }
}

/// A family of commands: its name in COMMAND DOCS, and the category that all its members have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Group {
    pub name: &'static str,
    pub categories: Categories,
    /// The name of a category that the group adds to Redis's own.
    pub(crate) own_category: Option<&'static str>,
}

impl Group {
    pub const GENERIC: Self = Self::new("generic", Categories::KEYSPACE);
    pub const STRING: Self = Self::new("string", Categories::STRING);
    pub const BITMAP: Self = Self::new("bitmap", Categories::BITMAP);
    pub const LIST: Self = Self::new("list", Categories::LIST);
    pub const HASH: Self = Self::new("hash", Categories::HASH);
    pub const SET: Self = Self::new("set", Categories::SET);
    pub const SORTED_SET: Self = Self::new("sorted-set", Categories::SORTEDSET);
    pub const GEO: Self = Self::new("geo", Categories::GEO);
    pub const HYPERLOGLOG: Self = Self::new("hyperloglog", Categories::HYPERLOGLOG);
    pub const STREAM: Self = Self::new("stream", Categories::STREAM);
    pub const PUBSUB: Self = Self::new("pubsub", Categories::empty());
    pub const CONNECTION: Self = Self::new("connection", Categories::CONNECTION);
    pub const TRANSACTIONS: Self = Self::new("transactions", Categories::TRANSACTION);
    pub const SCRIPTING: Self = Self::new("scripting", Categories::SCRIPTING);
    pub const SERVER: Self = Self::new("server", Categories::empty());
    pub const CLUSTER: Self = Self::new("cluster", Categories::empty());

    pub const fn new(name: &'static str, categories: Categories) -> Self {
        Self { name, categories, own_category: None }
    }

    /// The group of a type from another crate. `category` is in lower case.
    pub const fn with_own_category(name: &'static str, category: &'static str) -> Self {
        Self { name, categories: Categories::empty(), own_category: Some(category) }
    }

    /// Puts the rows, and their subcommands, in this group.
    pub fn of<H>(self, specs: impl IntoIterator<Item = Spec<H>>) -> Vec<Spec<H>> {
        let join = |spec: Spec<H>| Spec { group: self, subcommands: self.of(spec.subcommands), ..spec };
        specs.into_iter().map(join).collect()
    }
}

/// The name of each bit of [`Categories`]: Redis's own, and then those that groups have added.
#[derive(Clone)]
pub struct CategoryNames(Vec<String>);

impl CategoryNames {
    const MAX_CATEGORIES: usize = u32::BITS as usize;

    /// Takes the added ones from the groups of these rows.
    pub fn of<H>(specs: &[Spec<H>]) -> Self {
        let mut names: Vec<_> = Categories::all().iter_names().map(|(name, _)| name.to_ascii_lowercase()).collect();
        for added in specs.iter().filter_map(|spec| spec.group.own_category) {
            if !names.iter().any(|name| name == added) {
                names.push(added.to_owned());
            }
        }
        assert!(names.len() <= Self::MAX_CATEGORIES, "every category has a bit");
        Self(names)
    }

    /// The name may be in any case.
    pub fn find(&self, name: &[u8]) -> Option<Categories> {
        self.iter().find(|(known, _)| name.eq_ignore_ascii_case(known.as_bytes())).map(|(_, category)| category)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, Categories)> {
        self.0.iter().enumerate().map(|(bit, name)| (name.as_str(), Categories::from_bits_retain(1 << bit)))
    }
}

//! RedisBloom's commands for Bloom filters, with its replies.

mod chunks;
mod settings;

use keyfleet_engine::data::Collection;
use keyfleet_engine::prelude::*;
use keyfleet_engine::table::DataHandler;

use self::settings::Settings;
use super::{Bloom, BloomError};

const GROUP: Group = Group::with_own_category("bf", "bloom");
const NOT_FOUND: Error = Error::new("ERR not found");

pub fn all() -> Vec<Spec> {
    let writer = |name, arity, handler: DataHandler| {
        Spec::data(name, arity, WRITE | DENYOOM, handler).key(1, RW | ACCESS | UPDATE)
    };
    let reader =
        |name, arity, handler: DataHandler| Spec::data(name, arity, READONLY | FAST, handler).key(1, RO | ACCESS);
    GROUP.of([
        writer("bf.reserve", -4, reserve)
            .doc("key error_rate capacity [EXPANSION expansion] [NONSCALING]", "Makes an empty Bloom filter."),
        writer("bf.add", 3, add).doc("key item", "Adds an item to a Bloom filter."),
        writer("bf.madd", -3, |db, args, reply| add_all(db, args[1], Some(Settings::default()), &args[2..], reply))
            .doc("key item [item ...]", "Adds several items to a Bloom filter."),
        writer("bf.insert", -4, insert).doc(
            "key [CAPACITY capacity] [ERROR error] [EXPANSION expansion] [NOCREATE] [NONSCALING] ITEMS item [item ...]",
            "Adds items, and says what filter to make if there is none.",
        ),
        reader("bf.exists", 3, exists).doc("key item", "Says whether an item may have been added."),
        reader("bf.mexists", -3, |db, args, reply| {
            reply.array(args.len() - 2);
            exists(db, args, reply)
        })
        .doc("key item [item ...]", "Says whether each of some items may have been added."),
        reader("bf.card", 2, card).doc("key", "Counts the items that were added."),
        reader("bf.info", -2, info).doc("key [CAPACITY|SIZE|FILTERS|ITEMS|EXPANSION]", "Describes a Bloom filter."),
        reader("bf.scandump", 3, chunks::scandump).doc("key iterator", "Returns a Bloom filter, a piece at a time."),
        writer("bf.loadchunk", 4, chunks::loadchunk).doc("key iterator data", "Restores a piece from BF.SCANDUMP."),
    ])
}

impl Collection for Bloom {
    fn of(object: &Object) -> Option<&Self> {
        if let Object::Module(value) = object { value.downcast() } else { None }
    }

    fn of_mut(object: &mut Object) -> Option<&mut Self> {
        if let Object::Module(value) = object { value.downcast_mut() } else { None }
    }

    fn into_object(self) -> Object {
        self.into()
    }
}

impl From<BloomError> for Error {
    fn from(error: BloomError) -> Self {
        Self::new(match error {
            BloomError::Full => "ERR non scaling filter is full",
            BloomError::TooLarge => "ERR the filter would exceed 512 MB in one layer, or 1024 layers",
        })
    }
}

fn create(db: &mut Db, key: &[u8], filter: Bloom, event: &'static str) {
    db.put(key, OwnedValue::Object(filter.into_object()), None);
    db.changed(key, Events::MODULE, event, 1);
}

fn reserve(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let settings = Settings::parse_reserve(&args[2..])?;
    if db.write_as::<Bloom>(args[1])?.is_some() {
        return Err(Error::new("ERR item exists"));
    }
    create(db, args[1], settings.build()?, "bloom.reserve");
    reply.ok();
    Ok(())
}

/// Stops after the first item that fails. Without `settings`, the filter must exist.
fn add_items(
    db: &mut Db,
    key: &[u8],
    settings: Option<Settings>,
    items: Args,
) -> Outcome<Vec<Result<bool, BloomError>>> {
    if !db.exists(key) {
        create(db, key, settings.ok_or(NOT_FOUND)?.build()?, "bloom.reserve");
    }
    let filter = db.write_as::<Bloom>(key)?.ok_or(NOT_FOUND)?;
    let mut results = Vec::new();
    for item in items {
        results.push(filter.insert(item));
        if let Some(Err(_)) = results.last() {
            break;
        }
    }
    let redundant_bytes = filter.redundant_bytes();
    db.note_redundant_bytes(key, redundant_bytes);
    let added = results.iter().filter(|result| **result == Ok(true)).count();
    if added > 0 {
        db.changed(key, Events::MODULE, "bloom.add", added);
    }
    Ok(results)
}

fn add(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply.boolean(add_items(db, args[1], Some(Settings::default()), &args[2..])?[0]?);
    Ok(())
}

fn add_all(db: &mut Db, key: &[u8], settings: Option<Settings>, items: Args, reply: &mut Replies) -> Outcome {
    let results = add_items(db, key, settings, items)?;
    reply.array(results.len());
    for result in results {
        match result {
            Ok(is_new) => reply.boolean(is_new),
            Err(error) => reply.error(Error::from(error).text()),
        }
    }
    Ok(())
}

fn insert(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let (settings, items) = Settings::parse_insert(&args[2..])?;
    add_all(db, args[1], settings, items, reply)
}

/// A key of another type has no items, as in RedisBloom.
fn exists(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let filter = db.read_as::<Bloom>(args[1]).ok().flatten();
    args[2..].iter().for_each(|item| reply.boolean(filter.is_some_and(|filter| filter.contains(item))));
    Ok(())
}

fn card(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply.integer(db.read_as::<Bloom>(args[1])?.map_or(0, Bloom::items) as i64);
    Ok(())
}

fn info(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    if args.len() > 3 {
        return Err(Error::arity("bf.info"));
    }
    let filter = db.read_as::<Bloom>(args[1])?.ok_or(NOT_FOUND)?;
    let mut facts = vec![
        ("CAPACITY", "Capacity", Some(filter.layers().iter().map(|layer| layer.shape().capacity).sum())),
        ("SIZE", "Size", Some(filter.memory_usage() as u64)),
        ("FILTERS", "Number of filters", Some(filter.layers().len() as u64)),
        ("ITEMS", "Number of items inserted", Some(filter.items())),
        ("EXPANSION", "Expansion rate", filter.expansion().map(u64::from)),
    ];
    facts.retain(|(option, ..)| args.get(2).is_none_or(|wanted| wanted.eq_ignore_ascii_case(option.as_bytes())));
    let is_named = facts.len() > 1 || reply.is_resp3();
    match facts.len() {
        0 => return Err(Error::new("Invalid information value")),
        count if is_named => reply.map(count),
        count => reply.array(count),
    }
    for (_, name, number) in facts {
        if is_named {
            reply.status(name);
        }
        match number {
            Some(number) => reply.integer(number as i64),
            None => reply.null(),
        }
    }
    Ok(())
}

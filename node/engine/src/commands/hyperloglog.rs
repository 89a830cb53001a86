//! HyperLogLogs: estimates of how many different elements were seen, in at most 12 KB.

use std::borrow::Cow;

use keyfleet_store::BlobRef;
use keyfleet_store::types::hyperloglog::{self, Fault, HyperLogLog, REGISTER_COUNT, Registers, Run};

use crate::prelude::*;

pub(super) fn commands() -> Vec<Spec> {
    Group::HYPERLOGLOG.of([
        Spec::data("pfadd", -2, WRITE | DENYOOM | FAST, pfadd)
            .key(1, RW | INSERT)
            .doc("key [element [element ...]]", "Shows elements to a HyperLogLog."),
        Spec::data("pfcount", -2, READONLY | MAY_REPLICATE, pfcount)
            .keys(KeySpec::range(1, -1, 1, RW | ACCESS))
            .doc("key [key ...]", "Estimates how many different elements were seen."),
        Spec::data("pfmerge", -2, WRITE | DENYOOM, pfmerge)
            .key(1, RW | ACCESS | INSERT)
            .keys(KeySpec::range(2, -1, 1, RO | ACCESS))
            .doc("destkey [sourcekey [sourcekey ...]]", "Adds to a HyperLogLog all that others have seen."),
        Spec::data("pfdebug", 3, WRITE | DENYOOM | ADMIN, pfdebug)
            .key(2, RW | ACCESS)
            .doc("GETREG|DECODE|ENCODING|TODENSE key", "Shows the inside of a HyperLogLog."),
        Spec::data("pfselftest", 1, ADMIN, pfselftest).doc("", "Checks that estimates are as close as they should be."),
    ])
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Self::new(match fault {
            Fault::NotOne => "WRONGTYPE Key is not a valid HyperLogLog string value.",
            Fault::Corrupt => "INVALIDOBJ Corrupted HLL object detected",
        })
    }
}

fn open(string: BlobRef<'_>) -> Outcome<HyperLogLog<Cow<'_, [u8]>>> {
    // Any string may be named here, and joining a large one's pages only to refuse it would be slow.
    if !string.starts_with(hyperloglog::SIGNATURE) {
        return Err(Fault::NotOne.into());
    }
    Ok(HyperLogLog::open(string.contiguous())?)
}

fn read<'a>(db: &'a mut Db, key: &[u8]) -> Outcome<Option<HyperLogLog<Cow<'a, [u8]>>>> {
    db.read_string(key)?.map(open).transpose()
}

fn write_or_create<'a>(db: &'a mut Db, key: &[u8]) -> Outcome<HyperLogLog<&'a mut Vec<u8>>> {
    if !db.exists(key) {
        db.put(key, OwnedValue::String(&hyperloglog::empty()), None);
    }
    let entry = db.write(key).ok_or(Error::NO_SUCH_KEY)?;
    open(entry.string().ok_or(Error::WRONG_TYPE)?)?;
    Ok(HyperLogLog::open(entry.text_mut().ok_or(Error::WRONG_TYPE)?.vec_mut())?)
}

/// The registers of the union, and whether any of its parts is dense.
fn union(db: &mut Db, keys: Args) -> Outcome<(Box<Registers>, bool)> {
    let (mut registers, mut is_dense) = (Box::new([0; REGISTER_COUNT]), false);
    for key in keys {
        if let Some(counter) = read(db, key)? {
            counter.merge_into(&mut registers)?;
            is_dense |= counter.is_dense();
        }
    }
    Ok((registers, is_dense))
}

fn pfadd(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let (mut changes, max_sparse_bytes) = (usize::from(!db.exists(args[1])), db.config.hll_sparse_max_bytes);
    let mut counter = write_or_create(db, args[1])?;
    let outcome = args[2..].iter().map(|element| hyperloglog::observe(element)).try_for_each(|(index, value)| {
        counter.raise(index, value, max_sparse_bytes).map(|is_raised| changes += usize::from(is_raised))
    });
    if changes > 0 {
        counter.forget_count();
        db.changed(args[1], Events::STRING, "pfadd", changes);
    }
    outcome?;
    reply.integer((changes > 0).into());
    Ok(())
}

fn pfcount(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let count = match args[1..] {
        [key] => count_one(db, key)?,
        _ => hyperloglog::estimate(&union(db, &args[1..])?.0),
    };
    reply.integer(count as i64);
    Ok(())
}

/// The count is kept in the string, so working it out is a write that replicas repeat.
fn count_one(db: &mut Db, key: &[u8]) -> Outcome<u64> {
    let Some(counter) = read(db, key)? else { return Ok(0) };
    if let Some(count) = counter.cached_count() {
        return Ok(count);
    }
    let mut registers = [0; REGISTER_COUNT];
    counter.merge_into(&mut registers)?;
    let count = hyperloglog::estimate(&registers);
    write_or_create(db, key)?.cache_count(count);
    db.changed(key, Events::empty(), "", 1);
    Ok(count)
}

fn pfmerge(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let ((registers, is_dense), max_sparse_bytes) = (union(db, &args[1..])?, db.config.hll_sparse_max_bytes);
    let mut counter = write_or_create(db, args[1])?;
    if is_dense {
        counter.make_dense()?;
    }
    for (index, &value) in registers.iter().enumerate().filter(|(_, value)| **value > 0) {
        counter.raise(index, value, max_sparse_bytes)?;
    }
    counter.forget_count();
    db.changed(args[1], Events::STRING, "pfadd", 1);
    reply.ok();
    Ok(())
}

fn describe(run: Run) -> String {
    match run {
        Run { value: 0, len, is_wide } => format!("{}:{len}", if is_wide { "Z" } else { "z" }),
        Run { value, len, .. } => format!("v:{value},{len}"),
    }
}

fn pfdebug(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    if !db.exists(args[2]) {
        return Err(Error::new("ERR The specified key does not exist"));
    }
    let mut counter = write_or_create(db, args[2])?;
    let was_dense = counter.is_dense();
    match &*keyword(args[1]) {
        b"ENCODING" => reply.status(if was_dense { "dense" } else { "sparse" }),
        b"DECODE" if was_dense => return Err(Error::new("ERR HLL encoding is not sparse")),
        b"DECODE" => reply.bulk(counter.runs().map(describe).collect::<Vec<_>>().join(" ")),
        b"TODENSE" => {
            counter.make_dense()?;
            reply.integer((!was_dense).into());
        }
        b"GETREG" => {
            let mut registers = [0; REGISTER_COUNT];
            counter.make_dense()?;
            counter.merge_into(&mut registers)?;
            reply.array(REGISTER_COUNT);
            registers.into_iter().for_each(|value| reply.integer(value.into()));
        }
        _ => return Err(error!("ERR Unknown PFDEBUG subcommand '{}'", args::shown(args[1]))),
    }
    if counter.is_dense() != was_dense {
        db.changed_quietly(args[2], 1);
    }
    Ok(())
}

fn pfselftest(db: &mut Db, _: Args, reply: &mut Replies) -> Outcome {
    // Six standard errors.
    const TOLERANCE: f64 = 0.05;
    let (mut bytes, salt) = (hyperloglog::empty(), db.rng().u64(..));
    let mut counter = HyperLogLog::open(&mut bytes)?;
    for count in 1..=1_u64 << 20 {
        let (index, value) = hyperloglog::observe(&(count ^ salt).to_le_bytes());
        counter.raise(index, value, db.config.hll_sparse_max_bytes)?;
        if count.is_power_of_two() && count >= 256 {
            let mut registers = [0; REGISTER_COUNT];
            counter.merge_into(&mut registers)?;
            let estimate = hyperloglog::estimate(&registers);
            if estimate.abs_diff(count) as f64 > TOLERANCE * count as f64 {
                return Err(error!("ERR TESTFAILED {count} elements were estimated as {estimate}"));
            }
        }
    }
    reply.ok();
    Ok(())
}

//! Commands on the members of one set.

use keyfleet_store::types::Set;
use keyfleet_store::types::set::Member;

use crate::commands::collection::{self, optional_count, propagate_in_batches, report_removal};
use crate::commands::sampling::{self, Population, Sample};
use crate::commands::scan::ScanKind;
use crate::prelude::*;

impl<'a> Population for &'a Set {
    type Item = Member<'a>;

    fn len(&self) -> usize {
        Set::len(self)
    }

    fn all(&self) -> impl Iterator<Item = Member<'a>> {
        self.iter()
    }

    fn pick(&self, rng: &mut fastrand::Rng) -> Option<Member<'a>> {
        self.random(rng)
    }

    fn name<'b>(member: &'b Member<'a>) -> &'b [u8] {
        member
    }
}

pub fn reply_set(set: &Set, reply: &mut Replies) {
    reply.set(set.len());
    set.iter().for_each(|member| reply.bulk(&*member));
}

/// Returns how many were new.
fn add(db: &mut Db, key: &[u8], members: Args) -> Outcome<usize> {
    let limits = db.limits();
    let set = db.write_or_create::<Set>(key)?;
    let added = members.iter().filter(|member| set.insert(member, &limits)).count();
    if added > 0 {
        db.changed(key, Events::SET, "sadd", added);
    }
    Ok(added)
}

/// Returns how many were there.
fn remove(db: &mut Db, key: &[u8], members: &[impl AsRef<[u8]>], event: &'static str) -> Outcome<usize> {
    let Some(set) = db.write_as::<Set>(key)? else { return Ok(0) };
    let removed = members.iter().filter(|member| set.remove(member.as_ref())).count();
    let is_empty = set.is_empty();
    report_removal(db, key, Events::SET, event, removed, is_empty);
    Ok(removed)
}

pub fn sadd(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply.count(add(db, args[1], &args[2..])?);
    Ok(())
}

pub fn srem(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply.count(remove(db, args[1], &args[2..], "srem")?);
    Ok(())
}

pub fn smove(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let (source, destination) = (args[1], args[2]);
    let Some(is_member) = db.write_as::<Set>(source)?.map(|set| set.contains(args[3])) else {
        reply.integer(0);
        return Ok(());
    };
    db.get_as::<Set>(destination)?;
    if is_member && source != destination {
        remove(db, source, &args[3..], "srem")?;
        add(db, destination, &args[3..])?;
    }
    reply.integer(is_member.into());
    Ok(())
}

pub fn spop(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let (key, count, mut rng) = (args[1], optional_count(args, || Error::SYNTAX)?, db.rng());
    let empty = Set::default();
    let set = db.write_as::<Set>(key)?.map_or(&empty, |set| set);
    let chosen: Vec<_> = match count {
        None => set.random(&mut rng).into_iter().map(|member| member.to_vec()).collect(),
        Some(count) if count >= set.len() && !set.is_empty() => {
            reply_set(set, reply);
            let len = set.len();
            db.changed(key, Events::SET, "spop", len);
            db.delete(key);
            db.propagate_removal(key);
            return Ok(());
        }
        Some(count) => sampling::distinct(&set, count, &mut rng).iter().map(|member| member.to_vec()).collect(),
    };
    match count {
        Some(_) => reply.set(chosen.len()),
        None if chosen.is_empty() => reply.null(),
        None => {}
    }
    chosen.iter().for_each(|member| reply.bulk(member));
    remove(db, key, &chosen, "spop")?;
    propagate_in_batches(db, &[b"SREM", key], &chosen);
    Ok(())
}

pub fn scard(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply.count(db.read_as::<Set>(args[1])?.map_or(0, Set::len));
    Ok(())
}

pub fn sismember(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply.integer(db.read_as::<Set>(args[1])?.is_some_and(|set| set.contains(args[2])).into());
    Ok(())
}

pub fn smismember(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let set = db.read_as::<Set>(args[1])?;
    reply.array(args.len() - 2);
    args[2..].iter().for_each(|member| reply.integer(set.is_some_and(|set| set.contains(member)).into()));
    Ok(())
}

pub fn smembers(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply_set(db.read_as(args[1])?.unwrap_or(&Set::default()), reply);
    Ok(())
}

pub fn srandmember(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    Sample::parse(db, &args[2..], None)?.reply(db.read_as::<Set>(args[1])?, reply)
}

pub fn sscan(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    collection::scan(db, args, ScanKind::Members, reply, |set: &Set, cursor, page| {
        set.scan(cursor, |member| page.offer(&member, None))
    })
}

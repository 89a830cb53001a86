//! Commands on keys of any type.

mod dump;
mod expire;
mod listing;
mod moving;
mod object;

pub(crate) use expire::{TimeUnit, expire_at, persist_key};
pub use object::encoding;

use crate::prelude::*;

const SUMMED: &[&str] = &["request_policy:multi_shard", "response_policy:agg_sum"];

pub(super) fn commands() -> Vec<Spec> {
    let all_keys = |flags| KeySpec::range(1, -1, 1, flags);
    let own = [
        Spec::data("del", -2, WRITE, del)
            .keys(all_keys(RM | DELETE))
            .tips(SUMMED)
            .doc("key [key ...]", "Deletes keys."),
        Spec::data("unlink", -2, WRITE | FAST, del)
            .keys(all_keys(RM | DELETE))
            .tips(SUMMED)
            .doc("key [key ...]", "The same as DEL."),
        Spec::data("exists", -2, READONLY | FAST, exists)
            .keys(all_keys(RO))
            .tips(SUMMED)
            .doc("key [key ...]", "Counts the keys that exist."),
        Spec::data("touch", -2, READONLY | FAST, touch)
            .keys(all_keys(RO))
            .tips(SUMMED)
            .doc("key [key ...]", "Marks keys as used."),
    ];
    let others = [dump::commands(), expire::commands(), listing::commands(), moving::commands(), object::commands()];
    Group::GENERIC.of(own.into_iter().chain(others.into_iter().flatten()))
}

fn del(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply.count(args[1..].iter().filter(|key| db.delete(key)).count());
    Ok(())
}

fn exists(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply.count(args[1..].iter().filter(|key| db.peek(key).is_some()).count());
    Ok(())
}

fn touch(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    db.caller.touches_keys = true;
    reply.count(args[1..].iter().filter(|key| db.read(key).is_some()).count());
    Ok(())
}

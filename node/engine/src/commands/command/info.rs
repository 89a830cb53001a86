//! COMMAND and COMMAND INFO.

use crate::prelude::*;
use crate::table::{Begin, Command, Find, Table};

pub(super) fn info(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    let commands: Vec<_> = match args.get(2..) {
        None | Some([]) => engine.table.named().map(|(_, command)| Some(command)).collect(),
        Some(names) => names.iter().map(|name| engine.table.get_by_full_name(name)).collect(),
    };
    reply.array(commands.len());
    for command in commands {
        match command {
            Some(command) => reply_command(&engine.table, command, reply),
            None => reply.null(),
        }
    }
    Ok(())
}

pub(super) fn reply_words(words: impl Iterator<Item = impl AsRef<[u8]>>, reply: &mut Replies) {
    let header = reply.defer();
    let count = words.map(|word| reply.status(word)).count();
    reply.finish(header, Aggregate::Set, count);
}

pub(super) fn reply_key_flags(flags: KeyFlags, reply: &mut Replies) {
    reply_words(
        flags.iter_names().map(|(name, _)| if name.len() == 2 { name.into() } else { name.to_ascii_lowercase() }),
        reply,
    );
}

fn reply_command(table: &Table, command: &Command, reply: &mut Replies) {
    let ((first, last, step), _) = command.legacy_key_range();
    reply.array(10);
    reply.bulk(&command.full_name);
    reply.integer(command.arity.into());
    reply_words((command.flags & Flags::PUBLIC).iter_names().map(|(name, _)| name.to_ascii_lowercase()), reply);
    [first, last, step].into_iter().for_each(|number| reply.integer(number as i64));
    let categories = table.category_names().iter().filter(|(_, category)| command.categories.contains(*category));
    reply_words(categories.map(|(name, _)| format!("@{name}")), reply);
    reply.set(command.tips.len());
    command.tips.iter().for_each(|tip| reply.bulk(tip));
    reply.set(command.keys.len());
    command.keys.iter().for_each(|spec| reply_key_spec(spec, reply));
    reply
        .aggregate(if command.children.is_empty() { Aggregate::Set } else { Aggregate::Array }, command.children.len());
    command.children.iter().for_each(|child| reply_command(table, child, reply));
}

fn reply_key_spec(spec: &KeySpec, reply: &mut Replies) {
    let part = |reply: &mut Replies, name: &str, kind: &str, field_count: usize| {
        reply.field(name).map(2);
        reply.field("type").bulk(kind);
        reply.field("spec").map(field_count);
    };
    reply.map(3);
    reply_key_flags(spec.flags, reply.field("flags"));
    match spec.begin {
        Begin::Index(index) => {
            part(reply, "begin_search", "index", 1);
            reply.field("index").count(index);
        }
        Begin::Keyword(word, from) => {
            part(reply, "begin_search", "keyword", 2);
            reply.field("keyword").bulk(word);
            reply.field("startfrom").integer(from as i64);
        }
        Begin::Unknown => part(reply, "begin_search", "unknown", 0),
    }
    let (kind, fields) = match spec.find {
        Find::Range { last, step, limit } => {
            ("range", vec![("lastkey", last as i64), ("keystep", step as i64), ("limit", limit as i64)])
        }
        Find::Counted => ("keynum", vec![("keynumidx", 0), ("firstkey", 1), ("keystep", 1)]),
        Find::Unknown => ("unknown", Vec::new()),
    };
    part(reply, "find_keys", kind, fields.len());
    fields.into_iter().for_each(|(name, value)| reply.field(name).integer(value));
}

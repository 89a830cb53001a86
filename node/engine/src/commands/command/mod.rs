//! COMMAND: the command table, as clients read it.

mod docs;
mod info;

use crate::glob;
use crate::prelude::*;
use crate::table::{Command, EngineHandler, KeyPositions};

pub(super) fn commands() -> Vec<Spec> {
    let row = |name, arity, handler: EngineHandler| {
        Spec::engine(name, arity, LOADING | STALE, handler).acl(Categories::CONNECTION)
    };
    let unordered = &["nondeterministic_output_order"];
    Group::SERVER.of([row("command", -1, info::info).tips(unordered).doc("", "Describes every command.").with([
        row("info", -2, info::info).tips(unordered).doc("[command-name [command-name ...]]", "Describes commands."),
        row("docs", -2, docs::docs)
            .tips(unordered)
            .doc("[command-name [command-name ...]]", "Returns commands' summaries and arguments."),
        row("count", 2, count).doc("", "Counts the commands."),
        row("list", -2, list)
            .tips(unordered)
            .doc("[FILTERBY <MODULE module-name|ACLCAT category|PATTERN pattern>]", "Lists commands' names."),
        row("getkeys", -3, getkeys).doc("command [arg [arg ...]]", "Finds the keys in a request."),
        row("getkeysandflags", -3, getkeysandflags)
            .doc("command [arg [arg ...]]", "Finds the keys in a request, and what it does to each."),
    ])])
}

fn count(engine: &mut Engine, Call { reply, .. }: Call) -> Outcome {
    reply.count(engine.table.named().len());
    Ok(())
}

fn list(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    let filter = match args[2..] {
        [] => (keyword(b"PATTERN"), &b"*"[..]),
        [by, kind, value] if by.eq_ignore_ascii_case(b"FILTERBY") => (keyword(kind), value),
        _ => return Err(Error::SYNTAX),
    };
    let mut names = Vec::new();
    for command in
        engine.table.named().flat_map(|(_, command)| [command].into_iter().chain(command.children.iter().copied()))
    {
        let is_wanted = match (&*filter.0, filter.1) {
            (b"MODULE", _) => false,
            (b"ACLCAT", name) => {
                engine.table.category_names().find(name).is_some_and(|category| command.categories.contains(category))
            }
            (b"PATTERN", pattern) => glob::matches_ignoring_case(pattern, command.full_name.as_bytes()),
            _ => return Err(Error::SYNTAX),
        };
        names.extend(is_wanted.then_some(&command.full_name));
    }
    reply.bulks(names);
    Ok(())
}

fn find_keys(engine: &Engine, request: Args) -> Outcome<KeyPositions> {
    let command: &Command = engine.table.resolve(request).map_err(|_| Error::new("ERR Invalid command specified"))?;
    if command.keys.iter().all(|spec| spec.flags.contains(NOT_KEY)) {
        return Err(Error::new("ERR The command has no key arguments"));
    }
    if !command.takes(request.len()) {
        return Err(Error::new("ERR Invalid number of arguments specified for command"));
    }
    let keys = command.key_positions(request).unwrap_or_default();
    if keys.is_empty() && !command.flags.contains(NO_MANDATORY_KEYS) {
        return Err(Error::new("ERR Invalid arguments specified for command"));
    }
    Ok(keys)
}

fn getkeys(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    reply.bulks(find_keys(engine, &args[2..])?.into_iter().map(|(index, _)| args[2 + index]));
    Ok(())
}

fn getkeysandflags(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    let keys = find_keys(engine, &args[2..])?;
    reply.array(keys.len());
    for (index, flags) in keys {
        reply.array(2);
        reply.bulk(args[2 + index]);
        info::reply_key_flags(flags, reply);
    }
    Ok(())
}

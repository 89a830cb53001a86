//! ACL. The host adds LOAD and SAVE, which need a file.

use crate::acl::{self, BadRule, Context, Selector, User};
use crate::prelude::*;
use crate::table::EngineHandler;

const MAX_PASSWORD_BITS: i64 = 4096;

pub(super) fn commands() -> Vec<Spec> {
    let open = |name, arity, handler: EngineHandler| Spec::engine(name, arity, NOSCRIPT | LOADING | STALE, handler);
    let admin =
        |name, arity, handler: EngineHandler| Spec::engine(name, arity, ADMIN | NOSCRIPT | LOADING | STALE, handler);
    Group::SERVER.of([Spec::container(
        "acl",
        "Manages users and their permissions.",
        [
            admin("setuser", -3, setuser)
                .tips(tips::ALL_NODES_SUCCEED)
                .doc("username [rule [rule ...]]", "Makes or changes a user."),
            admin("deluser", -3, deluser)
                .tips(tips::ALL_NODES_SUCCEED)
                .doc("username [username ...]", "Removes users and closes their connections."),
            admin("getuser", 3, getuser).doc("username", "Returns a user's rules."),
            admin("list", 2, list).doc("", "Returns every user as a line of an ACL file."),
            admin("users", 2, users).doc("", "Lists the users' names."),
            admin("log", -2, log).doc("[count|RESET]", "Returns or clears the recent refusals."),
            admin("dryrun", -4, dryrun)
                .doc("username command [arg [arg ...]]", "Says whether a user may run a command."),
            open("whoami", 2, whoami).doc("", "Returns the connection's user."),
            open("cat", -2, cat).doc("[category]", "Lists the categories, or the commands in one."),
            open("genpass", -2, genpass).doc("[bits]", "Returns a random password."),
        ],
    )])
}

fn setuser(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    acl::check_name(args[2]).map_err(|cause| error!("ERR {cause}"))?;
    let vocabulary = acl::vocabulary(engine);
    let old = engine.access.named(args[2]).cloned().unwrap_or_else(|| User::new(args[2], vocabulary));
    let new = old.with_rules(&args[3..], vocabulary).map_err(|BadRule { rule, cause }| match cause {
        acl::UNMATCHED_PARENTHESIS => error!("ERR {cause} starting at '{rule}'."),
        _ => error!("ERR Error in ACL SETUSER modifier '{rule}': {cause}"),
    })?;
    acl::install(engine, new);
    reply.ok();
    Ok(())
}

fn deluser(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    if args[2..].contains(&acl::DEFAULT_USER) {
        return Err(Error::new("ERR The 'default' user cannot be removed"));
    }
    reply.count(args[2..].iter().filter(|name| acl::remove(engine, name)).count());
    Ok(())
}

fn reply_selector(selector: &Selector, reply: &mut Replies) {
    for (name, rules) in [
        ("commands", selector.describe_commands()),
        ("keys", selector.describe_keys()),
        ("channels", selector.describe_channels()),
    ] {
        reply.bulk(name);
        reply.bulk(rules);
    }
}

fn getuser(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    let Some(user) = engine.access.named(args[2]) else {
        reply.null();
        return Ok(());
    };
    reply.map(6);
    reply.bulk("flags");
    reply.set(user.flag_names().len());
    user.flag_names().into_iter().for_each(|name| reply.bulk(name));
    reply.bulk("passwords");
    reply.bulks(&user.password_digests);
    reply_selector(&user.selectors[0], reply);
    reply.bulk("selectors");
    reply.array(user.selectors.len() - 1);
    for selector in &user.selectors[1..] {
        reply.map(3);
        reply_selector(selector, reply);
    }
    Ok(())
}

fn list(engine: &mut Engine, Call { reply, .. }: Call) -> Outcome {
    reply.bulks(engine.access.users().map(User::describe).collect::<Vec<_>>());
    Ok(())
}

fn users(engine: &mut Engine, Call { reply, .. }: Call) -> Outcome {
    reply.bulks(engine.access.users().map(|user| &user.name).collect::<Vec<_>>());
    Ok(())
}

fn whoami(engine: &mut Engine, Call { client, reply, .. }: Call) -> Outcome {
    reply.bulk_or_null(engine.access.user(engine.clients[client].user).map(|user| &user.name));
    Ok(())
}

fn log(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    let entries = &mut engine.access.log.entries;
    let count = match args[2..] {
        [] => 10,
        [word] if word.eq_ignore_ascii_case(b"RESET") => {
            entries.clear();
            reply.ok();
            return Ok(());
        }
        [count] => args::integer(count)?.max(0) as usize,
        _ => return Err(Error::subcommand_syntax(args)),
    };
    reply.array(count.min(entries.len()));
    for entry in entries.iter().take(count) {
        let context = match entry.refusal.context {
            Context::TopLevel => "toplevel",
            Context::Transaction => "multi",
            Context::Script => "lua",
        };
        reply.map(10);
        reply.field("count").integer(entry.count as i64);
        reply.field("reason").bulk(entry.refusal.reason.name());
        reply.field("context").bulk(context);
        reply.field("object").bulk(&entry.refusal.object);
        reply.field("username").bulk(&entry.refusal.user);
        reply.field("age-seconds").double((engine.clock.now_ms() - entry.updated_ms) as f64 / 1000.0);
        reply.field("client-info").bulk(&entry.client);
        reply.field("entry-id").integer(entry.id as i64);
        reply.field("timestamp-created").integer(entry.created_ms);
        reply.field("timestamp-last-updated").integer(entry.updated_ms);
    }
    Ok(())
}

fn dryrun(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    let request = &args[3..];
    let user = engine.access.named(args[2]).ok_or_else(|| error!("ERR User '{}' not found", args::shown(args[2])))?;
    let command =
        engine.table.resolve(request).map_err(|_| error!("ERR Command '{}' not found", args::shown(request[0])))?;
    if !command.takes(request.len()) {
        return Err(Error::arity(&command.full_name));
    }
    match user.check(command, request) {
        Ok(()) => reply.ok(),
        Err(denial) => reply.bulk(acl::explain(denial, &user.name, command, request, true)),
    }
    Ok(())
}

fn cat(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    let names: Vec<String> = match args[2..] {
        [] => engine.table.category_names().iter().map(|(name, _)| name.to_owned()).collect(),
        [name] => {
            let category = engine.table.category_names().find(name);
            let category = category.ok_or_else(|| error!("ERR Unknown category '{}'", args::shown(name)))?;
            let members = engine.table.all().iter().filter(|command| command.categories.contains(category));
            members.map(|command| command.full_name.clone()).collect()
        }
        _ => return Err(Error::subcommand_syntax(args)),
    };
    reply.bulks(names);
    Ok(())
}

fn genpass(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    let bits = match args[2..] {
        [] => 256,
        [bits] => args::integer(bits)?,
        _ => return Err(Error::subcommand_syntax(args)),
    };
    if !(1..=MAX_PASSWORD_BITS).contains(&bits) {
        return Err(error!(
            "ERR ACL GENPASS argument must be the number of bits for the output password, a positive number up to {MAX_PASSWORD_BITS}"
        ));
    }
    let mut bytes = vec![0; (bits as usize).div_ceil(8)];
    engine.process.fill_random(&mut bytes);
    reply.bulk(&acl::hexadecimal(&bytes)[..(bits as usize).div_ceil(4)]);
    Ok(())
}

//! COMMAND DOCS. A command's arguments are read from its syntax line, in which `[..]` is optional,
//! `<..>` groups, `|` separates alternatives, `...` repeats its group, and capitals are literal.

use super::info::reply_words;
use crate::prelude::*;
use crate::table::Command;

#[derive(Default)]
struct Argument<'a> {
    /// Empty for a group.
    word: &'a str,
    parts: Vec<Argument<'a>>,
    is_choice: bool,
    is_optional: bool,
    repeats: bool,
}

/// Reads up to the end of the current group.
fn parse_group<'a>(syntax: &mut &'a str) -> Argument<'a> {
    let (mut alternatives, mut repeats) = (vec![Vec::new()], false);
    loop {
        *syntax = syntax.trim_start();
        let end = syntax.find([' ', '[', ']', '<', '>', '(', ')', '|']).map_or(syntax.len(), |at| at.max(1));
        let token = &syntax[..end];
        *syntax = &syntax[end..];
        let argument = match token {
            "" | "]" | ">" | ")" => break,
            "|" => {
                alternatives.push(Vec::new());
                continue;
            }
            "..." => {
                repeats = true;
                continue;
            }
            "[" => Argument { is_optional: true, ..parse_group(syntax) },
            "<" | "(" => parse_group(syntax),
            word => Argument { word, ..Argument::default() },
        };
        alternatives.last_mut().expect("there is always one").push(argument);
    }
    let whole = group(alternatives.into_iter().map(|parts| group(parts, false)).collect(), true);
    Argument { repeats: repeats || whole.repeats, ..whole }
}

fn group(parts: Vec<Argument<'_>>, is_choice: bool) -> Argument<'_> {
    <[_; 1]>::try_from(parts).map_or_else(|parts| Argument { parts, is_choice, ..Argument::default() }, |[only]| only)
}

impl Argument<'_> {
    fn name(&self) -> String {
        self.parts.first().map_or_else(|| self.word.to_ascii_lowercase(), Self::name)
    }

    fn reply(&self, reply: &mut Replies) {
        let is_token = self.parts.is_empty() && !self.word.contains(|c: char| c.is_ascii_lowercase());
        let has_flags = self.is_optional || self.repeats;
        reply.map(3 + usize::from(has_flags));
        reply.field("name").bulk(self.name());
        match (&self.parts[..], is_token) {
            ([], true) => ["type", "pure-token", "token", self.word].into_iter().for_each(|word| reply.bulk(word)),
            ([], false) => ["type", "string", "display_text", self.word].into_iter().for_each(|word| reply.bulk(word)),
            (parts, _) => {
                reply.field("type").bulk(if self.is_choice { "oneof" } else { "block" });
                reply_arguments(parts, reply);
            }
        }
        if has_flags {
            let flags = [self.is_optional.then_some("optional"), self.repeats.then_some("multiple")];
            reply_words(flags.into_iter().flatten(), reply.field("flags"));
        }
    }
}

fn reply_arguments(arguments: &[Argument], reply: &mut Replies) {
    reply.field("arguments").array(arguments.len());
    arguments.iter().for_each(|argument| argument.reply(reply));
}

fn reply_docs(commands: &[&Command], reply: &mut Replies) {
    reply.map(commands.len());
    for command in commands {
        reply
            .field(&command.full_name)
            .map(2 + usize::from(!command.syntax.is_empty()) + usize::from(!command.children.is_empty()));
        reply.field("summary").bulk(command.summary);
        reply.field("group").bulk(command.group.name);
        match parse_group(&mut { command.syntax }) {
            _ if command.syntax.is_empty() => {}
            Argument { parts, is_choice: false, is_optional: false, repeats: false, word: "" } => {
                reply_arguments(&parts, reply)
            }
            only => reply_arguments(&[only], reply),
        }
        if !command.children.is_empty() {
            reply_docs(&command.children, reply.field("subcommands"));
        }
    }
}

pub(super) fn docs(engine: &mut Engine, Call { args, reply, .. }: Call) -> Outcome {
    let commands: Vec<_> = match &args[2..] {
        [] => engine.table.named().map(|(_, command)| command).collect(),
        names => names.iter().filter_map(|name| engine.table.get_by_full_name(name)).collect(),
    };
    reply_docs(&commands, reply);
    Ok(())
}

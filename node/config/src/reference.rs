//! The reference of directives, as Markdown.

use crate::{Directive, Traits};

const INTRODUCTION: &str = "# Directives

<!-- Generated from node/config. To update: UPDATE_GENERATED=1 cargo test -p keyfleet-config -->

A directive goes in the config file, on the command line as `--name value`, or to `CONFIG SET`.
A file also takes `include PATTERN`, `user NAME RULES...` and `rename-command OLD NEW`.
";

pub fn reference() -> String {
    let inert = Traits::NO_EFFECT | Traits::ONLY_DEFAULT;
    let sections = [
        ("In effect", Traits::empty()),
        ("Accepted, with no effect", Traits::NO_EFFECT),
        ("Accepted at the default only", Traits::ONLY_DEFAULT),
    ];
    let mut text = INTRODUCTION.to_owned();
    for (title, traits) in sections {
        text += &format!("\n## {title}\n\n| Directive | Default | CONFIG SET | Meaning |\n|---|---|---|---|\n");
        for directive in Directive::all().filter(|directive| directive.traits & inert == traits) {
            let names = directive.names.join("`, `");
            let default = if directive.default.is_empty() { String::new() } else { format!("`{}`", directive.default) };
            let live = if directive.traits.contains(Traits::FIXED) { "no" } else { "yes" };
            text += &format!("| `{names}` | {default} | {live} | {} |\n", directive.summary.trim());
        }
    }
    text
}

//! Keeping passwords out of SLOWLOG and MONITOR.

use keyfleet_config::{Directive, Traits};

use crate::args::{Args, keyword};
use crate::table::Command;

const REDACTED: &[u8] = b"(redacted)";

pub(super) fn redact<'a>(command: &Command, args: Args<'a>) -> Vec<&'a [u8]> {
    let word_before =
        |index: usize, distance: usize, word: &[u8]| index > distance && *keyword(args[index - distance]) == *word;
    let is_secret = |index: usize| match command.full_name.as_str() {
        "auth" => index > 0,
        "acl|setuser" | "acl|getuser" | "acl|deluser" => index > 1,
        "hello" => word_before(index, 1, b"AUTH") || word_before(index, 2, b"AUTH"),
        "migrate" => {
            index > 6
                && (word_before(index, 1, b"AUTH")
                    || word_before(index, 1, b"AUTH2")
                    || word_before(index, 2, b"AUTH2"))
        }
        "config|set" if index > 2 && index % 2 == 1 => {
            Directive::find(args[index - 1]).is_some_and(|directive| directive.traits.contains(Traits::SECRET))
        }
        _ => false,
    };
    args.iter().enumerate().map(|(index, &arg)| if is_secret(index) { REDACTED } else { arg }).collect()
}

//! The patterns of BY and GET: `#` is the element, `name:*` a string, and `name:*->field` a hash's field.

use crate::commands::hash::read_hash;
use crate::prelude::*;

fn split_at_star(pattern: &[u8]) -> Option<(&[u8], &[u8])> {
    let star = pattern.iter().position(|&byte| byte == b'*')?;
    Some((&pattern[..star], &pattern[star + 1..]))
}

/// What the pattern names for one element. A key of another type counts as missing.
pub fn look_up(db: &mut Db, pattern: &[u8], element: &[u8]) -> Option<Vec<u8>> {
    if pattern == b"#" {
        return Some(element.to_vec());
    }
    let (prefix, rest) = split_at_star(pattern)?;
    match rest.windows(2).position(|pair| pair == b"->").filter(|arrow| arrow + 2 < rest.len()) {
        Some(arrow) => {
            let hash = read_hash(db, &[prefix, element, &rest[..arrow]].concat()).ok()??;
            Some(hash.get(&rest[arrow + 2..])?.value.to_vec())
        }
        None => Some(db.read(&[prefix, element, rest].concat())?.string()?.to_vec()),
    }
}

/// Whether every key that the pattern can name is in the slot of `key`.
pub fn stays_in_slot_of(db: &Db, pattern: &[u8], key: &[u8]) -> bool {
    let slot = |name| db.data.keyspace.key(name).slot();
    let Some((prefix, _)) = split_at_star(pattern) else { return slot(pattern) == slot(key) };
    let after_brace = prefix.splitn(2, |&byte| byte == b'{').nth(1).unwrap_or_default();
    let has_tag = after_brace.iter().position(|&byte| byte == b'}').is_some_and(|tag_len| tag_len > 0);
    has_tag && slot(prefix) == slot(key)
}

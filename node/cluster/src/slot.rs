//! Which of the 16,384 slots a key belongs to.

pub type Slot = u16;

pub const SLOT_COUNT: u16 = 16_384;

/// The slot of a key, or of its hash tag when it has one.
#[inline]
pub fn key_slot(key: &[u8]) -> Slot {
    crc16::State::<crc16::XMODEM>::calculate(hash_tag(key).unwrap_or(key)) % SLOT_COUNT
}

/// What lies between the first `{` and the next `}`, unless that is nothing.
#[inline]
fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[key.iter().position(|&byte| byte == b'{')? + 1..];
    let tag = &rest[..rest.iter().position(|&byte| byte == b'}')?];
    (!tag.is_empty()).then_some(tag)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_land_in_the_slots_redis_gives_them() {
        assert_eq!(key_slot(b"name1"), 12933);
        assert_eq!(key_slot(b"123456789"), 0x31c3);
        assert_eq!(key_slot(b""), 0);
    }

    #[test]
    fn only_the_first_braces_count_and_only_when_not_empty() {
        assert_eq!(hash_tag(b"a{user}b{x}"), Some(&b"user"[..]));
        assert_eq!(hash_tag(b"{{user}}"), Some(&b"{user"[..]));
        assert_eq!(hash_tag(b"a{}{user}"), None);
        assert_eq!(hash_tag(b"a}{user"), None);
    }
}

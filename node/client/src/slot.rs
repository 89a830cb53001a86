//! Which of the 16,384 slots a key belongs to.

use std::sync::LazyLock;

pub type Slot = u16;

pub const SLOT_COUNT: u16 = 16_384;

/// The slot of a key, or of its hash tag when it has one.
#[inline]
pub fn key_slot(key: &[u8]) -> Slot {
    checksum(hash_tag(key).unwrap_or(key)) % SLOT_COUNT
}

const STRIDE: usize = 8;

/// For each place in a stride, what each byte there adds to the checksum.
static SHARES: LazyLock<[[u16; 256]; STRIDE]> = LazyLock::new(|| {
    std::array::from_fn(|place| {
        std::array::from_fn(|byte| {
            let mut stride = [0; STRIDE];
            stride[place] = byte as u8;
            crc16::State::<crc16::XMODEM>::calculate(&stride)
        })
    })
});

/// CRC-16 in strides, whose lookups do not wait for each other as they would a byte at a time.
#[inline]
fn checksum(bytes: &[u8]) -> u16 {
    let shares = &*SHARES;
    let add = |sum: u16, (byte, share): (&u8, &[u16; 256])| sum ^ share[usize::from(*byte)];
    // Zeros at the start change nothing, so a short first stride is the end of a whole one.
    let (head, strides) = bytes.as_rchunks::<STRIDE>();
    let start = head.iter().zip(&shares[STRIDE - head.len()..]).fold(0, add);
    strides.iter().fold(start, |sum, stride| {
        (u64::from_be_bytes(*stride) ^ u64::from(sum) << 48).to_be_bytes().iter().zip(shares).fold(0, add)
    })
}

/// What lies between the first `{` and the next `}`, unless that is nothing.
#[inline]
fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(b'{', key)? + 1..];
    let tag = &rest[..memchr::memchr(b'}', rest)?];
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
    fn strides_give_the_plain_checksum_at_every_length() {
        let mut rng = fastrand::Rng::with_seed(1);
        for len in (0..40).cycle().take(400) {
            let bytes: Vec<_> = (0..len).map(|_| rng.u8(..)).collect();
            assert_eq!(checksum(&bytes), crc16::State::<crc16::XMODEM>::calculate(&bytes));
        }
    }

    #[test]
    fn only_the_first_braces_count_and_only_when_not_empty() {
        assert_eq!(hash_tag(b"a{user}b{x}"), Some(&b"user"[..]));
        assert_eq!(hash_tag(b"{{user}}"), Some(&b"{user"[..]));
        assert_eq!(hash_tag(b"a{}{user}"), None);
        assert_eq!(hash_tag(b"a}{user"), None);
    }
}

//! A command's name as two words in lower case, which are quicker to hash and compare than bytes.

/// The first and the last bytes, which overlap unless there are 8 or 16, and the length.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct ShortName(u64, u64, usize);

impl std::hash::Hash for ShortName {
    #[inline]
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        hasher.write_u128(u128::from(self.0) << 64 | u128::from(self.1));
    }
}

impl ShortName {
    /// `None` for a name that is empty or longer than 16 bytes.
    #[inline]
    pub fn of(name: &[u8]) -> Option<Self> {
        let len = name.len();
        let half = |bytes: &[u8; 4]| u64::from(u32::from_le_bytes(*bytes));
        let (first, last) = match len {
            1..4 => (u64::from(name[0]) | u64::from(name[len / 2]) << 8 | u64::from(name[len - 1]) << 16, 0),
            4..=8 => (half(name.first_chunk()?) | half(name.last_chunk()?) << 32, 0),
            9..=16 => (u64::from_le_bytes(*name.first_chunk()?), lower(u64::from_le_bytes(*name.last_chunk()?))),
            _ => return None,
        };
        Some(Self(lower(first), last, len))
    }
}

/// `to_ascii_lowercase` on eight bytes at once.
#[inline]
fn lower(word: u64) -> u64 {
    let each = |byte: u8| u64::from_le_bytes([byte; 8]);
    let low_bits = word & each(0x7f);
    let (from_a, beyond_z) = (low_bits + each(0x80 - b'A'), low_bits + each(0x7f - b'Z'));
    word | (from_a & !beyond_z & !word & each(0x80)) >> 2
}

#[cfg(test)]
mod tests {
    use super::ShortName;

    #[test]
    fn names_are_equal_exactly_when_they_differ_in_no_more_than_case() {
        for len in 1..=16 {
            for (at, byte) in (0..len).flat_map(|at| (0..=u8::MAX).map(move |byte| (at, byte))) {
                for usual in [b'a', b'z', b'_', b'`', b'{', 0xe1] {
                    let (name, mut other) = (vec![usual; len], vec![usual; len]);
                    other[at] = byte;
                    assert_eq!(ShortName::of(&name) == ShortName::of(&other), name.eq_ignore_ascii_case(&other));
                }
            }
            assert!(ShortName::of(&vec![b'a'; len]) != ShortName::of(&vec![b'a'; len + 1]));
        }
    }
}

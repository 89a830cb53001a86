//! Reading a string that may or may not lie in one piece.

use std::borrow::Cow;
use std::fmt;
use std::ops::Range;

use super::pages::Pages;

/// The bytes of a string or of a filter's layer.
#[derive(Clone, Copy)]
pub struct BlobRef<'a>(Repr<'a>);

#[derive(Clone, Copy)]
enum Repr<'a> {
    Slice(&'a [u8]),
    Pages(&'a Pages),
}

impl<'a> BlobRef<'a> {
    #[inline]
    pub(super) fn of_pages(pages: &'a Pages) -> Self {
        Self(Repr::Pages(pages))
    }

    #[inline]
    pub fn len(self) -> usize {
        match self.0 {
            Repr::Slice(bytes) => bytes.len(),
            Repr::Pages(pages) => pages.len(),
        }
    }

    #[inline]
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// `None` for a string in pages, which is longer than [`MAX_COPIED_BYTES`](super::MAX_COPIED_BYTES).
    #[inline]
    pub fn as_slice(self) -> Option<&'a [u8]> {
        match self.0 {
            Repr::Slice(bytes) => Some(bytes),
            Repr::Pages(_) => None,
        }
    }

    #[inline]
    pub fn get(self, offset: usize) -> Option<u8> {
        match self.0 {
            Repr::Slice(bytes) => bytes.get(offset).copied(),
            Repr::Pages(pages) => (offset < pages.len()).then(|| pages.byte_at(offset)),
        }
    }

    /// All bytes as consecutive slices, none of which is empty. One may be of any length.
    pub fn slices(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        self.slices_in(0..self.len())
    }

    /// Like [`Self::slices`], for a range inside the string.
    pub fn slices_in(self, mut range: Range<usize>) -> impl Iterator<Item = &'a [u8]> + Clone {
        std::iter::from_fn(move || {
            if range.is_empty() {
                return None;
            }
            let rest = match self.0 {
                Repr::Slice(bytes) => &bytes[range.start..range.end],
                Repr::Pages(pages) => pages.piece_at(range.start).bytes(),
            };
            let slice = &rest[..rest.len().min(range.len())];
            range.start += slice.len();
            Some(slice)
        })
    }

    /// A range inside the string, which is copied only if it lies in several pieces.
    pub fn read(self, range: Range<usize>) -> Cow<'a, [u8]> {
        let first = self.slices_in(range.clone()).next().unwrap_or_default();
        if first.len() == range.len() {
            return Cow::Borrowed(first);
        }
        let mut bytes = Vec::with_capacity(range.len());
        self.slices_in(range).for_each(|slice| bytes.extend_from_slice(slice));
        Cow::Owned(bytes)
    }

    /// The whole string in pieces of `len` bytes, of which only the last may be shorter.
    pub fn chunks(self, len: usize) -> impl Iterator<Item = Cow<'a, [u8]>> {
        (0..self.len()).step_by(len).map(move |start| self.read(start..self.len().min(start + len)))
    }

    /// The whole string, which is copied if it is in pages.
    pub fn contiguous(self) -> Cow<'a, [u8]> {
        self.read(0..self.len())
    }

    pub fn to_vec(self) -> Vec<u8> {
        self.contiguous().into_owned()
    }

    pub fn starts_with(self, mut prefix: &[u8]) -> bool {
        prefix.len() <= self.len()
            && self.slices_in(0..prefix.len()).all(|slice| prefix.split_off(..slice.len()) == Some(slice))
    }
}

impl Default for BlobRef<'_> {
    fn default() -> Self {
        Self(Repr::Slice(&[]))
    }
}

impl<'a> From<&'a [u8]> for BlobRef<'a> {
    #[inline]
    fn from(bytes: &'a [u8]) -> Self {
        Self(Repr::Slice(bytes))
    }
}

impl PartialEq<[u8]> for BlobRef<'_> {
    fn eq(&self, other: &[u8]) -> bool {
        self.len() == other.len() && self.starts_with(other)
    }
}

impl fmt::Debug for BlobRef<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("\"")?;
        self.slices().try_for_each(|slice| write!(f, "{}", slice.escape_ascii()))?;
        f.write_str("\"")
    }
}

//! Bytes in pages, so that a write to a shared string copies little, and growing moves nothing.
//!
//! ```text
//! patches:     ..        ..   ..                       ..
//! pages:   | head: one buffer, with copies of some of its pages | tail: page | page | none | page |
//! ```
//!
//! The head is the buffer that the string was before it got pages. A page is written in place while
//! nobody else holds its buffer. Otherwise a short write goes into patches of a few bytes each. A long
//! write, or one to a page with many patches, copies the page. In the tail the copy takes the page's
//! place. In the head it hides that part of the buffer until [`Pages::compact`] writes it back.
//!
//! Invariants: a copy is as long as the part that it hides. The buffer is there unless copies
//! hide all of the head. A page of the tail has its full size and holds zeros beyond the end of
//! the string, and a missing one stands for zeros. A patch starts at a multiple of its size from the
//! start of its page, hides nothing beyond that page, and lies over no missing page.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use super::{Buffer, Piece, Source, buffer_size, edit_buffer};
use crate::patches::Patches;
use crate::sharing::{block_size, count_diverged, is_shared, plain_data, vec_size};

/// Replies share pages of this size rather than copy them.
const STRING_PAGE_BYTES: usize = 16 << 10;
/// One write to a sparse string may touch many pages at random, so they are small.
const SPARSE_PAGE_BYTES: usize = 4 << 10;
/// A copied page's share of the map's nodes.
const COPY_INDEX_BYTES: usize = 40;
const PATCH_LEN: usize = 32;
/// A patch with its share of the map's nodes.
const PATCH_BYTES: usize = 60;
/// A page is copied before its patches hide more than one part in so many of it.
const MAX_PATCHED_SHARE: usize = 8;

static ZEROS: LazyLock<Buffer> = LazyLock::new(|| Arc::new(vec![0; STRING_PAGE_BYTES]));

#[derive(Clone)]
struct Patch([u8; PATCH_LEN]);

plain_data!(Patch);

#[derive(Clone, Default)]
pub struct Pages {
    len: usize,
    head_len: usize,
    head: Option<Buffer>,
    /// Pages of the head, by the offset at which each starts.
    copies: BTreeMap<usize, Buffer>,
    tail: Vec<Option<Buffer>>,
    /// By the offset at which each starts.
    patches: Patches<Patch>,
    /// The pages are small, and writing zeros does not allocate one.
    is_sparse: bool,
}

/// Reading.
impl Pages {
    pub fn with_head(head: Buffer) -> Self {
        Self { len: head.len(), head_len: head.len(), head: Some(head), ..Self::default() }
    }

    pub fn sparse() -> Self {
        Self { is_sparse: true, ..Self::default() }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    fn page_bytes(&self) -> usize {
        if self.is_sparse { SPARSE_PAGE_BYTES } else { STRING_PAGE_BYTES }
    }

    /// The number of the page that holds an offset into the head or the tail, and the offset in that page.
    #[inline]
    fn split(&self, offset: usize) -> (usize, usize) {
        (offset >> self.page_bytes().trailing_zeros(), offset & (self.page_bytes() - 1))
    }

    /// The offsets of the page that holds an offset. The last page of the tail may end beyond the string.
    #[inline]
    fn page_around(&self, offset: usize) -> Range<usize> {
        let (_, in_page) = self.split(offset.checked_sub(self.head_len).unwrap_or(offset));
        let start = offset - in_page;
        let end = start + self.page_bytes();
        if offset < self.head_len { start..end.min(self.head_len) } else { start..end }
    }

    /// The offsets that a patch over an offset hides.
    fn patch_around(&self, offset: usize) -> Range<usize> {
        let page = self.page_around(offset);
        let start = offset - (offset - page.start) % PATCH_LEN;
        start..page.end.min(start + PATCH_LEN)
    }

    /// The offset must be inside the string.
    #[inline]
    pub fn byte_at(&self, offset: usize) -> u8 {
        match offset.checked_sub(self.head_len) {
            // Each bit of a large filter is read here, so it takes the shortest way.
            Some(in_tail) if self.patches.is_empty() => {
                let (page, in_page) = self.split(in_tail);
                self.tail[page].as_ref().map_or(0, |page| page[in_page])
            }
            _ => self.piece_at(offset)[0],
        }
    }

    /// The bytes from `offset`, which must be inside the string, as far as they lie together.
    #[inline]
    pub fn piece_at(&self, offset: usize) -> Piece<'_> {
        let mut piece = self.unpatched_piece_at(offset);
        if !self.patches.is_empty() {
            let around = self.patch_around(offset);
            match self.patches.first_from(around.start) {
                Some((start, patch)) if start == around.start => {
                    piece = Piece { source: Source::Patch(&patch.0), range: offset - start..around.len() };
                }
                Some((start, _)) => piece.truncate(start - offset),
                None => {}
            }
        }
        piece.truncate(self.len - offset);
        piece
    }

    /// The bytes from `offset` to at least the end of its page.
    #[inline]
    fn unpatched_piece_at(&self, offset: usize) -> Piece<'_> {
        if let Some(in_tail) = offset.checked_sub(self.head_len) {
            let (page, start) = self.split(in_tail);
            return Piece::of(self.tail[page].as_ref().unwrap_or_else(|| &ZEROS), start..self.page_bytes());
        }
        let (_, in_page) = self.split(offset);
        let page_start = offset - in_page;
        match self.copies.range(page_start..).next() {
            Some((&start, copy)) if start == page_start => Piece::of(copy, in_page..copy.len()),
            next_copy => {
                let end = next_copy.map_or(self.head_len, |(&start, _)| start);
                Piece::of(self.head.as_ref().expect("the page has no copy"), offset..end)
            }
        }
    }

    /// Whether somebody else holds the buffer of the page that starts at an offset.
    #[inline]
    fn is_page_shared(&self, start: usize) -> bool {
        let buffer = match start.checked_sub(self.head_len) {
            Some(in_tail) => self.tail[self.split(in_tail).0].as_ref(),
            None => self.copies.get(&start).or(self.head.as_ref()),
        };
        buffer.is_some_and(is_shared)
    }
}

/// Writing.
impl Pages {
    /// Adds zeros up to `len`.
    pub fn grow(&mut self, len: usize) {
        if len > self.len {
            self.len = len;
            // A plain string takes its memory at once, as it will after a restart and on a replica.
            let is_sparse = self.is_sparse;
            let new_page = || (!is_sparse).then(|| Arc::new(vec![0; STRING_PAGE_BYTES]));
            self.tail.resize_with((len - self.head_len).div_ceil(self.page_bytes()), new_page);
        }
    }

    /// The bytes must end inside the string.
    pub fn write(&mut self, mut offset: usize, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let in_page = &bytes[..bytes.len().min(self.page_around(offset).end - offset)];
            let mut len = in_page.len();
            let is_needless = self.is_sparse && self.piece_at(offset).starts_with(in_page);
            if !is_needless {
                let place = self.writable_at(offset, len);
                len = len.min(place.len());
                place[..len].copy_from_slice(&bytes[..len]);
            }
            offset += len;
            bytes = &bytes[len..];
        }
    }

    /// At least one byte from `offset` on, for a caller that means to write `len` bytes to that page.
    #[inline]
    pub fn writable_at(&mut self, offset: usize, len: usize) -> &mut [u8] {
        let page = self.page_around(offset);
        if self.is_page_shared(page.start) && self.has_room_for_patches(page.clone(), len) {
            return self.patch_at(offset);
        }
        if !self.patches.is_empty() {
            self.merge_patches_of(page.clone());
        }
        &mut self.edit_page(page.clone())[offset - page.start..]
    }

    fn has_room_for_patches(&self, page: Range<usize>, len: usize) -> bool {
        self.patches.count_in(page) * PATCH_LEN + len <= self.page_bytes() / MAX_PATCHED_SHARE
    }

    /// The bytes from `offset` to the end of its patch, which is made if need be.
    #[cold]
    fn patch_at(&mut self, offset: usize) -> &mut [u8] {
        let around = self.patch_around(offset);
        let mut old = [0; PATCH_LEN];
        old[..around.len()].copy_from_slice(&self.unpatched_piece_at(around.start)[..around.len()]);
        let patch = self.patches.get_or_insert_with(around.start, || {
            count_diverged(PATCH_BYTES);
            Patch(old)
        });
        &mut patch.0[offset - around.start..around.len()]
    }

    /// A page without its patches. It is copied if somebody else holds its buffer.
    #[inline]
    fn edit_page(&mut self, page: Range<usize>) -> &mut [u8] {
        if let Some(in_tail) = page.start.checked_sub(self.head_len) {
            let (number, _) = self.split(in_tail);
            return edit_buffer(self.tail[number].get_or_insert_with(|| Arc::new(vec![0; page.len()])));
        }
        if !self.copies.contains_key(&page.start) && self.head.as_ref().is_some_and(is_shared) {
            self.copy_from_head(page.clone());
        }
        match self.copies.get_mut(&page.start) {
            Some(copy) => edit_buffer(copy),
            None => &mut edit_buffer(self.head.as_mut().expect("the page has no copy"))[page],
        }
    }

    fn copy_from_head(&mut self, page: Range<usize>) {
        let head = self.head.as_ref().expect("the page has no copy");
        let copy = Arc::new(head[page.clone()].to_vec());
        count_diverged(buffer_size(&copy) + COPY_INDEX_BYTES);
        self.copies.insert(page.start, copy);
        if self.copies.len() == self.head_len.div_ceil(self.page_bytes()) {
            self.head = None;
        }
    }

    #[cold]
    fn merge_patches_of(&mut self, page: Range<usize>) {
        while let Some((start, _)) = self.patches.first_from(page.start).filter(|(start, _)| *start < page.end) {
            self.merge_patch(start);
        }
    }

    fn merge_patch(&mut self, start: usize) {
        let Some(patch) = self.patches.remove(start) else { return };
        let page = self.page_around(start);
        let len = self.patch_around(start).len();
        self.edit_page(page.clone())[start - page.start..][..len].copy_from_slice(&patch.0[..len]);
    }

    /// Writes copies and patches back into the buffers that nobody else holds, as far as the budget goes.
    pub fn compact(&mut self, budget_bytes: &mut usize) {
        if let Some(head) = self.head.as_mut().and_then(Arc::get_mut) {
            while *budget_bytes > 0
                && let Some((start, copy)) = self.copies.pop_first()
            {
                head[start..start + copy.len()].copy_from_slice(&copy);
                *budget_bytes = budget_bytes.saturating_sub(copy.len());
            }
        }
        while let Some(start) = self.patches.next_to_merge(budget_bytes) {
            if !self.is_page_shared(self.page_around(start).start) {
                self.merge_patch(start);
            }
        }
    }
}

/// Measuring.
impl Pages {
    /// The bytes that are held twice: in the head and in a copy, or in a page and in a patch.
    #[inline]
    pub fn redundant_bytes(&self) -> usize {
        let copied = if self.head.is_some() { self.copies.len() * self.page_bytes() } else { 0 };
        copied + self.patch_bytes()
    }

    /// The head, if it is the whole string.
    pub fn whole_head(&self) -> Option<&Buffer> {
        self.head.as_ref().filter(|_| self.copies.is_empty() && self.patches.is_empty() && self.tail.is_empty())
    }

    /// The size of the lists of pages, which is what `clone` copies.
    pub fn index_bytes(&self) -> usize {
        vec_size(&self.tail) + block_size(self.copies.len() * COPY_INDEX_BYTES)
    }

    #[inline]
    pub fn patch_bytes(&self) -> usize {
        self.patches.len() * PATCH_BYTES
    }

    /// Missing pages count too, since any write may bring them into being.
    pub fn memory_usage(&self) -> usize {
        let pages = (self.copies.len() + self.tail.len()) * super::size_with(self.page_bytes());
        self.index_bytes() + self.head.as_ref().map_or(0, buffer_size) + pages + self.patch_bytes()
    }

    /// The buffers and patches that somebody else holds too.
    pub fn shared_bytes(&self) -> usize {
        let buffers: usize = self.buffers().filter(|buffer| is_shared(buffer)).map(buffer_size).sum();
        buffers + self.patches.shared_bytes()
    }

    pub fn buffers(&self) -> impl Iterator<Item = &Buffer> {
        self.head.iter().chain(self.copies.values()).chain(self.tail.iter().flatten())
    }
}

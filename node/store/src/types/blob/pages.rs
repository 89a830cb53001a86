//! Bytes in pages, so that a write to a shared string copies one page, and growing moves nothing.
//!
//! ```text
//! | head: one buffer, with patches over some of its pages | tail: page | page | none | page |
//! ```
//!
//! The head is the buffer that the string was before it got pages. It is written in place while
//! nobody else holds it. Otherwise the page is copied into a patch, which hides that part of the
//! buffer until [`Pages::merge_patches`] writes it back.
//!
//! Invariants: a patch is as long as the part that it hides. The buffer is there unless patches
//! hide all of the head. A page of the tail has its full size and holds zeros beyond the end of
//! the string, and a missing one stands for zeros.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use super::{Buffer, Piece, buffer_size, edit_buffer};
use crate::sharing::{block_size, count_diverged, is_shared, vec_size};

/// Replies share pages of this size rather than copy them.
const STRING_PAGE_BYTES: usize = 16 << 10;
/// One write to a sparse string may touch many pages at random, so they are small.
const SPARSE_PAGE_BYTES: usize = 4 << 10;
/// A patch's share of the map's nodes.
const PATCH_INDEX_BYTES: usize = 40;

static ZEROS: LazyLock<Buffer> = LazyLock::new(|| Arc::new(vec![0; STRING_PAGE_BYTES]));

#[derive(Clone, Default)]
pub struct Pages {
    len: usize,
    head_len: usize,
    head: Option<Buffer>,
    /// By the offset at which each starts.
    patches: BTreeMap<usize, Buffer>,
    tail: Vec<Option<Buffer>>,
    /// The pages are small, and writing zeros does not allocate one.
    is_sparse: bool,
}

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

    /// The bytes from `offset`, which must be inside the string, as far as they lie together.
    #[inline]
    pub fn piece_at(&self, offset: usize) -> Piece<'_> {
        if let Some(in_tail) = offset.checked_sub(self.head_len) {
            let (page, start) = self.split(in_tail);
            let end = self.page_bytes().min(start + self.len - offset);
            return Piece { buffer: self.tail[page].as_ref().unwrap_or_else(|| &ZEROS), range: start..end };
        }
        let (_, in_page) = self.split(offset);
        let page_start = offset - in_page;
        match self.patches.range(page_start..).next() {
            Some((&start, patch)) if start == page_start => Piece { buffer: patch, range: in_page..patch.len() },
            next_patch => {
                let end = next_patch.map_or(self.head_len, |(&start, _)| start);
                Piece { buffer: self.head.as_ref().expect("the page has no patch"), range: offset..end }
            }
        }
    }

    /// Adds zeros up to `len`.
    pub fn grow(&mut self, len: usize) {
        if len > self.len {
            self.len = len;
            self.tail.resize((len - self.head_len).div_ceil(self.page_bytes()), None);
        }
    }

    /// The bytes must end inside the string.
    pub fn write(&mut self, mut offset: usize, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let (_, in_page) = self.split(offset.checked_sub(self.head_len).unwrap_or(offset));
            let mut len = bytes.len().min(self.page_bytes() - in_page);
            if offset < self.head_len {
                len = len.min(self.head_len - offset);
            }
            let (part, rest) = bytes.split_at(len);
            let is_needless = self.is_sparse && self.piece_at(offset).starts_with(part);
            if !is_needless {
                self.writable_at(offset)[..len].copy_from_slice(part);
            }
            offset += len;
            bytes = rest;
        }
    }

    /// The bytes from `offset` to at least the end of its page.
    #[inline]
    pub fn writable_at(&mut self, offset: usize) -> &mut [u8] {
        let page_bytes = self.page_bytes();
        if let Some(in_tail) = offset.checked_sub(self.head_len) {
            let (page, start) = self.split(in_tail);
            let page = self.tail[page].get_or_insert_with(|| Arc::new(vec![0; page_bytes]));
            return &mut edit_buffer(page)[start..];
        }
        let (_, in_page) = self.split(offset);
        let page_start = offset - in_page;
        if !self.patches.contains_key(&page_start) && self.head.as_ref().is_some_and(is_shared) {
            self.add_patch(page_start..self.head_len.min(page_start + page_bytes));
        }
        match self.patches.get_mut(&page_start) {
            Some(patch) => &mut edit_buffer(patch)[in_page..],
            None => &mut edit_buffer(self.head.as_mut().expect("the page has no patch"))[offset..],
        }
    }

    fn add_patch(&mut self, page: Range<usize>) {
        let head = self.head.as_ref().expect("the page has no patch");
        let patch = Arc::new(head[page.clone()].to_vec());
        count_diverged(buffer_size(&patch) + PATCH_INDEX_BYTES);
        self.patches.insert(page.start, patch);
        if self.patches.len() == self.head_len.div_ceil(self.page_bytes()) {
            self.head = None;
        }
    }

    /// The bytes that are held twice: in the head, and in a patch.
    pub fn redundant_bytes(&self) -> usize {
        if self.head.is_some() { self.patches.len() * self.page_bytes() } else { 0 }
    }

    pub fn can_merge_patches(&self) -> bool {
        !self.patches.is_empty() && self.head.as_ref().is_some_and(|head| !is_shared(head))
    }

    /// Writes patches back into the head and frees them, until `max_bytes` are done.
    pub fn merge_patches(&mut self, max_bytes: usize) {
        let Some(head) = self.head.as_mut().and_then(Arc::get_mut) else { return };
        let mut merged_bytes = 0;
        while merged_bytes < max_bytes
            && let Some((start, patch)) = self.patches.pop_first()
        {
            head[start..start + patch.len()].copy_from_slice(&patch);
            merged_bytes += patch.len();
        }
    }

    /// The head, if it is the whole string.
    pub fn whole_head(&self) -> Option<&Buffer> {
        self.head.as_ref().filter(|_| self.patches.is_empty() && self.tail.is_empty())
    }

    /// The size of the lists of pages, which is what `clone` copies.
    pub fn index_bytes(&self) -> usize {
        vec_size(&self.tail) + block_size(self.patches.len() * PATCH_INDEX_BYTES)
    }

    /// Missing pages count too, since any write may bring them into being.
    pub fn memory_usage(&self) -> usize {
        let pages = self.patches.len() + self.tail.len();
        self.index_bytes() + self.head.as_ref().map_or(0, buffer_size) + pages * super::size_with(self.page_bytes())
    }

    pub fn buffers(&self) -> impl Iterator<Item = &Buffer> {
        self.head.iter().chain(self.patches.values()).chain(self.tail.iter().flatten())
    }
}

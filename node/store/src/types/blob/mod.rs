//! The bytes of a long string or of a filter's layer.
//!
//! A blob is one buffer for as long as it can be changed without copying much. It gets pages when
//! it is large and must grow, or is large and written while a clone holds it.

mod pages;
mod value;
mod view;

use std::fmt;
use std::ops::{Deref, Range};
use std::sync::Arc;

use self::pages::Pages;
pub use self::view::BlobRef;
use crate::ValueType;
use crate::sharing::{self, arc_size, block_size, count_diverged, is_shared, vec_size};

/// The longest buffer that is copied whole to be written or to grow.
pub const MAX_COPIED_BYTES: usize = 64 << 10;

/// Replies hold these too, to send a string without copying it.
type Buffer = Arc<Vec<u8>>;

/// Consecutive bytes of a blob, with the place where they lie.
pub struct Piece<'a> {
    source: Source<'a>,
    range: Range<usize>,
}

enum Source<'a> {
    Buffer(&'a Buffer),
    Patch(&'a [u8]),
}

impl<'a> Piece<'a> {
    #[inline]
    fn of(buffer: &'a Buffer, range: Range<usize>) -> Self {
        Self { source: Source::Buffer(buffer), range }
    }

    /// The buffer that it lies in, and where. `None` for the few bytes of a patch.
    #[inline]
    pub fn in_buffer(&self) -> Option<(&'a Arc<Vec<u8>>, Range<usize>)> {
        match self.source {
            Source::Buffer(buffer) => Some((buffer, self.range.clone())),
            Source::Patch(_) => None,
        }
    }

    #[inline]
    fn bytes(&self) -> &'a [u8] {
        match self.source {
            Source::Buffer(buffer) => &buffer[self.range.clone()],
            Source::Patch(bytes) => &bytes[self.range.clone()],
        }
    }

    #[inline]
    fn truncate(&mut self, len: usize) {
        self.range.end = self.range.end.min(self.range.start + len);
    }
}

impl Deref for Piece<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.bytes()
    }
}

#[derive(Clone)]
pub struct Blob(Repr);

#[derive(Clone)]
enum Repr {
    Flat(Buffer),
    Paged(Arc<Pages>),
}

impl From<Arc<Vec<u8>>> for Blob {
    fn from(buffer: Arc<Vec<u8>>) -> Self {
        Self(Repr::Flat(buffer))
    }
}

impl From<Vec<u8>> for Blob {
    fn from(bytes: Vec<u8>) -> Self {
        Arc::new(bytes).into()
    }
}

impl Default for Blob {
    fn default() -> Self {
        Vec::new().into()
    }
}

/// Reading.
impl Blob {
    #[inline]
    pub fn view(&self) -> BlobRef<'_> {
        match &self.0 {
            Repr::Flat(buffer) => buffer.as_slice().into(),
            Repr::Paged(pages) => BlobRef::of_pages(pages),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.view().len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// A range inside the blob, for a reader that keeps the buffers instead of copying from them.
    #[inline]
    pub fn pieces(&self, mut range: Range<usize>) -> impl Iterator<Item = Piece<'_>> {
        std::iter::from_fn(move || {
            if range.is_empty() {
                return None;
            }
            let mut piece = match &self.0 {
                Repr::Flat(buffer) => Piece::of(buffer, range.clone()),
                Repr::Paged(pages) => pages.piece_at(range.start),
            };
            piece.truncate(range.len());
            range.start += piece.range.len();
            Some(piece)
        })
    }
}

/// Writing.
impl Blob {
    /// Zeros, for bits that will be set at random. A large one takes memory page by page as that happens.
    pub fn sparse(len: usize) -> Self {
        if len <= MAX_COPIED_BYTES {
            return vec![0; len].into();
        }
        let mut pages = Pages::sparse();
        pages.grow(len);
        Self(Repr::Paged(Arc::new(pages)))
    }

    /// Adds zeros up to `len`, if it is shorter.
    pub fn grow(&mut self, len: usize) {
        if len <= self.len() {
            return;
        }
        match &mut self.0 {
            Repr::Flat(buffer) if len <= MAX_COPIED_BYTES => edit_buffer(buffer).resize(len, 0),
            // One write far beyond the end usually sets a string's final size. The allocator has
            // the zeros at no cost, and the string stays in one piece.
            Repr::Flat(buffer) if buffer.len() <= MAX_COPIED_BYTES => {
                let mut longer = vec![0; len];
                longer[..buffer.len()].copy_from_slice(buffer);
                self.replace(longer);
            }
            _ => self.pages_mut().grow(len),
        }
    }

    /// Overwrites the bytes at `offset`. The blob grows as far as need be, and zeros fill any gap.
    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        self.grow(offset + bytes.len());
        match self.cheap_buffer_mut() {
            Some(buffer) => buffer[offset..offset + bytes.len()].copy_from_slice(bytes),
            None => self.pages_mut().write(offset, bytes),
        }
    }

    pub fn extend(&mut self, bytes: &[u8]) {
        self.write(self.len(), bytes);
    }

    /// Sets the bits of each mask in the byte at its offset, which must be inside the blob.
    pub fn set_bits(&mut self, masks: impl Iterator<Item = (usize, u8)>) {
        if let Some(buffer) = self.cheap_buffer_mut() {
            return masks.for_each(|(offset, mask)| buffer[offset] |= mask);
        }
        let pages = self.pages_mut();
        for (offset, mask) in masks {
            if pages.byte_at(offset) & mask != mask {
                pages.writable_at(offset, 1)[0] |= mask;
            }
        }
    }

    /// The bytes as one vector, which may copy all of them. It is meant for short strings.
    pub fn vec_mut(&mut self) -> &mut Vec<u8> {
        if let Repr::Paged(_) = self.0 {
            self.replace(self.view().to_vec());
        }
        match &mut self.0 {
            Repr::Flat(buffer) => edit_buffer(buffer),
            Repr::Paged(_) => unreachable!("the pages have just been joined"),
        }
    }

    fn replace(&mut self, bytes: Vec<u8>) {
        count_diverged(self.shared_bytes());
        *self = bytes.into();
    }

    /// The one buffer, unless there are pages or writing to it would copy too much.
    #[inline]
    fn cheap_buffer_mut(&mut self) -> Option<&mut Vec<u8>> {
        match &mut self.0 {
            Repr::Flat(buffer) if buffer.len() <= MAX_COPIED_BYTES || !is_shared(buffer) => Some(edit_buffer(buffer)),
            _ => None,
        }
    }

    fn pages_mut(&mut self) -> &mut Pages {
        if let Repr::Flat(buffer) = &self.0 {
            self.0 = Repr::Paged(Arc::new(Pages::with_head(buffer.clone())));
        }
        match &mut self.0 {
            Repr::Paged(pages) => sharing::edit(pages, Pages::index_bytes),
            Repr::Flat(_) => unreachable!("the blob has just been given pages"),
        }
    }
}

impl fmt::Debug for Blob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.view().fmt(f)
    }
}

#[inline]
fn edit_buffer(buffer: &mut Buffer) -> &mut Vec<u8> {
    sharing::edit(buffer, vec_size)
}

fn buffer_size(buffer: &Buffer) -> usize {
    size_with(buffer.capacity())
}

/// The memory that a buffer of this capacity takes.
fn size_with(capacity: usize) -> usize {
    arc_size::<Vec<u8>>() + block_size(capacity)
}

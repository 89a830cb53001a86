//! Encoded requests that share their large arguments with the values made from them.

use std::ops::{Deref, Range};
use std::sync::Arc;

use crate::large::find_large;
use crate::reply::{write_bulk, write_header};

/// A run of bytes. A shared one can be kept without a copy.
#[derive(Clone, Copy)]
pub enum Piece<'a> {
    Bytes(&'a [u8]),
    Shared(&'a Arc<Vec<u8>>),
}

impl Deref for Piece<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Shared(bytes) => bytes,
        }
    }
}

/// A shared run, and the index of the plain byte before which it belongs.
pub(crate) struct Insert {
    pub at: usize,
    pub bytes: Arc<Vec<u8>>,
}

/// The bytes from `start` on, with the inserts in their places.
pub(crate) fn interleave<'a>(
    bytes: &'a [u8],
    start: usize,
    inserts: &'a [Insert],
) -> impl Iterator<Item = Piece<'a>> + Clone {
    let tail = &bytes[inserts.last().map_or(start, |insert| insert.at)..];
    let mut from = start;
    let pairs = inserts.iter().flat_map(move |insert| {
        let before = &bytes[std::mem::replace(&mut from, insert.at)..insert.at];
        [Piece::Bytes(before), Piece::Shared(&insert.bytes)]
    });
    pairs.chain([Piece::Bytes(tail)]).filter(|piece| !piece.is_empty())
}

/// A place in a [`PieceBuffer`], between two requests.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Boundary {
    bytes: usize,
    inserts: usize,
}

#[derive(Default)]
pub struct PieceBuffer {
    bytes: Vec<u8>,
    inserts: Vec<Insert>,
    inserted_bytes: usize,
}

impl PieceBuffer {
    pub fn with_capacity(bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes), ..Self::default() }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() + self.inserted_bytes
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The memory of its own, without the shared runs.
    pub fn allocated_bytes(&self) -> usize {
        self.bytes.capacity()
    }

    pub fn shared_bytes(&self) -> usize {
        self.inserted_bytes
    }

    pub fn shrink(&mut self) {
        self.bytes.shrink_to_fit();
    }

    /// Copies each shared run that has another holder.
    pub fn stop_sharing(&mut self) {
        for insert in &mut self.inserts {
            Arc::make_mut(&mut insert.bytes);
        }
    }

    #[inline]
    pub fn end(&self) -> Boundary {
        Boundary { bytes: self.bytes.len(), inserts: self.inserts.len() }
    }

    pub fn pieces(&self) -> impl Iterator<Item = Piece<'_>> {
        interleave(&self.bytes, 0, &self.inserts)
    }

    /// The pieces of a range of its bytes. A shared run that the range cuts comes as plain bytes.
    pub fn pieces_in(&self, range: Range<usize>) -> impl Iterator<Item = Piece<'_>> {
        let mut piece_end = 0;
        self.pieces().filter_map(move |piece| {
            let piece_start = piece_end;
            piece_end += piece.len();
            let start = range.start.clamp(piece_start, piece_end) - piece_start;
            let end = range.end.clamp(piece_start, piece_end) - piece_start;
            match piece {
                _ if start == end => None,
                Piece::Shared(_) if end - start == piece.len() => Some(piece),
                Piece::Shared(bytes) => Some(Piece::Bytes(&bytes[start..end])),
                Piece::Bytes(bytes) => Some(Piece::Bytes(&bytes[start..end])),
            }
        })
    }

    pub fn push(&mut self, piece: Piece<'_>) {
        match piece {
            Piece::Bytes(bytes) => self.bytes.extend_from_slice(bytes),
            Piece::Shared(bytes) => {
                self.inserted_bytes += bytes.len();
                self.inserts.push(Insert { at: self.bytes.len(), bytes: bytes.clone() });
            }
        }
    }

    /// Appends a request. An argument that is one of `large` is shared.
    #[inline]
    pub fn push_request(&mut self, arguments: &[impl AsRef<[u8]>], large: &[Arc<Vec<u8>>]) {
        write_header(&mut self.bytes, b'*', arguments.len() as i64);
        for argument in arguments {
            match find_large(large, argument.as_ref()) {
                Some(shared) => self.push_shared_bulk(shared),
                None => write_bulk(&mut self.bytes, argument.as_ref()),
            }
        }
    }

    #[cold]
    fn push_shared_bulk(&mut self, bytes: &Arc<Vec<u8>>) {
        write_header(&mut self.bytes, b'$', bytes.len() as i64);
        self.push(Piece::Shared(bytes));
        self.bytes.extend_from_slice(b"\r\n");
    }

    pub fn insert(&mut self, place: Boundary, bytes: &[u8]) {
        self.bytes.splice(place.bytes..place.bytes, bytes.iter().copied());
        for insert in &mut self.inserts[place.inserts..] {
            insert.at += bytes.len();
        }
    }
}

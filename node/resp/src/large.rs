//! Large arguments. Each is read into a buffer of its own, which a value can then keep without a copy.

use std::sync::Arc;

/// An argument of this size or more counts as large.
pub const LARGE_ARGUMENT_BYTES: usize = 1 << 20;
/// The buffer grows by this factor, and its last step is exactly to the argument's length. So the old
/// buffer adds only 3% at that step, and a client cannot claim much more than it has sent.
const GROWTH_FACTOR: usize = 32;
const MIN_CAPACITY: usize = 1024;
/// The most room that one read gets. Zeroing a whole large buffer at once would hold up other clients.
const READ_BYTES: usize = 256 * 1024;

/// The buffer among `large` of which `argument` is the whole.
#[inline]
pub fn find_large<'a>(large: &'a [Arc<Vec<u8>>], argument: &[u8]) -> Option<&'a Arc<Vec<u8>>> {
    if argument.len() < LARGE_ARGUMENT_BYTES {
        return None;
    }
    large.iter().find(|buffer| std::ptr::eq(buffer.as_slice(), argument))
}

/// A large argument that is still arriving.
pub(crate) struct Incoming {
    bytes: Vec<u8>,
    pub filled: usize,
    length: usize,
}

impl Incoming {
    pub fn new(length: usize, first_bytes: &[u8]) -> Self {
        let mut incoming = Self { bytes: Vec::new(), filled: first_bytes.len(), length };
        incoming.make_room(first_bytes.len());
        incoming.bytes.extend_from_slice(first_bytes);
        incoming
    }

    pub fn is_whole(&self) -> bool {
        self.filled == self.length
    }

    pub fn allocated_bytes(&self) -> usize {
        self.bytes.capacity()
    }

    /// Room to read into. Add what was read to `filled`.
    pub fn spare(&mut self) -> &mut [u8] {
        self.make_room(self.filled + 1);
        let end = (self.filled + READ_BYTES).min(self.bytes.capacity()).min(self.length);
        self.bytes.resize(end.max(self.bytes.len()), 0);
        &mut self.bytes[self.filled..]
    }

    fn make_room(&mut self, needed: usize) {
        if needed > self.bytes.capacity() {
            let mut capacity = self.length;
            while capacity / GROWTH_FACTOR >= needed.max(MIN_CAPACITY) {
                capacity /= GROWTH_FACTOR;
            }
            self.bytes.reserve_exact(capacity - self.bytes.len());
        }
    }

    pub fn finish(self) -> Arc<Vec<u8>> {
        assert!(self.is_whole());
        Arc::new(self.bytes)
    }
}

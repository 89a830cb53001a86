//! HyperLogLogs, which are strings in Redis's byte format.
//!
//! ```text
//! | "HYLL" | 0: dense, 1: sparse | 3 unused | cached count: u64, stale if its top bit is set | registers |
//! ```
//!
//! The dense form has 16,384 registers of six bits, lowest bits first. A client can store any
//! bytes under a key, so nothing here trusts them.

mod estimate;
mod sparse;

pub use self::estimate::estimate;
pub use self::sparse::Run;
use super::murmur;

pub const SIGNATURE: &[u8] = b"HYLL";
pub const REGISTER_COUNT: usize = 1 << INDEX_BITS;
const INDEX_BITS: u32 = 14;
const HEADER_BYTES: usize = 16;
const DENSE_BYTES: usize = HEADER_BYTES + REGISTER_COUNT * 6 / 8;
const FORM: usize = 4;
const CACHE: std::ops::Range<usize> = 8..HEADER_BYTES;
const HASH_SEED: u64 = 0xadc8_3b19;

pub type Registers = [u8; REGISTER_COUNT];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The string has no HyperLogLog's header.
    NotOne,
    /// The sparse runs do not cover exactly the registers.
    Corrupt,
}

/// A string whose header has been checked.
pub struct HyperLogLog<B>(B);

/// The bytes of a HyperLogLog that has seen nothing.
pub fn empty() -> Vec<u8> {
    let mut bytes = b"HYLL\x01".to_vec();
    bytes.resize(HEADER_BYTES, 0);
    bytes.extend(Run::zeros(REGISTER_COUNT).encode());
    bytes
}

/// The register that an element falls in, and the value that it raises it to.
pub fn observe(element: &[u8]) -> (usize, u8) {
    let hash = murmur::hash(element, HASH_SEED);
    let rest = hash >> INDEX_BITS | 1 << (64 - INDEX_BITS);
    (hash as usize % REGISTER_COUNT, rest.trailing_zeros() as u8 + 1)
}

impl<B: AsRef<[u8]>> HyperLogLog<B> {
    pub fn open(string: B) -> Result<Self, Fault> {
        match string.as_ref() {
            bytes @ [b'H', b'Y', b'L', b'L', 0, ..] if bytes.len() == DENSE_BYTES => Ok(Self(string)),
            bytes @ [b'H', b'Y', b'L', b'L', 1, ..] if bytes.len() >= HEADER_BYTES => Ok(Self(string)),
            _ => Err(Fault::NotOne),
        }
    }

    pub fn is_dense(&self) -> bool {
        self.0.as_ref()[FORM] == 0
    }

    fn body(&self) -> &[u8] {
        &self.0.as_ref()[HEADER_BYTES..]
    }

    pub fn cached_count(&self) -> Option<u64> {
        let count = u64::from_le_bytes(self.0.as_ref()[CACHE].try_into().ok()?);
        (count >> 63 == 0).then_some(count)
    }

    /// The runs of the sparse form.
    pub fn runs(&self) -> impl Iterator<Item = Run> {
        sparse::runs(self.body())
    }

    /// Raises each of `registers` to this one's value.
    pub fn merge_into(&self, registers: &mut Registers) -> Result<(), Fault> {
        if !self.is_dense() {
            return sparse::merge_into(self.body(), registers);
        }
        for (&[a, b, c], four) in self.body().as_chunks().0.iter().zip(registers.as_chunks_mut::<4>().0) {
            let bits = u32::from_le_bytes([a, b, c, 0]);
            for (position, register) in four.iter_mut().enumerate() {
                *register = (*register).max((bits >> (6 * position)) as u8 & 63);
            }
        }
        Ok(())
    }
}

impl HyperLogLog<&mut Vec<u8>> {
    pub fn cache_count(&mut self, count: u64) {
        self.0[CACHE].copy_from_slice(&count.to_le_bytes());
    }

    pub fn forget_count(&mut self) {
        self.0[CACHE.end - 1] |= 0x80;
    }

    /// Raises a register, and returns whether it was lower. The string turns dense rather than
    /// grow beyond `max_sparse_bytes`.
    pub fn raise(&mut self, index: usize, value: u8, max_sparse_bytes: usize) -> Result<bool, Fault> {
        let raised = if self.is_dense() {
            raise_dense(&mut self.0[HEADER_BYTES..], index, value)
        } else if let Some(raised) = sparse::raise(self.0, index, value, max_sparse_bytes)? {
            raised
        } else {
            self.make_dense()?;
            raise_dense(&mut self.0[HEADER_BYTES..], index, value)
        };
        if raised {
            self.forget_count();
        }
        Ok(raised)
    }

    pub fn make_dense(&mut self) -> Result<(), Fault> {
        if self.is_dense() {
            return Ok(());
        }
        let mut registers = [0; REGISTER_COUNT];
        self.merge_into(&mut registers)?;
        self.0.truncate(HEADER_BYTES);
        self.0.reserve_exact(DENSE_BYTES - HEADER_BYTES);
        self.0[FORM] = 0;
        for four in registers.as_chunks::<4>().0 {
            let bits = four.iter().rev().fold(0, |bits, &register| bits << 6 | u32::from(register));
            self.0.extend_from_slice(&bits.to_le_bytes()[..3]);
        }
        Ok(())
    }
}

fn raise_dense(body: &mut [u8], index: usize, value: u8) -> bool {
    let (three, shift) = (&mut body.as_chunks_mut::<3>().0[index / 4], 6 * (index % 4));
    let bits = u32::from_le_bytes([three[0], three[1], three[2], 0]);
    let is_lower = bits >> shift & 63 < u32::from(value);
    if is_lower {
        three.copy_from_slice(&(bits & !(63 << shift) | u32::from(value) << shift).to_le_bytes()[..3]);
    }
    is_lower
}

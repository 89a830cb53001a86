//! What SCAN, HSCAN, SSCAN and ZSCAN share.

use crate::glob;
use crate::prelude::*;

/// A step may find nothing, so the steps of one call are bounded too.
const STEPS_PER_ITEM: usize = 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ScanKind {
    Keys,
    Hash,
    Members,
    SortedSet,
}

pub struct ScanOptions<'a> {
    pub cursor: u64,
    pub count: usize,
    pub pattern: Option<&'a [u8]>,
    pub type_name: Option<&'a [u8]>,
    pub without_values: bool,
}

pub fn parse_cursor(arg: &[u8]) -> Outcome<u64> {
    let text = str::from_utf8(arg).unwrap_or("?");
    // Clients that hold the cursor in a signed integer send large ones back negative.
    text.parse().or_else(|_| text.parse().map(i64::cast_unsigned)).map_err(|_| Error::new("ERR invalid cursor"))
}

impl<'a> ScanOptions<'a> {
    /// Takes the arguments from the cursor on.
    pub fn parse(args: Args<'a>, kind: ScanKind) -> Outcome<Self> {
        let mut options =
            Self { cursor: parse_cursor(args[0])?, count: 10, pattern: None, type_name: None, without_values: false };
        let mut rest = &args[1..];
        while let Some(word) = rest.split_off_first() {
            let mut value = || rest.split_off_first().copied().ok_or(Error::SYNTAX);
            match &*keyword(word) {
                b"COUNT" => {
                    options.count = usize::try_from(args::integer(value()?)?)
                        .ok()
                        .filter(|&count| count > 0)
                        .ok_or(Error::SYNTAX)?
                }
                b"MATCH" => options.pattern = Some(value()?),
                b"TYPE" if kind == ScanKind::Keys => options.type_name = Some(value()?),
                b"NOVALUES" if kind == ScanKind::Hash => options.without_values = true,
                b"NOSCORES" if kind == ScanKind::SortedSet => options.without_values = true,
                b"NOVALUES" => return Err(Error::new("ERR NOVALUES option can only be used in HSCAN")),
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| glob::matches(pattern, name))
    }

    /// Calls `step` with a cursor until it has seen enough items, and returns the cursor to go on
    /// from. `step` returns the next cursor, and adds what it saw, matching or not, to the count.
    pub fn run(&self, mut step: impl FnMut(u64, &mut usize) -> u64) -> u64 {
        let (mut cursor, mut seen) = (self.cursor, 0);
        for _ in 0..self.count.saturating_mul(STEPS_PER_ITEM) {
            cursor = step(cursor, &mut seen);
            if cursor == 0 || seen >= self.count {
                break;
            }
        }
        cursor
    }
}

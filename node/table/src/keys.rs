//! Where a command's keys are among its arguments.

use keyfleet_resp::parse_integer;
use smallvec::SmallVec;

use crate::Args;
use crate::flags::KeyFlags;

/// Each key's index among the arguments, and what the command does to it.
pub type KeyPositions = SmallVec<[(usize, KeyFlags); 8]>;

#[derive(Clone, Copy, Debug)]
pub enum Begin {
    Index(usize),
    /// After this word, searched from this index on; backwards if it is negative.
    Keyword(&'static str, isize),
    Unknown,
}

#[derive(Clone, Copy, Debug)]
pub enum Find {
    /// `last` counts from the first key, or from the end if negative. With a `limit`, only that
    /// fraction of the remaining arguments are keys.
    Range {
        last: isize,
        step: usize,
        limit: usize,
    },
    /// A number of keys, then the keys.
    Counted,
    Unknown,
}

#[derive(Clone, Copy, Debug)]
pub struct KeySpec {
    pub begin: Begin,
    pub find: Find,
    pub flags: KeyFlags,
}

impl KeySpec {
    pub fn at(index: usize, flags: KeyFlags) -> Self {
        Self::range(index, 0, 1, flags)
    }

    /// From `first` to `last`, which counts from `first`, or from the end if negative.
    pub fn range(first: usize, last: isize, step: usize, flags: KeyFlags) -> Self {
        Self { begin: Begin::Index(first), find: Find::Range { last, step, limit: 0 }, flags }
    }

    /// The argument at `index` says how many keys follow it.
    pub fn counted(index: usize, flags: KeyFlags) -> Self {
        Self { begin: Begin::Index(index), find: Find::Counted, flags }
    }

    /// One key after a word that is optional.
    pub fn after(word: &'static str, search_from: isize, flags: KeyFlags) -> Self {
        Self { begin: Begin::Keyword(word, search_from), ..Self::at(0, flags) }
    }

    /// Keys that only the command's own key finder can place.
    pub fn unknown(flags: KeyFlags) -> Self {
        Self { begin: Begin::Unknown, find: Find::Unknown, flags }
    }

    /// Adds this spec's keys. `None` when the arguments do not fit it.
    pub(crate) fn locate(&self, args: Args<'_>, found: &mut KeyPositions) -> Option<()> {
        let first = match self.begin {
            Begin::Index(index) => index,
            Begin::Keyword(word, from) => match find_word(args, word, from) {
                Some(index) => index + 1,
                None => return Some(()),
            },
            Begin::Unknown => return Some(()),
        };
        let (first, end, step) = match self.find {
            Find::Range { last: last @ 0.., step, .. } => (first, first + last as usize + 1, step),
            Find::Range { last, step, limit } => {
                let span = args.len().checked_sub(first)? / limit.max(1);
                (first, (first + span).checked_add_signed(last + 1)?, step)
            }
            Find::Counted => {
                let count = usize::try_from(parse_integer(args.get(first)?)?).ok()?;
                (first + 1, count.checked_add(first + 1)?, 1)
            }
            Find::Unknown => return Some(()),
        };
        (end <= args.len()).then(|| found.extend((first..end).step_by(step).map(|index| (index, self.flags))))
    }
}

fn find_word(args: Args<'_>, word: &str, from: isize) -> Option<usize> {
    let is_word = |&index: &usize| args[index].eq_ignore_ascii_case(word.as_bytes());
    match usize::try_from(from) {
        Ok(from) => (from..args.len() - 1).find(is_word),
        Err(_) => (1..=args.len().checked_add_signed(from)?).rev().find(is_word),
    }
}

//! The value of `notify-keyspace-events`.

use crate::kinds::{Kind, Refusal};

bitflags::bitflags! {
    /// The classes of keyspace event, and the two families of channel that they go to.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Events: u16 {
        const GENERIC = 1;
        const STRING = 1 << 1;
        const LIST = 1 << 2;
        const SET = 1 << 3;
        const HASH = 1 << 4;
        const SORTED_SET = 1 << 5;
        const EXPIRED = 1 << 6;
        const EVICTED = 1 << 7;
        const STREAM = 1 << 8;
        const MODULE = 1 << 9;
        const ALL = (1 << 10) - 1;
        const NEW = 1 << 10;
        const KEYSPACE = 1 << 11;
        const KEYEVENT = 1 << 12;
        const KEY_MISS = 1 << 13;
    }
}

const LETTERS: [(u8, Events); 15] = [
    (b'A', Events::ALL),
    (b'g', Events::GENERIC),
    (b'$', Events::STRING),
    (b'l', Events::LIST),
    (b's', Events::SET),
    (b'h', Events::HASH),
    (b'z', Events::SORTED_SET),
    (b'x', Events::EXPIRED),
    (b'e', Events::EVICTED),
    (b't', Events::STREAM),
    (b'd', Events::MODULE),
    (b'n', Events::NEW),
    (b'K', Events::KEYSPACE),
    (b'E', Events::KEYEVENT),
    (b'm', Events::KEY_MISS),
];

pub(crate) struct EventLetters;

impl Kind<Events> for EventLetters {
    fn parse(&self, text: &[u8], _: &Events) -> Result<Events, Refusal> {
        let classes =
            text.iter().map(|byte| LETTERS.iter().find(|(letter, _)| letter == byte).map(|&(_, class)| class));
        classes.collect::<Option<_>>().ok_or_else(|| "Invalid event class character. Use 'Ag$lshzxeKEtmdn'.".into())
    }

    fn show(&self, value: &Events) -> Vec<u8> {
        let mut left = *value;
        let mut letters = Vec::new();
        for (letter, class) in LETTERS {
            if left.contains(class) {
                left.remove(class);
                letters.push(letter);
            }
        }
        letters
    }
}

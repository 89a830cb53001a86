//! The kinds of value that directives take: how each is read and shown.

use std::ffi::OsStr;
use std::ops::RangeInclusive;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use keyfleet_resp::parse_integer;

/// Why a value was refused, in Redis's words.
pub(crate) type Refusal = String;

pub(crate) trait Kind<T> {
    fn parse(&self, text: &[u8], current: &T) -> Result<T, Refusal>;
    fn show(&self, value: &T) -> Vec<u8>;
}

pub(crate) struct YesNo;

impl Kind<bool> for YesNo {
    fn parse(&self, text: &[u8], _: &bool) -> Result<bool, Refusal> {
        match &text.to_ascii_lowercase()[..] {
            b"yes" => Ok(true),
            b"no" => Ok(false),
            _ => Err("argument must be 'yes' or 'no'".into()),
        }
    }

    fn show(&self, value: &bool) -> Vec<u8> {
        if *value { "yes" } else { "no" }.into()
    }
}

fn within<T: TryFrom<i128>>(value: i128, range: &RangeInclusive<i128>) -> Result<T, Refusal> {
    let fitting = T::try_from(value).ok().filter(|_| range.contains(&value));
    fitting.ok_or_else(|| format!("argument must be between {} and {} inclusive", range.start(), range.end()))
}

pub(crate) struct Int(pub RangeInclusive<i128>);

impl<T: TryFrom<i128> + ToString> Kind<T> for Int {
    fn parse(&self, text: &[u8], _: &T) -> Result<T, Refusal> {
        within(parse_integer(text).ok_or("argument couldn't be parsed into an integer")?.into(), &self.0)
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }
}

/// A size with a unit in any case: `k`, `m`, `g` count in thousands, and `kb`, `mb`, `gb` in 1,024s.
pub fn parse_memory(text: &[u8]) -> Option<u64> {
    let text = str::from_utf8(text).ok()?.to_ascii_lowercase();
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let factor: u64 = match unit {
        "" | "b" => 1,
        "k" => 1_000,
        "m" => 1_000_000,
        "g" => 1_000_000_000,
        "kb" => 1 << 10,
        "mb" => 1 << 20,
        "gb" => 1 << 30,
        _ => return None,
    };
    digits.parse::<u64>().ok()?.checked_mul(factor)
}

pub(crate) struct Memory(pub RangeInclusive<i128>);

impl<T: TryFrom<i128> + ToString> Kind<T> for Memory {
    fn parse(&self, text: &[u8], _: &T) -> Result<T, Refusal> {
        within(parse_memory(text).ok_or("argument must be a memory value")?.into(), &self.0)
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }
}

pub(crate) struct FileMode;

impl Kind<u32> for FileMode {
    fn parse(&self, text: &[u8], _: &u32) -> Result<u32, Refusal> {
        let mode = str::from_utf8(text).ok().and_then(|text| u32::from_str_radix(text, 8).ok());
        within(mode.ok_or("argument couldn't be parsed as an octal number")?.into(), &(0..=0o777))
    }

    fn show(&self, value: &u32) -> Vec<u8> {
        format!("{value:o}").into()
    }
}

/// Any bytes.
pub(crate) struct Text;

impl Kind<Vec<u8>> for Text {
    fn parse(&self, text: &[u8], _: &Vec<u8>) -> Result<Vec<u8>, Refusal> {
        Ok(text.to_vec())
    }

    fn show(&self, value: &Vec<u8>) -> Vec<u8> {
        value.clone()
    }
}

impl Kind<PathBuf> for Text {
    fn parse(&self, text: &[u8], _: &PathBuf) -> Result<PathBuf, Refusal> {
        Ok(OsStr::from_bytes(text).into())
    }

    fn show(&self, value: &PathBuf) -> Vec<u8> {
        value.as_os_str().as_bytes().to_vec()
    }
}

/// A name inside `dir`. It holds the directive's name, for the refusal.
pub(crate) struct FileName(pub &'static str);

impl Kind<PathBuf> for FileName {
    fn parse(&self, text: &[u8], current: &PathBuf) -> Result<PathBuf, Refusal> {
        match text {
            b"" => Err(format!("{} can't be empty", self.0)),
            _ if text.contains(&b'/') || text.contains(&b'\\') || text == b".." => {
                Err(format!("{} can't be a path, just a filename", self.0))
            }
            _ => Text.parse(text, current),
        }
    }

    fn show(&self, value: &PathBuf) -> Vec<u8> {
        Text.show(value)
    }
}

/// A name or address that other nodes are told, and so must be safe in their lines of text. It
/// holds the punctuation that is allowed.
pub(crate) struct Name(pub &'static str);

pub(crate) const HOSTNAME: Name = Name("-.");
pub(crate) const ADDRESS: Name = Name("-._:%");
const MAX_NAME_BYTES: usize = 255;

impl Kind<String> for Name {
    fn parse(&self, text: &[u8], _: &String) -> Result<String, Refusal> {
        if text.len() > MAX_NAME_BYTES {
            return Err(format!("Hostnames must be less than {} characters", MAX_NAME_BYTES + 1));
        }
        if !text.iter().all(|byte| byte.is_ascii_alphanumeric() || self.0.as_bytes().contains(byte)) {
            return Err(match self.0 {
                "-." => "Hostnames may only contain alphanumeric characters, hyphens or dots".into(),
                allowed => format!("it may only contain alphanumeric characters and any of {allowed}"),
            });
        }
        Ok(String::from_utf8_lossy(text).into_owned())
    }

    fn show(&self, value: &String) -> Vec<u8> {
        value.clone().into()
    }
}

/// An enum whose variants have names.
pub trait Choice: Copy + PartialEq + 'static {
    const NAMES: &'static [(&'static str, Self)];

    fn name(self) -> &'static str {
        Self::NAMES.iter().find(|(_, choice)| *choice == self).map_or("", |(name, _)| name)
    }
}

pub(crate) fn not_one_of<'a>(names: impl Iterator<Item = &'a str>) -> Refusal {
    format!("argument(s) must be one of the following: {}", names.collect::<Vec<_>>().join(", "))
}

pub(crate) struct OneOf;

impl<T: Choice> Kind<T> for OneOf {
    fn parse(&self, text: &[u8], _: &T) -> Result<T, Refusal> {
        let found = T::NAMES.iter().find(|(name, _)| text.eq_ignore_ascii_case(name.as_bytes()));
        found.map(|&(_, choice)| choice).ok_or_else(|| not_one_of(T::NAMES.iter().map(|&(name, _)| name)))
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.name().into()
    }
}

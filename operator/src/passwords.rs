//! The password that the nodes should have, and those that some may still have.

use ring::rand::{SecureRandom, SystemRandom};

/// A node that was unreachable through more changes than this must be restarted by hand.
const MAX_EARLIER: usize = 3;
const MAX_PASSWORD_BYTES: usize = 512;

/// An empty password stands for none. Deliberately not `Debug`.
#[derive(Clone, Default, PartialEq)]
pub struct Passwords {
    pub current: String,
    pub earlier: Vec<String>,
    /// What nodes prove to each other on the bus, so that a stranger at a peer's old address is refused.
    pub bus_secret: String,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Unusable {
    #[error("has no key `password`, or an empty one")]
    Empty,
    #[error("has a password that is not one line of UTF-8 text")]
    NotOneLine,
    #[error("has a password of more than {MAX_PASSWORD_BYTES} bytes")]
    TooLong,
}

impl Passwords {
    /// What `known` becomes when the spec asks for `wanted`.
    pub fn changed(known: Option<&Self>, wanted: String) -> Self {
        let all = known.into_iter().flat_map(Self::newest_first);
        let earlier = all.filter(|old| *old != wanted).take(MAX_EARLIER).map(str::to_owned).collect();
        let bus_secret = known.map(|known| known.bus_secret.clone()).filter(|secret| !secret.is_empty());
        Self { current: wanted, earlier, bus_secret: bus_secret.unwrap_or_else(generate) }
    }

    pub fn newest_first(&self) -> impl Iterator<Item = &str> {
        [&self.current].into_iter().chain(&self.earlier).map(String::as_str)
    }
}

/// Reads a password from a Secret's value, without the line ending that editors add.
pub fn read(value: &[u8]) -> Result<String, Unusable> {
    let text = str::from_utf8(value).map_err(|_| Unusable::NotOneLine)?;
    match text.trim_end_matches(['\r', '\n']) {
        "" => Err(Unusable::Empty),
        line if line.contains(['\r', '\n', '\0']) => Err(Unusable::NotOneLine),
        line if line.len() > MAX_PASSWORD_BYTES => Err(Unusable::TooLong),
        line => Ok(line.to_owned()),
    }
}

/// 192 random bits, in characters that need no quoting in a shell or URL.
pub fn generate() -> String {
    let mut bytes = [0; 24];
    SystemRandom::new().fill(&mut bytes).expect("the system has a source of random numbers");
    crate::digest::hex(&bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn recent_passwords_are_remembered_once_each() {
        let change = |known: Option<Passwords>, wanted: &str| Some(Passwords::changed(known.as_ref(), wanted.into()));
        let after = |all: &[&str]| all.iter().copied().fold(None, change).unwrap();
        assert!(after(&["a"]).earlier.is_empty());
        assert_eq!(after(&["a", "", "a", "a"]).earlier, [""]);
        assert_eq!(after(&["a", "b", "c", "d", "e"]).earlier, ["d", "c", "b"]);
    }

    #[test]
    fn a_password_is_one_line_kept_as_typed() {
        assert_eq!(read(b" a \"$b\" \r\n").unwrap(), " a \"$b\" ");
        assert_eq!(read(b"\n"), Err(Unusable::Empty));
        assert_eq!(read(b"a\nb"), Err(Unusable::NotOneLine));
        assert_eq!(read(&[b'a'; 513]), Err(Unusable::TooLong));
    }
}

//! Splitting a line into words, with the quoting of inline requests, config files and redis-cli.
//!
//! Double quotes take the escapes `\n \r \t \b \a \xHH`; single quotes take only `\'`. A closing
//! quote must end its word.

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unbalanced quotes")]
pub struct UnbalancedQuotes;

pub struct Words<'a> {
    rest: &'a [u8],
}

fn is_space(byte: u8) -> bool {
    byte.is_ascii_whitespace() || byte == 0x0b
}

impl<'a> Words<'a> {
    pub fn new(line: &'a [u8]) -> Self {
        Self { rest: line }
    }

    /// The text that is left, from the start of the next word.
    pub fn rest(&self) -> &'a [u8] {
        &self.rest[self.rest.iter().take_while(|&&byte| is_space(byte)).count()..]
    }

    fn word(&mut self) -> Result<Vec<u8>, UnbalancedQuotes> {
        let mut word = Vec::new();
        while let [byte, rest @ ..] = self.rest {
            self.rest = rest;
            match *byte {
                b' ' | b'\t' | b'\r' | b'\n' => break,
                quote @ (b'"' | b'\'') => {
                    self.quoted(quote, &mut word)?;
                    break;
                }
                byte => word.push(byte),
            }
        }
        Ok(word)
    }

    fn quoted(&mut self, quote: u8, word: &mut Vec<u8>) -> Result<(), UnbalancedQuotes> {
        let hex = |digit: u8| char::from(digit).to_digit(16).unwrap_or(0) as u8;
        loop {
            let (byte, used) = match (quote, self.rest) {
                (_, []) => return Err(UnbalancedQuotes),
                (b'"', [b'\\', b'x', high, low, ..]) if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() => {
                    (hex(*high) << 4 | hex(*low), 4)
                }
                (b'"', [b'\\', escaped, ..]) => (unescape(*escaped), 2),
                (b'\'', [b'\\', b'\'', ..]) => (b'\'', 2),
                (_, [byte, rest @ ..]) if *byte == quote => {
                    self.rest = rest;
                    return if rest.first().is_none_or(|&next| is_space(next)) {
                        Ok(())
                    } else {
                        Err(UnbalancedQuotes)
                    };
                }
                (_, [byte, ..]) => (*byte, 1),
            };
            word.push(byte);
            self.rest = &self.rest[used..];
        }
    }
}

const ESCAPES: [(u8, u8); 7] =
    [(b'n', b'\n'), (b'r', b'\r'), (b't', b'\t'), (b'b', 8), (b'a', 7), (b'"', b'"'), (b'\\', b'\\')];

fn unescape(letter: u8) -> u8 {
    ESCAPES.iter().find(|escape| escape.0 == letter).map_or(letter, |escape| escape.1)
}

impl Iterator for Words<'_> {
    type Item = Result<Vec<u8>, UnbalancedQuotes>;

    fn next(&mut self) -> Option<Self::Item> {
        self.rest = self.rest();
        (!self.rest.is_empty()).then(|| self.word().inspect_err(|_| self.rest = &[]))
    }
}

/// Any bytes as one double-quoted word of printable ASCII.
pub fn quote(bytes: &[u8]) -> String {
    let mut text = String::from('"');
    for &byte in bytes {
        match ESCAPES.iter().find(|escape| escape.1 == byte) {
            Some(&(letter, _)) => text.extend(['\\', char::from(letter)]),
            None if byte == b' ' || byte.is_ascii_graphic() => text.push(char::from(byte)),
            None => text.push_str(&format!("\\x{byte:02x}")),
        }
    }
    text + "\""
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split(line: &str) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
        Words::new(line.as_bytes()).collect()
    }

    #[test]
    fn quotes_group_and_escape() {
        assert_eq!(split(r#" a  "b c\x41\n" 'd\'\n' "" "#).unwrap(), [&b"a"[..], b"b cA\n", b"d'\\n", b""]);
    }

    #[test]
    fn an_open_or_misplaced_quote_is_refused() {
        for line in [r#"a "b"#, "a 'b", r#""a"b"#] {
            assert_eq!(split(line), Err(UnbalancedQuotes));
        }
    }

    #[test]
    fn every_byte_survives_quoting() {
        let bytes: Vec<u8> = (0..=255).collect();
        assert_eq!(split(&quote(&bytes)).unwrap(), [bytes]);
    }
}

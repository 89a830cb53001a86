//! `cjson.decode`.

use std::borrow::Cow;

use super::{Setting, expect_one_argument};
use crate::raw::{Args, Outcome, Raise, Stack};

pub fn decode(args: Args<'_>, stack: &mut Stack<'_>) -> Outcome {
    expect_one_argument(args)?;
    let text = args.bytes(1)?;
    if matches!(text, [0, _, ..] | [_, 0, ..]) {
        return Err(Raise::message("JSON parser does not support UTF-16 or UTF-32"));
    }
    let (max_depth, is_lenient) = (Setting::DecodeDepth.depth(stack), Setting::DecodesInvalid.get(stack) != 0);
    let mut decoder = Decoder { text, at: 0, token_start: 0, max_depth, is_lenient };
    let first = decoder.token();
    decoder.value(stack, first, 0)?;
    match decoder.token() {
        Token::End => Ok(1),
        other => Err(decoder.unexpected("the end", &other)),
    }
}

enum Token<'a> {
    /// One of `{}[]:,`.
    Mark(u8),
    String(Cow<'a, [u8]>),
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

struct Decoder<'a> {
    text: &'a [u8],
    at: usize,
    token_start: usize,
    max_depth: usize,
    /// Takes all that C takes for a number: infinity, NaN, hexadecimal, a plus sign, leading zeroes.
    is_lenient: bool,
}

/// Values.
impl Decoder<'_> {
    fn value(&mut self, stack: &mut Stack<'_>, token: Token<'_>, depth: usize) -> Outcome<()> {
        stack.check_memory(0)?;
        match token {
            Token::String(bytes) => stack.push_bytes(bytes),
            Token::Number(number) => stack.push_number(number),
            Token::Boolean(value) => stack.push_boolean(value),
            Token::Null => stack.push_null(),
            Token::Mark(b'{' | b'[') if depth >= self.max_depth => {
                let text = format!("Found too many nested data structures ({}) at character {}", depth + 1, self.at);
                return Err(Raise::message(text));
            }
            Token::Mark(b'{') => self.object(stack, depth + 1)?,
            Token::Mark(b'[') => self.array(stack, depth + 1)?,
            other => return Err(self.unexpected("value", &other)),
        }
        Ok(())
    }

    fn array(&mut self, stack: &mut Stack<'_>, depth: usize) -> Outcome<()> {
        stack.reserve(2)?;
        let (table, mut token, mut len) = (stack.new_table(), self.token(), 0);
        if matches!(token, Token::Mark(b']')) {
            return Ok(());
        }
        loop {
            self.value(stack, token, depth)?;
            len += 1;
            stack.set_item(table, len);
            token = match self.token() {
                Token::Mark(b']') => return Ok(()),
                Token::Mark(b',') => self.token(),
                other => return Err(self.unexpected("comma or array end", &other)),
            };
        }
    }

    fn object(&mut self, stack: &mut Stack<'_>, depth: usize) -> Outcome<()> {
        stack.reserve(3)?;
        let (table, mut token) = (stack.new_table(), self.token());
        if matches!(token, Token::Mark(b'}')) {
            return Ok(());
        }
        loop {
            let Token::String(key) = token else { return Err(self.unexpected("object key string", &token)) };
            stack.push_bytes(key);
            let value = match self.token() {
                Token::Mark(b':') => self.token(),
                other => return Err(self.unexpected("colon", &other)),
            };
            self.value(stack, value, depth)?;
            stack.set(table)?;
            token = match self.token() {
                Token::Mark(b'}') => return Ok(()),
                Token::Mark(b',') => self.token(),
                other => return Err(self.unexpected("comma or object end", &other)),
            };
        }
    }

    #[cold]
    fn unexpected(&self, wanted: &str, token: &Token<'_>) -> Raise {
        let found = match token {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::String(_) => "T_STRING",
            Token::Number(_) => "T_NUMBER",
            Token::Boolean(_) => "T_BOOLEAN",
            Token::Null => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(fault) => fault,
        };
        let at = if matches!(token, Token::Invalid(_)) { self.at } else { self.token_start };
        Raise::message(format!("Expected {wanted} but found {found} at character {}", at + 1))
    }
}

/// Tokens.
impl<'a> Decoder<'a> {
    fn rest(&self) -> &'a [u8] {
        &self.text[self.at..]
    }

    fn token(&mut self) -> Token<'a> {
        self.at += self.rest().iter().take_while(|byte| matches!(byte, b' ' | b'\t' | b'\r' | b'\n')).count();
        self.token_start = self.at;
        let (token, len) = match self.rest() {
            [] | [0, ..] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(*mark), 1),
            [b'"', ..] => return self.string().map_or_else(Token::Invalid, Token::String),
            [b't', b'r', b'u', b'e', ..] => (Token::Boolean(true), 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Boolean(false), 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Null, 4),
            rest @ [first, ..] => match leading_number(rest).filter(|_| self.is_lenient || is_strict_number(rest)) {
                Some((number, len)) => (Token::Number(number), len),
                None if matches!(first, b'-' | b'0'..=b'9') || *first == b'+' && self.is_lenient => {
                    (Token::Invalid("invalid number"), 0)
                }
                None => (Token::Invalid("invalid token"), 0),
            },
        };
        self.at += len;
        token
    }

    fn string(&mut self) -> Result<Cow<'a, [u8]>, &'static str> {
        let mut unescaped = Vec::new();
        self.at += 1;
        loop {
            let rest = self.rest();
            let plain = &rest[..rest.iter().take_while(|byte| !matches!(byte, b'"' | b'\\' | 0)).count()];
            self.at += plain.len();
            match self.rest().first() {
                Some(b'"') => {
                    self.at += 1;
                    return Ok(if unescaped.is_empty() { plain.into() } else { [&unescaped, plain].concat().into() });
                }
                Some(b'\\') => {
                    let (character, len) = escape(self.rest())?;
                    unescaped.extend_from_slice(plain);
                    unescaped.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
                    self.at += len;
                }
                _ => return Err("unexpected end of string"),
            }
        }
    }
}

/// The character that the text's first escape stands for, and the escape's length.
fn escape(text: &[u8]) -> Result<(char, usize), &'static str> {
    let character = match text.get(1) {
        Some(&byte @ (b'"' | b'\\' | b'/')) => char::from(byte),
        Some(b'b') => '\u{8}',
        Some(b'f') => '\u{c}',
        Some(b't') => '\t',
        Some(b'n') => '\n',
        Some(b'r') => '\r',
        Some(b'u') => {
            let unit = |escape: &[u8]| {
                let digits = escape.strip_prefix(b"\\u")?.get(..4)?;
                digits.iter().try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
            };
            let decoded = char::decode_utf16(text.chunks(6).map_while(unit)).next().and_then(Result::ok);
            return decoded
                .map(|character| (character, 6 * character.len_utf16()))
                .ok_or("invalid unicode escape code");
        }
        _ => return Err("invalid escape code"),
    };
    Ok((character, 2))
}

fn is_strict_number(text: &[u8]) -> bool {
    match text.strip_prefix(b"-").unwrap_or(text) {
        [b'0', b'0'..=b'9' | b'x' | b'X', ..] => false,
        unsigned => unsigned.first().is_some_and(u8::is_ascii_digit),
    }
}

/// The number at the start of the text and its length, much as C's `strtod` reads them.
fn leading_number(text: &[u8]) -> Option<(f64, usize)> {
    let digits_from = |at: usize| at + text[at..].iter().take_while(|byte| byte.is_ascii_digit()).count();
    let after_sign = |at: usize| at + usize::from(matches!(text.get(at), Some(b'+' | b'-')));
    let start = after_sign(0);
    let starts_with = |word: &str| {
        text.get(start..start + word.len()).is_some_and(|found| found.eq_ignore_ascii_case(word.as_bytes()))
    };
    let mut end = digits_from(start);
    if let [b'0', b'x' | b'X', digits @ ..] = &text[start..]
        && digits.first().is_some_and(u8::is_ascii_hexdigit)
    {
        let digits = digits.iter().map_while(|&digit| char::from(digit).to_digit(16));
        let (number, len) =
            digits.fold((0.0, start + 2), |(number, len), digit| (number * 16.0 + f64::from(digit), len + 1));
        return Some((if text[0] == b'-' { -number } else { number }, len));
    } else if end == start
        && let Some(word) = ["infinity", "inf", "nan"].into_iter().find(|word| starts_with(word))
    {
        end += word.len();
    } else if text[0] == b'.' {
        return None;
    } else {
        if text.get(end) == Some(&b'.') {
            end = digits_from(end + 1);
        }
        if matches!(text.get(end), Some(b'e' | b'E')) && digits_from(after_sign(end + 1)) > after_sign(end + 1) {
            end = digits_from(after_sign(end + 1));
        }
    }
    Some((str::from_utf8(&text[..end]).ok()?.parse().ok()?, end))
}

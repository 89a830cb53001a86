//! The `sentinel` lines of a config file. Their meaning is the sentinel's business.

use keyfleet_resp::words::quote;

use crate::file::{LoadError, decode_text, lines, split_line};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SentinelLine {
    pub place: String,
    /// The words after `sentinel`.
    pub words: Vec<Vec<u8>>,
    /// It is in the file that is rewritten, and not in an included one or on the command line.
    pub(crate) is_in_main_file: bool,
}

impl SentinelLine {
    fn monitored_name(&self) -> Option<&Vec<u8>> {
        self.words.get(1).filter(|_| self.words[0].eq_ignore_ascii_case(b"monitor"))
    }
}

/// Takes `--sentinel` out of the arguments, unless it starts a line, and says whether it was there.
pub(crate) fn take_flag(arguments: &mut Vec<&[u8]>) -> bool {
    let was_given = arguments.contains(&&b"--sentinel"[..]);
    for at in (0..arguments.len()).rev() {
        let values = arguments[at + 1..].iter().take_while(|word| !word.starts_with(b"-")).count();
        if arguments[at] == b"--sentinel" && values < 2 {
            arguments.remove(at);
        }
    }
    was_given
}

/// Once the main file names a primary, it knows better where that is than the line that first named it.
pub(crate) fn drop_outdated_monitors(lines: &mut Vec<SentinelLine>) {
    let own = lines.iter().filter(|line| line.is_in_main_file);
    let names: Vec<_> = own.filter_map(SentinelLine::monitored_name).cloned().collect();
    lines.retain(|line| line.is_in_main_file || line.monitored_name().is_none_or(|name| !names.contains(name)));
}

fn words_of(line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let words = split_line(line).ok()?;
    words.first()?.eq_ignore_ascii_case(b"sentinel").then(|| words[1..].to_vec())
}

/// Reads a file that has only `sentinel` lines.
pub fn sentinel_lines(source: &str, text: &[u8]) -> Result<Vec<SentinelLine>, LoadError> {
    let text = decode_text(text);
    let filled = lines(&text).enumerate().filter(|(_, line)| !split_line(line).is_ok_and(|words| words.is_empty()));
    let parse = |(index, line)| {
        let place = format!("{source}, line {}", index + 1);
        match words_of(line) {
            Some(words) => Ok(SentinelLine { place, words, is_in_main_file: true }),
            None => Err(LoadError { place, cause: "only sentinel lines belong in this file".into() }),
        }
    };
    filled.map(parse).collect()
}

/// `old` with `new` for its `sentinel` lines. Each takes the place of an old one with its key, or goes at the end.
pub fn rewrite_sentinel_lines<K: PartialEq>(
    old: &[u8],
    new: &[Vec<Vec<u8>>],
    key: impl Fn(&[Vec<u8>]) -> K,
) -> Vec<u8> {
    let mut unplaced: Vec<_> = new.iter().map(|words| (key(words), render(words))).collect();
    let mut out = Vec::new();
    for line in lines(old) {
        match words_of(line).map(|words| key(&words)) {
            Some(key) => out.extend(unplaced.iter().position(|new| new.0 == key).map(|at| unplaced.remove(at).1)),
            None => out.push(line.to_vec()),
        }
    }
    while out.pop_if(|line| line.is_empty()).is_some() {}
    out.extend(unplaced.into_iter().map(|(_, line)| line));
    out.into_iter().flat_map(|line| line.into_iter().chain([b'\n'])).collect()
}

fn render(words: &[Vec<u8>]) -> Vec<u8> {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"'#\\".contains(byte);
    let word =
        |word: &Vec<u8>| if !word.is_empty() && word.iter().all(is_plain) { word.clone() } else { quote(word).into() };
    [b"sentinel".to_vec()].into_iter().chain(words.iter().map(word)).collect::<Vec<_>>().join(&b' ')
}

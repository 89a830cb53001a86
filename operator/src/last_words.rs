//! Why a node has exited, from the end of its log.

const MAX_CHARS: usize = 300;

/// The last line, without the process id and the time, which would change status at every restart.
pub fn of(log: &str) -> Option<String> {
    let line = log.lines().rfind(|line| !line.trim().is_empty())?;
    let is_stamped = |(stamp, _): &(&str, &str)| stamp.starts_with(|c: char| c.is_ascii_digit());
    let words = line.split_once(" # ").filter(is_stamped).map_or(line, |(_, words)| words);
    Some(words.trim().chars().take(MAX_CHARS).collect())
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_words_of_the_last_line_are_kept() {
        let log = "1:M 24 Dec 2026 09:53:25.120 * Server initialized\n1:M 24 Dec 2026 09:53:25.123 # bad # file\n\n";
        assert_eq!(super::of(log).unwrap(), "bad # file");
        assert_eq!(super::of("no stamp # here").unwrap(), "no stamp # here");
        assert_eq!(super::of(" \n"), None);
    }
}

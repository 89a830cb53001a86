//! The list of files to run, and of the tests in them that are skipped.
//!
//! ```text
//! unit/expire                      a file
//!   because: it needs fork         the reason for the skips below
//!     Name of a test               or /regular expression
//! ```

use anyhow::{Context, ensure};

pub struct TestFile {
    pub name: &'static str,
    pub skipped: Vec<&'static str>,
}

pub fn parse(text: &'static str) -> anyhow::Result<Vec<TestFile>> {
    let (mut files, mut has_reason) = (Vec::<TestFile>::new(), false);
    for line in text.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        if let Some(test) = line.strip_prefix("    ") {
            ensure!(has_reason, "no reason is given for skipping: {test}");
            files.last_mut().context("a skip comes before any file")?.skipped.push(test);
        } else {
            has_reason = line.starts_with("  because: ");
            files.extend((!has_reason).then(|| TestFile { name: line, skipped: Vec::new() }));
        }
    }
    Ok(files)
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_skip_in_the_list_has_a_reason() {
        assert!(super::parse(include_str!("../suite.txt")).unwrap().len() > 40);
        assert!(super::parse("unit/a\n  because: why\n    one\nunit/b\n    two\n").is_err());
    }
}

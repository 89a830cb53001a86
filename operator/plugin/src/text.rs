//! Tables and figures.

use std::io::{self, Write};

/// Whoever read the output, such as `head`, has gone.
#[derive(Debug)]
pub struct OutputClosed;

impl std::fmt::Display for OutputClosed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the output was closed")
    }
}

pub fn print(bytes: impl AsRef<[u8]>) -> anyhow::Result<()> {
    match io::stdout().write_all(bytes.as_ref()).and_then(|()| io::stdout().flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(anyhow::Error::msg(OutputClosed)),
        written => Ok(written?),
    }
}

pub fn table<const N: usize>(heads: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = [heads.map(str::to_owned)].into_iter().chain(rows).collect();
    let widths: [_; N] = std::array::from_fn(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        cells.collect::<String>().trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

/// In the units of Kubernetes.
pub fn size(bytes: u64) -> String {
    match (bytes.max(1).ilog2() / 10).min(4) {
        0 => format!("{bytes}B"),
        power => {
            format!(
                "{:.1}{}",
                bytes as f64 / (1u64 << (10 * power)) as f64,
                ["Ki", "Mi", "Gi", "Ti"][power as usize - 1]
            )
        }
    }
}

/// As `cli` would take it: quoted unless it is one word of printable ASCII.
pub fn word(bytes: &[u8]) -> String {
    let is_plain = !bytes.is_empty() && bytes.iter().all(|byte| byte.is_ascii_graphic() && !b"\"'".contains(byte));
    if is_plain { String::from_utf8_lossy(bytes).into_owned() } else { keyfleet_resp::words::quote(bytes) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_change_their_unit_at_each_power_of_1024() {
        assert_eq!([0, 1023, 1024, 3 << 19, 1 << 50].map(size), ["0B", "1023B", "1.0Ki", "1.5Mi", "1024.0Ti"]);
    }

    #[test]
    fn a_key_cannot_send_controls_to_the_terminal() {
        assert_eq!([&b"a:1"[..], b"", b"a b", b"\x1b[2J"].map(word), ["a:1", r#""""#, r#""a b""#, r#""\x1b[2J""#]);
    }
}

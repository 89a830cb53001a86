//! Samples one node's commands with MONITOR. Unlike OBJECT FREQ, that works under any eviction policy.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use keyfleet_resp::Frame;
use keyfleet_resp::words::Words;

use super::Key;
use crate::connection::{Access, Connection};
use crate::kubectl::DEADLINE;

/// A sample ends early at either.
const MAX_COMMANDS: usize = 20_000;
const MAX_BYTES: usize = 32 << 20;
const COMMANDS_PER_STEP: usize = 500;

pub struct Hot {
    pub key: Key,
    pub per_second: f64,
}

#[derive(Debug, PartialEq)]
struct Seen {
    second: f64,
    database: u32,
    command: Vec<Vec<u8>>,
}

pub fn sample(access: &Access, node: &mut Connection, time: Duration, top: usize) -> Result<Vec<Hot>> {
    if time.is_zero() {
        return Ok(Vec::new());
    }
    let mut monitor = access.connect_beside(node)?;
    let (seen, seconds) = listen(&mut monitor, time)?;
    // Closing it with lines still on their way would break the tunnel.
    monitor.set_patience(Some(DEADLINE))?;
    let mut line = monitor.call(&["RESET"])?;
    while line.text() != "RESET" && !line.is_error() {
        line = monitor.receive()?;
    }

    let mut uses = BTreeMap::<Key, u32>::new();
    for step in seen.chunks(COMMANDS_PER_STEP) {
        let asking = [b"COMMAND".to_vec(), b"GETKEYS".to_vec()];
        for (seen, keys) in step.iter().zip(node.call_all(step.iter().map(|it| [&asking, &it.command[..]].concat()))?) {
            let Frame::Array(keys) = keys.frame() else { continue };
            for name in super::strings(&keys) {
                *uses.entry(Key { database: seen.database, name: name.to_vec() }).or_default() += 1;
            }
        }
    }
    let mut hot: Vec<_> = uses.into_iter().map(|(key, n)| Hot { key, per_second: f64::from(n) / seconds }).collect();
    hot.sort_by(|a, b| b.per_second.total_cmp(&a.per_second));
    hot.truncate(top);
    Ok(hot)
}

/// Also returns the seconds in which the node ran those commands.
fn listen(monitor: &mut Connection, time: Duration) -> Result<(Vec<Seen>, f64)> {
    monitor.ask(&["MONITOR"])?;
    let (start, mut seen, mut bytes) = (Instant::now(), Vec::<Seen>::new(), 0);
    while let Some(left) = time.checked_sub(start.elapsed()).filter(|left| !left.is_zero()) {
        if let ([first, .., last], true) = (&seen[..], seen.len() >= MAX_COMMANDS || bytes >= MAX_BYTES) {
            let seconds = (last.second - first.second).max(1e-6);
            return Ok((seen, seconds));
        }
        monitor.set_patience(Some(left))?;
        let line = match monitor.receive() {
            Err(error) if crate::is_timeout(&error) => break,
            line => line?.text(),
        };
        bytes += line.len();
        seen.extend(parse(&line));
    }
    Ok((seen, time.as_secs_f64()))
}

/// A script's own commands are left out, since its call has named the keys.
fn parse(line: &str) -> Option<Seen> {
    let (second, rest) = line.split_once(" [")?;
    let (database, rest) = rest.split_once(' ')?;
    let (_, command) = rest.split_once("] ").filter(|(client, _)| *client != "lua")?;
    let command = Words::new(command.as_bytes()).collect::<Result<_, _>>().ok()?;
    Some(Seen { second: second.parse().ok()?, database: database.parse().ok()?, command })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_read_whatever_its_client_and_arguments_hold() {
        let seen = parse(r#"17.5 [3 [::1]:4000] "get" "a] [\xff""#).unwrap();
        assert_eq!(seen, Seen { second: 17.5, database: 3, command: vec![b"get".to_vec(), b"a] [\xff".to_vec()] });
        assert_eq!(parse(r#"17.5 [0 lua] "get" "a""#), None);
    }
}

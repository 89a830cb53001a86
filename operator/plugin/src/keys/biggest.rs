//! Scans one node, and keeps only the biggest keys so far.

use std::collections::BTreeSet;

use anyhow::{Result, bail};
use keyfleet_resp::Frame;

use super::Key;
use crate::connection::Connection;

const KEYS_PER_STEP: &str = "500";

pub struct Big {
    pub key: Key,
    pub bytes: u64,
    pub kind: String,
}

/// Also returns how many keys it measured. Neither MEMORY USAGE nor TYPE counts as a use of a key.
pub fn scan(node: &mut Connection, top: usize) -> Result<(Vec<Big>, u64)> {
    let keyspace = node.ask(&["INFO", "keyspace"])?.text();
    let databases = keyspace.lines().filter_map(|line| line.strip_prefix("db")?.split(':').next()?.parse().ok());
    let (mut found, mut count) = (Vec::new(), 0);
    for database in databases {
        node.ask(&["SELECT", &format!("{database}")])?;
        let (mut biggest, mut cursor) = (BTreeSet::new(), b"0".to_vec());
        loop {
            let step = node.ask(&[b"SCAN", &cursor[..], b"COUNT", KEYS_PER_STEP.as_bytes()])?;
            let Frame::Array(parts) = step.frame() else { bail!("the reply to SCAN is no array") };
            let [Frame::Bulk(next), Frame::Array(names)] = &parts[..] else { bail!("the reply to SCAN has no cursor") };
            let names: Vec<_> = super::strings(names).collect();
            let sizes = node.call_all(names.iter().map(|name| [&b"MEMORY"[..], b"USAGE", name]))?;
            for (name, size) in names.into_iter().zip(sizes) {
                // Any other reply is for a key that has expired or moved since.
                let Frame::Integer(bytes) = size.frame() else { continue };
                count += 1;
                biggest.insert((bytes.unsigned_abs(), name.to_vec()));
                if biggest.len() > top {
                    biggest.pop_first();
                }
            }
            cursor = next.to_vec();
            if cursor == b"0" {
                break;
            }
        }
        let kinds = node.call_all(biggest.iter().map(|(_, name)| [&b"TYPE"[..], name]))?;
        let still_here = biggest.into_iter().zip(kinds).filter(|(_, kind)| !kind.is_error());
        found.extend(still_here.map(|((bytes, name), kind)| Big {
            key: Key { database, name },
            bytes,
            kind: kind.text(),
        }));
    }
    Ok((found, count))
}

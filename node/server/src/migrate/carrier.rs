//! The thread that takes MIGRATE's keys to the other server. It keeps its connections for a while,
//! because a reshard sends thousands of small batches.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use keyfleet_engine::Error;
use keyfleet_platform::Threads;
use keyfleet_rdb::WriteOptions;
use keyfleet_resp::encode_request;
use keyfleet_store::Entry;

use crate::dialer::Dialer;
use crate::outbound::Outbound;

const MAX_CACHED_CONNECTIONS: usize = 64;
const CACHE_LIFE: Duration = Duration::from_secs(10);

pub struct Shipment {
    pub target: (String, u16),
    pub dialer: Dialer,
    pub timeout: Duration,
    /// AUTH and SELECT, whose failure fails every key.
    pub preamble: Vec<Vec<Vec<u8>>>,
    pub restore: &'static str,
    pub replaces: bool,
    /// Each with its time to live in milliseconds, or 0.
    pub entries: Vec<(Entry, i64)>,
}

#[derive(Default)]
pub struct Receipt {
    /// The keys that the target now has.
    pub delivered: Vec<Vec<u8>>,
    /// The first thing that went wrong.
    pub error: Option<Error>,
}

pub fn run(threads: &Threads, shipments: &Receiver<Shipment>, cached_count: &AtomicUsize, report: impl Fn(Receipt)) {
    let mut cache: Vec<((String, u16), Outbound)> = Vec::new();
    loop {
        let shipment = match threads.receive_within(shipments, CACHE_LIFE) {
            Ok(shipment) => shipment,
            Err(RecvTimeoutError::Timeout) => {
                cache.clear();
                cached_count.store(0, Relaxed);
                continue;
            }
            Err(RecvTimeoutError::Disconnected) => return,
        };
        let cached = cache.iter().position(|(target, _)| *target == shipment.target).map(|at| cache.remove(at).1);
        let (receipt, connection) = ship(&shipment, cached.filter(|link| link.is_tls() == shipment.dialer.is_tls()));
        cache.splice(..0, connection.map(|connection| (shipment.target, connection)));
        cache.truncate(MAX_CACHED_CONNECTIONS);
        cached_count.store(cache.len(), Relaxed);
        report(receipt);
    }
}

/// Also returns the connection, if it is fit for another shipment.
fn ship(shipment: &Shipment, cached: Option<Outbound>) -> (Receipt, Option<Outbound>) {
    let (mut receipt, was_cached) = (Receipt::default(), cached.is_some());
    let (host, port) = &shipment.target;
    let log_tls_fault = |error: &io::Error| {
        if error.kind() == ErrorKind::InvalidData {
            tracing::warn!("MIGRATE to port {port} of {host:?} failed: {error}");
        }
    };
    let connect = || Outbound::connect(host, *port, &shipment.dialer, shipment.timeout).inspect_err(log_tls_fault).ok();
    let Some(mut connection) = cached.or_else(connect) else {
        receipt.error = Some(Error::new("IOERR error or timeout connecting to the client"));
        return (receipt, None);
    };
    let Err(error) = exchange(shipment, &mut connection, &mut receipt) else { return (receipt, Some(connection)) };
    log_tls_fault(&error);
    let timed_out = matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut);
    // The other end may simply have closed an idle connection.
    if was_cached && !timed_out && receipt.delivered.is_empty() && receipt.error.is_none() {
        return ship(shipment, None);
    }
    receipt.error.get_or_insert(Error::new("IOERR error or timeout reading to target instance"));
    (receipt, None)
}

fn exchange(shipment: &Shipment, connection: &mut Outbound, receipt: &mut Receipt) -> io::Result<()> {
    let refusal = |text| keyfleet_engine::error!("ERR Target instance replied with error: {text}");
    connection.set_timeout(shipment.timeout)?;
    let mut request = Vec::new();
    // Answered before any key is sent, or a failed SELECT would leave keys in the wrong database.
    for words in &shipment.preamble {
        encode_request(&mut request, words);
        connection.send(&std::mem::take(&mut request))?;
        if let Err(text) = connection.answer()? {
            receipt.error = Some(refusal(text));
            return Ok(());
        }
    }
    for (entry, ttl_ms) in &shipment.entries {
        let (ttl_ms, payload) = (ttl_ms.to_string(), keyfleet_rdb::dump(entry.value(), WriteOptions::default()));
        let words = [shipment.restore.as_bytes(), entry.key(), ttl_ms.as_bytes(), &payload, b"REPLACE"];
        encode_request(&mut request, &words[..4 + usize::from(shipment.replaces)]);
    }
    connection.send(&request)?;
    for (entry, _) in &shipment.entries {
        match connection.answer()? {
            Ok(_) => receipt.delivered.push(entry.key().to_vec()),
            Err(text) => _ = receipt.error.get_or_insert_with(|| refusal(text)),
        }
    }
    Ok(())
}

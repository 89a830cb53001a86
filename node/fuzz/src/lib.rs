//! What must hold for any bytes at all, for each parser. `make fuzz` searches for bytes that break it.

use keyfleet_cluster::wire;
use keyfleet_config::{Config, Directive};
use keyfleet_modules::value_types;
use keyfleet_rdb::{LoadedValue, Payload, Reader, WriteOptions};
use keyfleet_resp::{Frame, ProtocolError, ReadLimits, RequestReader};
use keyfleet_store::types::Limits;

pub type Target = fn(&[u8]);

pub const TARGETS: [(&str, Target); 4] = [("resp", resp), ("config", config), ("rdb", rdb), ("bus", bus)];

/// The same requests come out however the bytes are cut.
fn resp(bytes: &[u8]) {
    let piece_len = usize::from(bytes.last().copied().unwrap_or(0) % 16) + 1;
    assert_eq!(requests(bytes, bytes.len().max(1)), requests(bytes, piece_len));
    if let Ok((_, len)) = Frame::parse(bytes) {
        assert!(Frame::parse(&bytes[..len]).is_ok());
    }
}

fn requests(bytes: &[u8], piece_len: usize) -> (Vec<Vec<Vec<u8>>>, Result<(), ProtocolError>) {
    let limits = ReadLimits { max_bulk_bytes: 1 << 20, is_authenticated: true };
    let (mut reader, mut found) = (RequestReader::default(), Vec::new());
    let outcome = bytes.chunks(piece_len).try_for_each(|piece| {
        reader.extend(piece);
        loop {
            reader.parse(limits, 2)?;
            let Some(request) = reader.get(0).map(|request| request.arguments().map(<[u8]>::to_vec).collect()) else {
                return Ok(());
            };
            found.push(request);
            reader.pop(1);
        }
    });
    (found, outcome)
}

/// A file that loads gives the same values after CONFIG REWRITE.
fn config(bytes: &[u8]) {
    // An include would read this machine's files.
    if keyfleet_config::decode_text(bytes).to_ascii_lowercase().windows(4).any(|part| part == b"clud") {
        return;
    }
    let Ok(first) = keyfleet_config::load_text(bytes) else { return };
    let second =
        keyfleet_config::load_text(&keyfleet_config::rewrite(b"", &first.config, &[])).expect("a rewritten file loads");
    // These are left out of the file on purpose when another directive stands in for them.
    let kept =
        || Directive::all().filter(|directive| !["requirepass", "masterauth", "replicaof"].contains(&directive.name()));
    let values = |config: &Config| kept().map(|directive| directive.get(config)).collect::<Vec<_>>();
    assert_eq!(values(&first.config), values(&second.config));
}

/// A value that is accepted can be written, and is accepted again. The first byte picks the version.
fn rdb(bytes: &[u8]) {
    let Some((&choice, body)) = bytes.split_first() else { return };
    let version = [2, 6, 9, 10, 11, 12, 13, 80][usize::from(choice % 8)];
    let header = if version == 80 { "VALKEY080".into() } else { format!("REDIS{version:04}") };
    let file = [header.as_bytes(), body].concat();
    let mut reader = Reader::new(&file[..], Limits::default(), value_types()).expect("the header is good");
    while let Ok(Some(record)) = reader.next_record() {
        if let keyfleet_rdb::Record::Entry(entry) = record {
            write_and_read(&entry.value);
        }
    }
    let payload = [body, &[version, 0], &[0; 8]].concat();
    if let Ok(Ok(value)) =
        Payload::open(&payload, false).map(|payload| payload.value(&Limits::default(), value_types()))
    {
        write_and_read(&value);
    }
}

fn write_and_read(value: &LoadedValue) {
    let payload = keyfleet_rdb::dump(value.as_value(), WriteOptions::default());
    Payload::open(&payload, true)
        .expect("the footer is ours")
        .value(&Limits::default(), value_types())
        .expect("what was written is valid");
}

/// A packet that is accepted can be sent on. The bytes overwrite both ends of a valid header.
fn bus(bytes: &[u8]) {
    const HEADER_BYTES: usize = 2256;
    _ = wire::packet_length(bytes);
    _ = wire::decode(bytes);
    let (start, end) = bytes.split_at(bytes.len().min(30));
    let mut packet = [b"RCmb\0\0\0\0\0\x01", start].concat();
    packet.resize(40, 0);
    packet.resize(80, b'a');
    packet.resize(HEADER_BYTES - 46, 0);
    packet.extend(end);
    packet.resize(packet.len().max(HEADER_BYTES), 0);
    let len = packet.len() as u32;
    packet[4..8].copy_from_slice(&len.to_be_bytes());
    if let Ok(decoded) = wire::decode(&packet) {
        let mut again = Vec::new();
        wire::encode(&decoded, &mut again);
        wire::decode(&again).expect("what was encoded is valid");
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn seeded_random_bytes_break_no_parser() {
        let mut rng = fastrand::Rng::with_seed(1);
        let pieces: [&[u8]; 14] = [
            b"*", b"$", b"1", b"2", b"\r\n", b" ", b"\"", b"#", b"\0", b"\0\0\0", b"\x01", b"\x02", b"save ", b"bind ",
        ];
        for (_, target) in super::TARGETS {
            for _ in 0..500 {
                let bytes: Vec<u8> = (0..rng.usize(..40)).flat_map(|_| rng.choice(pieces).unwrap().to_vec()).collect();
                target(&bytes);
            }
        }
    }
}

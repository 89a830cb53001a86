//! Requests and replies, whole and cut up.

use std::sync::Arc;

use keyfleet_resp::*;

const LIMITS: ReadLimits = ReadLimits { max_bulk_bytes: 100_000, is_authenticated: true };

fn drain(reader: &mut RequestReader, limits: ReadLimits, out: &mut Vec<Vec<Vec<u8>>>) -> Result<(), ProtocolError> {
    loop {
        reader.parse(limits, 3)?;
        let Some(request) = reader.get(0) else { return Ok(()) };
        out.push(request.arguments().map(<[u8]>::to_vec).collect());
        reader.pop(1);
    }
}

fn read(bytes: &[u8], limits: ReadLimits) -> (Vec<Vec<Vec<u8>>>, Result<(), ProtocolError>) {
    let (mut reader, mut requests) = (RequestReader::default(), Vec::new());
    reader.extend(bytes);
    let result = drain(&mut reader, limits, &mut requests);
    (requests, result)
}

#[test]
fn requests_come_out_whole_however_the_bytes_are_cut() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..30 {
        let mut word = || {
            let len = if rng.u8(..40) == 0 { 40_000 } else { rng.usize(..120) };
            vec![*rng.choice(b"\r\n$*a").unwrap(); len]
        };
        let sent: Vec<Vec<Vec<u8>>> = (0..40).map(|count| (0..count % 12).map(|_| word()).collect()).collect();
        let mut bytes = Vec::new();
        sent.iter().for_each(|request| encode_request(&mut bytes, request));
        let (mut reader, mut received) = (RequestReader::default(), Vec::new());
        for piece in bytes.chunks(*rng.choice(&[13, 100, 5000, 70_000]).unwrap()) {
            reader.extend(piece);
            drain(&mut reader, LIMITS, &mut received).unwrap();
            if rng.u8(..50) == 0 {
                reader.shrink();
            }
        }
        assert!(received == sent);
        assert_eq!(reader.unused_bytes(), 0);
    }
}

#[test]
fn large_arguments_get_buffers_of_their_own_and_are_passed_on_without_a_copy() {
    let mut rng = fastrand::Rng::with_seed(1);
    for piece_bytes in [1, 5000, 70_001, LARGE_ARGUMENT_BYTES + 30] {
        let mut large = |extra| vec![rng.u8(..); LARGE_ARGUMENT_BYTES + extra];
        let sent = [vec![b"a".to_vec(), large(0), large(77)], vec![b"b".to_vec()], vec![large(5), b"c".to_vec()]];
        let mut bytes = Vec::new();
        sent.iter().for_each(|request| encode_request(&mut bytes, request));
        let (mut reader, mut raw, mut encoded) = (RequestReader::default(), Vec::new(), PieceBuffer::default());
        let mut rest = &bytes[..];
        while !rest.is_empty() {
            // Single bytes only around the edges of arguments, where they matter.
            let is_inside = rest.len() > 200 && rest[..200].iter().all(|byte| *byte == rest[0]);
            let count = if is_inside { piece_bytes.max(150) } else { piece_bytes };
            reader.extend(rest.split_off(..count.min(rest.len())).unwrap());
            reader.parse(ReadLimits::TRUSTED, 2).unwrap();
            while let Some(request) = reader.get(0) {
                request.raw().for_each(|piece| raw.extend_from_slice(&piece));
                let large: Vec<_> = request.large_arguments().cloned().collect();
                encoded.push_request(&request.arguments().collect::<Vec<_>>(), &large);
                reader.pop(1);
                reader.parse(ReadLimits::TRUSTED, 2).unwrap();
            }
        }
        assert!(raw == bytes);
        assert!(encoded.pieces().flat_map(|piece| piece.to_vec()).eq(bytes));
        assert!(encoded.allocated_bytes() < 1000 || piece_bytes > LARGE_ARGUMENT_BYTES);
        assert_eq!(reader.unused_bytes(), 0);
    }
}

#[test]
fn inline_requests_take_quotes_and_either_line_end() {
    let (requests, result) = read(b"SET k \"a\\x20b\" ''\r\n\nPING\n", LIMITS);
    assert_eq!(requests, [vec![&b"SET"[..], b"k", b"a b", b""], vec![], vec![b"PING"]]);
    assert_eq!(result, Ok(()));
}

#[test]
fn a_malformed_request_is_named_after_the_good_ones_before_it() {
    let long = "1".repeat(70_000);
    for (bad, error) in [
        ("*x\r\n", ProtocolError::InvalidCount),
        ("*3000000000\r\n", ProtocolError::InvalidCount),
        ("*1\r\nfoo\r\n", ProtocolError::ExpectedBulk(b'f')),
        ("*1\r\n\r\n", ProtocolError::ExpectedBulk(b'\r')),
        ("*1\r\n$-1\r\n", ProtocolError::InvalidBulkLength),
        ("*1\r\n$100001\r\n", ProtocolError::InvalidBulkLength),
        ("a \"b\r\n", ProtocolError::UnbalancedQuotes),
        (&long, ProtocolError::InlineTooLong),
        (&format!("*{long}"), ProtocolError::CountTooLong),
        (&format!("*1\r\n${long}"), ProtocolError::BulkLengthTooLong),
    ] {
        let (requests, result) = read(format!("PING\r\n{bad}").as_bytes(), LIMITS);
        assert_eq!((requests.len(), result), (1, Err(error)));
    }
}

#[test]
fn a_stranger_may_send_only_small_requests() {
    let limits = ReadLimits { is_authenticated: false, ..LIMITS };
    assert_eq!(read(b"*11\r\n", limits).1, Err(ProtocolError::UnauthenticatedCount));
    assert_eq!(read(b"*1\r\n$16385\r\n", limits).1, Err(ProtocolError::UnauthenticatedBulkLength));
}

#[test]
fn a_claimed_length_allocates_nothing() {
    let mut reader = RequestReader::default();
    reader.extend(b"*2000000000\r\n$500000000\r\nabc");
    reader.parse(ReadLimits::TRUSTED, 1).unwrap();
    reader.spare();
    assert!(reader.allocated_bytes() < 100_000);
}

fn sample(protocol: Protocol) -> Replies {
    let mut replies = Replies::new(protocol);
    let outer = replies.defer();
    replies.map(1);
    replies.double(1.5);
    replies.null();
    replies.boolean(true);
    replies.error("ERR a\r\n+b");
    replies.verbatim(b"txt", "hi");
    replies.finish(outer, Aggregate::Set, 4);
    replies
}

#[test]
fn each_protocol_gets_its_own_types() {
    assert_eq!(
        sample(Protocol::Resp2).contiguous(),
        b"*4\r\n*2\r\n$3\r\n1.5\r\n$-1\r\n:1\r\n-ERR a  +b\r\n$2\r\nhi\r\n"
    );
    let mut replies = sample(Protocol::Resp3);
    let bytes = replies.contiguous();
    let items = vec![
        Frame::Map(vec![(Frame::Double(1.5), Frame::Null)]),
        Frame::Boolean(true),
        Frame::Error(b"ERR a  +b"),
        Frame::Verbatim { format: b"txt", text: b"hi" },
    ];
    assert_eq!(Frame::parse(bytes), Ok((Frame::Set(items), bytes.len())));
    assert!((0..bytes.len()).all(|len| Frame::parse(&bytes[..len]) == Err(FrameError::Incomplete)));
    assert_eq!(Frame::parse("*1\r\n".repeat(1000).as_bytes()), Err(FrameError::TooDeep));
}

#[test]
fn a_long_backlog_takes_little_more_than_its_bytes_and_is_freed_once_sent() {
    let (mut replies, piece) = (Replies::default(), (0..30_001).map(|n| n as u8).collect::<Vec<u8>>());
    (0..100).for_each(|_| replies.raw(&piece));
    assert!(replies.allocated_bytes() < replies.len() + 100_000);
    assert!(replies.contiguous() == piece.repeat(100));
    replies.consume(replies.len());
    assert_eq!(replies.allocated_bytes(), 0);
}

#[test]
fn replies_are_sent_in_order_through_partial_writes() {
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut replies, mut expected, mut sent) = (Replies::default(), Vec::new(), Vec::new());
    for round in 0..300 {
        let value = Arc::new(vec![round as u8; *rng.choice(&[0, 9, 10, 100, 20_000, 70_000]).unwrap()]);
        if rng.bool() {
            replies.bulk(&*value)
        } else {
            replies.bulk_shared(&value)
        }
        expected.extend([format!("${}\r\n", value.len()).as_bytes(), &value, b"\r\n"].concat());
        let first = replies.slices().next().unwrap();
        let count = rng.usize(..=first.len() * 2).min(first.len());
        sent.extend_from_slice(&first[..count]);
        replies.consume(count);
    }
    sent.extend_from_slice(replies.contiguous());
    assert!(sent == expected);
}

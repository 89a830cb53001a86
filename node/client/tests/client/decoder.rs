use keyfleet_client::{DecodeError, Decoder, Frame, Limits};

const REPLIES: [&[u8]; 14] = [
    b"+OK\r\n",
    b"-ERR no\r\n",
    b"$-1\r\n",
    b"*-1\r\n",
    b"$0\r\n\r\n",
    b"*0\r\n",
    b"$6\r\n\r\n*1\r\n\r\n",
    b"*3\r\n:-7\r\n*2\r\n*0\r\n_\r\n#t\r\n",
    b"%2\r\n+a\r\n,1.5\r\n+b\r\n~1\r\n(123\r\n",
    b"|1\r\n+ttl\r\n:3\r\n$1\r\nv\r\n",
    b"*1\r\n|0\r\n:1\r\n",
    b">1\r\n+pushed\r\n",
    b"=6\r\ntxt:hi\r\n",
    b"!6\r\nERR\r\nx\r\n",
];

fn decode(limits: Limits, bytes: &[u8], read_bytes: usize) -> Result<Vec<Vec<u8>>, DecodeError> {
    let mut decoder = Decoder::new(limits);
    let mut replies = Vec::new();
    for mut input in bytes.chunks(read_bytes) {
        while let Some(reply) = decoder.decode(&mut input)? {
            replies.push(reply.into_bytes());
        }
    }
    Ok(replies)
}

#[test]
fn replies_are_the_same_wherever_the_bytes_are_cut() {
    let bytes = REPLIES.concat();
    for read_bytes in 1..=bytes.len() {
        assert_eq!(decode(Limits::DEFAULT, &bytes, read_bytes).unwrap(), REPLIES);
    }
}

#[test]
fn a_damaged_reply_is_handed_out_only_if_it_is_still_valid() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut accepted = 0;
    for _ in 0..20_000 {
        let mut bytes = rng.choice(REPLIES).unwrap().to_vec();
        let position = rng.usize(..bytes.len());
        bytes[position] = *rng.choice(b"\r\n0129-$*%|x").unwrap();
        let expected = Frame::parse(&bytes).ok().map(|(_, length)| &bytes[..length]);
        let has_bare_line_feed = bytes.windows(2).any(|pair| pair[0] != b'\r' && pair[1] == b'\n');
        match Decoder::new(Limits::DEFAULT).decode(&mut &bytes[..]) {
            Ok(Some(reply)) => {
                assert_eq!(Some(reply.as_bytes()), expected);
                accepted += 1;
            }
            // The decoder alone refuses a line feed within a line.
            _ => assert!(expected.is_none() || has_bare_line_feed, "{}", bytes.escape_ascii()),
        }
    }
    assert!((1000..19_000).contains(&accepted), "{accepted}");
}

#[test]
fn another_protocol_is_refused_before_its_first_line_ends() {
    assert_eq!(decode(Limits::DEFAULT, b"HTTP", 1), Err(DecodeError::Malformed));
}

#[test]
fn each_limit_allows_its_own_size_and_refuses_one_more() {
    let limits = Limits { reply_bytes: 20, string_bytes: 3, line_bytes: 6, depth: 2 };
    let cases: [(&[u8], &[u8], _); 4] = [
        (b"*4\r\n:1\r\n:1\r\n:1\r\n:1\r\n", b"*4\r\n:1\r\n:1\r\n:1\r\n:10\r\n", DecodeError::TooLarge(20)),
        (b"$3\r\nabc\r\n", b"$4\r\n", DecodeError::StringTooLong(3)),
        (b"+abc\r\n", b"+abcdef", DecodeError::LineTooLong(6)),
        (b"*1\r\n*1\r\n:1\r\n", b"*1\r\n*1\r\n*1\r\n", DecodeError::TooDeep(2)),
    ];
    for (allowed, refused, error) in cases {
        for read_bytes in [1, 100] {
            assert_eq!(decode(limits, &allowed.repeat(2), read_bytes).unwrap(), [allowed; 2]);
            assert_eq!(decode(limits, refused, read_bytes), Err(error));
        }
    }
}

#[test]
fn the_deepest_reply_that_the_default_allows_can_be_parsed() {
    let nested = |depth| ("*1\r\n".repeat(depth) + ":1\r\n").into_bytes();
    let depth = Limits::DEFAULT.depth;
    assert_eq!(decode(Limits::DEFAULT, &nested(depth), 64).unwrap(), [nested(depth)]);
    assert_eq!(decode(Limits::DEFAULT, &nested(depth + 1), 64), Err(DecodeError::TooDeep(depth)));
}

#[test]
fn a_claimed_length_reserves_no_memory() {
    for claim in ["$9223372036854775807\r\nab", "|9223372036854775807\r\n:1\r\n"] {
        assert_eq!(decode(Limits::DEFAULT, claim.as_bytes(), 64), Ok(Vec::new()));
    }
}

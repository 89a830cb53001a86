//! A reply as text, with its types, and without what may rightly differ between two servers.

use keyfleet_resp::Frame;
use keyfleet_testkit::Reply;

use crate::generate::Request;

const UNORDERED: &str = "SMEMBERS SINTER SUNION SDIFF SPOP SSCAN HKEYS HVALS HGETALL HSCAN ZSCAN";
const RANDOM: &str = "SRANDMEMBER HRANDFIELD ZRANDMEMBER";
/// Redis 8 prints coordinates with fewer digits than 7.4 does.
const INEXACT: &str = "GEOPOS GEOSEARCH GEORADIUS GEORADIUSBYMEMBER GEORADIUS_RO";
const TIMED_FIELDS: [&[u8]; 5] = [b"idle", b"inactive", b"seen-time", b"active-time", b"radix-tree-nodes"];
/// Larger integers in the replies of HTTL and XINFO come from the clock.
const LARGEST_UNTIMED: i64 = 1_000_000;

pub fn normalise(request: &Request, reply: &Reply) -> String {
    describe(request, &reply.frame())
}

fn describe(request: &Request, frame: &Frame<'_>) -> String {
    let rounded = |number: f64| format!("{number:.9}");
    match frame {
        Frame::Array(items) => format!("*{}", describe_all(request, items.iter().collect())),
        Frame::Set(items) => format!("~{}", describe_all(request, items.iter().collect())),
        Frame::Map(pairs) => {
            format!("%{}", describe_all(request, pairs.iter().flat_map(|(name, value)| [name, value]).collect()))
        }
        Frame::Bulk(_) | Frame::Double(_) if request.is(RANDOM) => "any".into(),
        Frame::Integer(LARGEST_UNTIMED..) if request.is("HTTL HPTTL XINFO") => "time".into(),
        Frame::Double(number) if request.is(INEXACT) => rounded(*number),
        Frame::Bulk(text) => match str::from_utf8(text).ok().and_then(|text| text.parse().ok()) {
            Some(number) if request.is(INEXACT) => rounded(number),
            _ => format!("'{}'", text.escape_ascii()),
        },
        Frame::Error(text) => format!("-{}", text.escape_ascii()),
        Frame::Status(text) => format!("+{}", text.escape_ascii()),
        other => format!("{other:?}"),
    }
}

fn describe_all(request: &Request, items: Vec<&Frame<'_>>) -> String {
    let mut texts: Vec<_> = items.iter().map(|item| describe(request, item)).collect();
    for (index, pair) in items.windows(2).enumerate() {
        let is_timed = match pair {
            [Frame::Bulk(name), Frame::Integer(0..)] => request.is("XINFO") && TIMED_FIELDS.contains(name),
            [Frame::Integer(_), Frame::Integer(_)] => {
                // A pending entry's time stands before its count of deliveries.
                if request.is("XPENDING XINFO") {
                    texts[index] = "time".into();
                }
                false
            }
            _ => false,
        };
        if is_timed {
            texts[index + 1] = "time".into();
        }
    }
    if request.is(UNORDERED) && items.iter().all(|item| matches!(item, Frame::Bulk(_))) {
        let has_pairs =
            request.is("HGETALL ZSCAN") || (request.is("HSCAN") && !request.words.contains(&"NOVALUES".into()));
        texts = texts.chunks(1 + usize::from(has_pairs)).map(|chunk| chunk.join("=")).collect();
        texts.sort();
    }
    format!("[{}]", texts.join(" "))
}

//! What the two ends of a move say to each other. Each request starts with `CLUSTER IMPORTSLOTS`.
//!
//! ```text
//! source to target, on a client connection    the target answers
//! BEGIN name source target slots              when it holds no key of the slots, with its version
//! commands that rebuild keys, and effects     nothing
//! PACE, after every few megabytes (2)         when its replicas, its AOF and its eviction have kept up
//! DIGEST (2)                                  at once; both ends start to digest the slots as they are here
//! EXPECT digests (2)                          when its own digests are ready and equal, or that they are pending
//! SYNC                                        when its replicas and its disk have all that came before
//! the last effects, with writes stopped       nothing
//! COMMIT epoch [key counts (2)]               when its replicas and its AOF have those too, and it claims the slots
//! ```
//!
//! A source uses what is marked (2) only if the target has answered BEGIN with version 2. Version 1
//! answers a plain OK.

use keyfleet_resp::encode_request;

pub const VERSION_2: &str = "OK 2";
/// The answer to DIGEST when the target has no snapshot to spare. The source asks again later.
pub const BUSY: &str = "BUSY";
/// The answer to EXPECT when the target is still digesting. The source asks again.
pub const PENDING: &str = "PENDING";
/// The code of the error which tells the source that the target will never claim the slots.
pub const ABANDONED: &str = "ABANDONED";

pub fn request(words: &[&[u8]]) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode_request(&mut bytes, &[&[&b"CLUSTER"[..], b"IMPORTSLOTS"], words].concat());
    bytes
}

//! The cluster bus's packets, in Redis's format. Integers are big-endian.
//!
//! ```text
//!    0 "RCmb"          4 total length    8 version (1)    10 port       12 type   14 gossip count
//!   16 current epoch  24 config epoch   32 offset         40 sender id  80 slot bitmap
//! 2128 primary id   2168 IP as text   2214 extension count             2216 reserved (30 bytes)
//! 2246 other port   2248 bus port     2250 node flags   2252 state     2253 message flags
//! 2256 body
//!
//! heartbeat: gossip entries of 104 bytes, then extensions
//! gossip:    id, ping sent (s), pong received (s), IP, port, bus port, flags, other port, 2 unused
//! extension: length (4, a multiple of 8), type (2), 2 unused, data
//! ```
//!
//! Keyfleet nodes use the middle of the reserved bytes, which other servers send as zeros and never
//! read. An extension would make them log a warning at each ping.
//!
//! ```text
//! 2220 position's offset   2228 "KF"   2230 traits   2232 position's version (1)   2233 its term (7 bytes)
//! ```
//!
//! Older nodes send version 0, and no position. A term with all bits set stands for none.

mod decode;
mod encode;
mod packet;

pub use decode::{DecodeError, decode, packet_length};
pub use encode::encode;
pub use packet::{
    Beat, Body, Extensions, Gossip, Header, Heartbeat, Kind, MessageFlags, NodeFlags, Packet, Publication, Traits,
};

const SIGNATURE: &[u8; 4] = b"RCmb";
const VERSION: u16 = 1;
const HEADER_BYTES: usize = 2256;
const IP_BYTES: usize = 46;
const TRAITS_MARK: &[u8; 2] = b"KF";
const RESERVED_BEFORE_OURS: usize = 4;
const RESERVED_AFTER_OURS: usize = 6;
const POSITION_VERSION: u64 = 1;
const TERM_BITS: u32 = 56;
const NO_TERM: u64 = (1 << TERM_BITS) - 1;

const EXTENSION_HEADER_BYTES: usize = 8;
const EXTENSION_HOSTNAME: u16 = 0;
const EXTENSION_HUMAN_NAME: u16 = 1;
const EXTENSION_FORGOTTEN: u16 = 2;
const EXTENSION_SHARD: u16 = 3;

/// The most a packet may be unless it carries a published message: gossip about 20,000 nodes.
pub const MAX_CONTROL_BYTES: usize = 2 << 20;
/// The most a published message and its channel may be together.
pub const MAX_PUBLICATION_BYTES: usize = 1 << 30;

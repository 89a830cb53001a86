//! The Redis wire protocol, RESP2 and RESP3. It knows no command and does no I/O.
//!
//! - [`RequestReader`] cuts a client's bytes into requests without copying them.
//! - [`PieceBuffer`] holds encoded requests, and shares their large arguments.
//! - [`Replies`] encodes replies and holds them until they are sent.
//! - [`Frame`] decodes replies, for when a node is the one who asks.
//! - [`words`] splits a line as inline requests and config files do.

mod frame;
mod info;
mod large;
mod number;
mod pieces;
mod reply;
mod request;
pub mod words;

pub use frame::{Frame, FrameError};
pub use info::Fields;
pub use large::{LARGE_ARGUMENT_BYTES, find_large};
pub use number::{DoubleText, parse_double, parse_integer};
pub use pieces::{Boundary, Piece, PieceBuffer};
pub use reply::{Aggregate, Deferred, Protocol, Replies};
pub use request::{Arguments, ProtocolError, ReadLimits, Request, RequestReader, encode_request};

//! The Redis wire protocol, RESP2 and RESP3. It knows no command and does no I/O.
//!
//! - [`RequestReader`] cuts a client's bytes into requests without copying them.
//! - [`Replies`] encodes replies and holds them until they are sent.
//! - [`Frame`] decodes replies, for when a node is the one who asks.
//! - [`words`] splits a line as inline requests and config files do.

mod frame;
mod number;
mod reply;
mod request;
pub mod words;

pub use frame::{Frame, FrameError};
pub use number::{DoubleText, parse_double, parse_integer};
pub use reply::{Aggregate, Deferred, Protocol, Replies};
pub use request::{Arguments, ProtocolError, ReadLimits, Request, RequestReader, encode_request};

//! The RESP client of the node, the operator, the mover, the plugin and the tests. It knows no command, and
//! leaves deadlines, logins and retries to its callers.
//!
//! | Modules | Job | Needs |
//! |---|---|---|
//! | `slot` | [`key_slot`] says which slot a key belongs to | No I/O |
//! | `command`, `reply`, `convert` | A [`Command`] to send, and a [`Reply`] to read as a Rust value | No I/O |
//! | `decoder` | The [`Decoder`] cuts a server's bytes into replies, within [`Limits`] | No I/O |
//! | `blocking` | A [`Connection`] over any `Read + Write` stream | |
//! | `tcp` | [`connect_tcp`] opens a socket for one | |
//! | `asynchronous` | `AsyncConnection` does the same over any tokio stream | Feature `tokio` |
//! | `tls` | Certificates, the verifier, and a blocking stream | Feature `tls` |

#[cfg(feature = "tokio")]
mod asynchronous;
mod blocking;
mod command;
mod convert;
mod decoder;
mod error;
mod reply;
mod slot;
mod tcp;
#[cfg(feature = "tls")]
pub mod tls;

#[cfg(feature = "tokio")]
pub use asynchronous::AsyncConnection;
pub use blocking::Connection;
pub use command::{Argument, Command};
pub use convert::FromFrame;
pub use decoder::{Decoder, Limits};
pub use error::{DecodeError, Error};
pub use keyfleet_resp::Frame;
pub use reply::Reply;
pub use slot::{SLOT_COUNT, Slot, key_slot};
pub use tcp::connect_tcp;

/// The most that a connection reads from its stream at once, unless it is given another size.
const READ_BYTES: usize = 16 << 10;

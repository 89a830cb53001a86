//! The client, on streams in memory.

mod asynchronous;
mod blocking;
mod decoder;
mod tls;
mod values;

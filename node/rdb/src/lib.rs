//! The RDB and DUMP formats. It knows nothing of files, threads or the keyspace.
//!
//! ```text
//! file    = | "REDIS" and 4 digits, or "VALKEY" and 3 | record | ... | 255 | CRC-64 |
//! record  = | opcode | its fields |   or   | value type | key | value |
//! payload = | value type | value | version: u16 | CRC-64 |
//! ```
//!
//! - [`Reader`] takes versions 1 to 13 and Valkey's 80, in every encoding, and trusts none of it.
//! - [`Writer`] makes versions 10 to 12, in the plain encodings that every server reads.
//! - [`dump`] and [`Payload`] do the same for one value.
//! - A [`ModuleType`] tells a reader how to load a type from another crate.
//! - [`rebuild`] turns keys into RESTORE commands, and large ones into many small commands.

mod error;
mod format;
mod lzf;
mod payload;
mod read;
mod rebuild;
mod write;

pub use error::{Cause, ReadError};
pub use format::{Dialect, Usage, Version};
pub use payload::{BadFooter, Payload, digest_payload, dump, dump_functions};
pub use read::{FieldReader, LoadedEntry, LoadedValue, ModuleType, Reader, Record, module_type_id};
pub use rebuild::rebuild;
pub use write::{WriteOptions, Writer};

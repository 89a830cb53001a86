//! Scalable Bloom filters.
//!
//! | Module | Job |
//! |---|---|
//! | `filter` | The data structure |
//! | `value` | The filter as a [`ValueType`](keyfleet_store::ValueType) |
//! | `record` | Its form in RDB files |
//! | `header` | The first piece of a filter that is copied piece by piece |
//! | `commands` | `BF.*` |

#[cfg(feature = "commands")]
pub(crate) mod commands;
mod filter;
pub mod header;
mod record;
mod value;

pub use self::filter::{Bloom, BloomError, Layer, MAX_LAYER_BYTES, MAX_LAYERS, Shape};
pub(crate) use self::record::MODULE_TYPE;

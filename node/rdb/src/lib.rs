//! The RDB and DUMP formats.

//! The cluster protocol, without I/O.

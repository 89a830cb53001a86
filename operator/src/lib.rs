//! The Keyfleet operator.

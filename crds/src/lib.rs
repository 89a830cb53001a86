//! The keyfleet.io API types.

//! Moves data out of and into running nodes.

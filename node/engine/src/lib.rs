//! The command table and the commands.

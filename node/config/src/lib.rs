//! Directives, their values, and the config file.

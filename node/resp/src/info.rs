//! The text of INFO's reply.

use std::fmt::{Display, Write};

/// Sections of `name:value` lines.
#[derive(Default)]
pub struct Fields(String);

impl Fields {
    pub fn start_section(&mut self, title: &str) {
        let gap = if self.0.is_empty() { "" } else { "\r\n" };
        _ = write!(self.0, "{gap}# {title}\r\n");
    }

    pub fn add(&mut self, name: &str, value: impl Display) {
        _ = write!(self.0, "{name}:{value}\r\n");
    }

    pub fn flag(&mut self, name: &str, value: bool) {
        self.add(name, u8::from(value));
    }

    pub fn into_text(self) -> String {
        self.0
    }
}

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

    /// A size in bytes, and the same for people to read.
    pub fn size(&mut self, name: &str, bytes: usize) {
        self.add(name, bytes);
        self.add(&format!("{name}_human"), human(bytes));
    }

    pub fn into_text(self) -> String {
        self.0
    }
}

fn human(bytes: usize) -> String {
    match bytes.checked_ilog2().unwrap_or(0) / 10 {
        0 => format!("{bytes}B"),
        power => format!(
            "{:.2}{}",
            bytes as f64 / 1024_f64.powi(power as i32),
            ["K", "M", "G", "T", "P", "E"][power as usize - 1]
        ),
    }
}

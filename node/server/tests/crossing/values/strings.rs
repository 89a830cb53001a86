//! Strings, which are bitmaps too, and counters.

use std::rc::Rc;

use fastrand::Rng;
use keyfleet_resp::Frame;
use keyfleet_testkit::Reply;

use super::{Value, same, same_items};

/// It stays printable, so that it can be part of a command.
#[derive(Clone)]
pub struct Text(String);

impl Text {
    pub fn new(bytes: usize, rng: &mut Rng) -> Self {
        let word = format!("word{:013x}", rng.u64(..1 << 52));
        Self(word.repeat(bytes.div_ceil(word.len())))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Value for Text {
    fn build(&self, key: &str) -> Vec<String> {
        vec![format!("SET {key} {}", self.0)]
    }

    fn change(&self, key: &str, rng: &mut Rng) -> (String, Rc<dyn Value>) {
        let mut text = self.0.clone();
        let word = format!("{:04x}", rng.u16(..));
        let at = rng.usize(..text.len() - word.len());
        let command = match rng.u8(..3) {
            0 => {
                text += &word;
                format!("APPEND {key} {word}")
            }
            1 => {
                text.replace_range(at..at + word.len(), &word);
                format!("SETRANGE {key} {at} {word}")
            }
            _ => {
                let flipped = text.as_bytes()[at] ^ 1;
                text.replace_range(at..=at, &char::from(flipped).to_string());
                format!("SETBIT {key} {} {}", at * 8 + 7, flipped & 1)
            }
        };
        (command, Rc::new(Self(text)))
    }

    fn read(&self, key: &str) -> Vec<String> {
        vec![format!("GET {key}")]
    }

    fn compare(&self, replies: &[Reply]) -> Result<(), String> {
        let Frame::Bulk(bytes) = replies[0].frame() else { return Err(format!("GET gives {:?}", replies[0])) };
        same_items("bytes", bytes, self.0.as_bytes())
    }

    fn bytes(&self) -> usize {
        self.0.len()
    }
}

pub struct Counter(pub i64);

impl Value for Counter {
    fn build(&self, key: &str) -> Vec<String> {
        vec![format!("SET {key} {}", self.0)]
    }

    fn change(&self, key: &str, _: &mut Rng) -> (String, Rc<dyn Value>) {
        (format!("INCR {key}"), Rc::new(Self(self.0 + 1)))
    }

    fn read(&self, key: &str) -> Vec<String> {
        vec![format!("GET {key}")]
    }

    fn compare(&self, replies: &[Reply]) -> Result<(), String> {
        same("the count", replies[0].text(), self.0.to_string())
    }

    fn bytes(&self) -> usize {
        size_of::<i64>()
    }
}

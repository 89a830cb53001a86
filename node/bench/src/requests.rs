//! A stream of requests, made from one line of text.
//!
//! In the line, `@` stands for a number of twelve digits, and a word such as `*32` for so many bytes.

use std::ops::Range;

use keyfleet_resp::encode_request;

const DIGITS: usize = 12;
const BLANK: &str = "@@@@@@@@@@@@";

enum Numbers {
    /// Each `@` gets its own.
    Random(fastrand::Rng, u64),
    /// Every `@` of a request gets the same.
    Listed(Box<dyn Iterator<Item = u64>>),
}

pub struct Requests {
    template: Vec<u8>,
    blanks: Vec<usize>,
    numbers: Numbers,
    pub left: u64,
}

impl Requests {
    /// With numbers below `range`, the same for every server.
    pub fn random(line: &str, count: u64, range: u64, seed: u64) -> Self {
        Self::new(line, count, Numbers::Random(fastrand::Rng::with_seed(seed), range))
    }

    pub fn counted(line: &str, numbers: Range<u64>) -> Self {
        Self::new(line, numbers.end - numbers.start, Numbers::Listed(Box::new(numbers)))
    }

    pub fn listed(line: &str, numbers: Vec<u64>) -> Self {
        Self::new(line, numbers.len() as u64, Numbers::Listed(Box::new(numbers.into_iter())))
    }

    /// A line that ends in a line break is sent as it is, as an inline command.
    fn new(line: &str, left: u64, numbers: Numbers) -> Self {
        let mut template = Vec::new();
        if line.ends_with('\n') {
            template.extend_from_slice(line.as_bytes());
        } else {
            encode_request(&mut template, &line.split(' ').map(expand).collect::<Vec<_>>());
        }
        let blanks = memchr::memmem::find_iter(&template, BLANK).collect();
        Self { template, blanks, numbers, left }
    }

    /// Appends up to `count` requests, and returns how many.
    pub fn write(&mut self, count: usize, out: &mut Vec<u8>) -> usize {
        let count = self.left.min(count as u64);
        self.left -= count;
        for _ in 0..count {
            let start = out.len();
            out.extend_from_slice(&self.template);
            let listed = if let Numbers::Listed(list) = &mut self.numbers { list.next() } else { None };
            for &blank in &self.blanks {
                let mut number = match &mut self.numbers {
                    Numbers::Random(rng, range) => rng.u64(..*range),
                    Numbers::Listed(_) => listed.expect("there is a number for each request"),
                };
                for digit in out[start + blank..][..DIGITS].iter_mut().rev() {
                    *digit = b'0' + (number % 10) as u8;
                    number /= 10;
                }
            }
        }
        count as usize
    }
}

fn expand(word: &str) -> String {
    match word.strip_prefix('*').and_then(|bytes| bytes.parse().ok()) {
        Some(bytes) => {
            let mut rng = fastrand::Rng::with_seed(1);
            std::iter::repeat_with(|| rng.alphanumeric()).take(bytes).collect()
        }
        None => word.replace('@', BLANK),
    }
}

#[cfg(test)]
mod tests {
    use super::Requests;

    #[test]
    fn counted_requests_take_each_number_once_and_then_run_out() {
        let (mut requests, mut out) = (Requests::counted("DEL k:@", 9..11), Vec::new());
        assert_eq!(requests.write(5, &mut out), 2);
        assert_eq!(out, b"*2\r\n$3\r\nDEL\r\n$14\r\nk:000000000009\r\n*2\r\n$3\r\nDEL\r\n$14\r\nk:000000000010\r\n");
        assert_eq!(requests.write(5, &mut out), 0);
    }
}

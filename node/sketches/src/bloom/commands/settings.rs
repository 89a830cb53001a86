//! What kind of filter to make.

use keyfleet_engine::prelude::*;
use keyfleet_resp::{parse_double, parse_integer};

use crate::bloom::Bloom;

const MAX_CAPACITY: i64 = 1 << 30;
const MAX_EXPANSION: i64 = 1 << 15;
/// A higher rate is lowered to this one.
const MAX_ERROR_RATE: f64 = 0.25;

#[derive(Clone, Copy)]
pub struct Settings {
    error_rate: f64,
    capacity: i64,
    /// 0 for a filter that does not scale.
    expansion: i64,
}

impl Default for Settings {
    fn default() -> Self {
        Self { error_rate: 0.01, capacity: 100, expansion: 2 }
    }
}

fn is_rate(rate: &f64) -> bool {
    *rate > 0.0 && *rate < 1.0
}

fn integer_from(arg: &[u8], name: &str, min: i64, max: i64) -> Outcome<i64> {
    let number = parse_integer(arg).ok_or_else(|| error!("ERR bad {name}"))?;
    if (min..=max).contains(&number) {
        Ok(number)
    } else {
        Err(error!("ERR {name} must be in the range [{min}, {max}]"))
    }
}

impl Settings {
    pub fn build(self) -> Outcome<Bloom> {
        let expansion = Some(self.expansion as u32).filter(|&expansion| expansion > 0);
        Ok(Bloom::new(self.capacity as u64, self.error_rate.min(MAX_ERROR_RATE), expansion)?)
    }

    /// Takes BF.RESERVE's arguments after the key.
    pub fn parse_reserve(args: Args) -> Outcome<Self> {
        let error_rate = parse_double(args[0]).ok_or(Error::new("ERR bad error rate"))?;
        if !is_rate(&error_rate) {
            return Err(Error::new("ERR error rate must be in the range (0.000000, 1.000000)"));
        }
        let capacity = integer_from(args[1], "capacity", 1, MAX_CAPACITY)?;
        let mut expansion = None;
        let mut scales = true;
        let mut rest = &args[2..];
        while let Some(word) = rest.split_off_first() {
            match (&*keyword(word), rest) {
                (b"NONSCALING", _) => scales = false,
                (b"EXPANSION", [number, more @ ..]) => {
                    expansion = Some(integer_from(number, "expansion", 0, MAX_EXPANSION)?);
                    rest = more;
                }
                (b"EXPANSION", _) => return Err(Error::new("ERR no expansion")),
                _ => return Err(Error::SYNTAX),
            }
        }
        if !scales && expansion.is_some_and(|expansion| expansion > 0) {
            return Err(Error::new("Nonscaling filters cannot expand"));
        }
        Ok(Self {
            error_rate,
            capacity,
            expansion: if scales { expansion.unwrap_or(Self::default().expansion) } else { 0 },
        })
    }

    /// Takes BF.INSERT's arguments after the key. Returns no settings for NOCREATE, and the items.
    pub fn parse_insert(mut rest: Args<'_>) -> Outcome<(Option<Self>, Args<'_>)> {
        let mut settings = Self::default();
        let mut scales = true;
        let mut may_create = true;
        loop {
            let mut next = || rest.split_off_first().copied().ok_or_else(|| Error::arity("bf.insert"));
            match &*keyword(next()?) {
                b"ITEMS" => break,
                b"ERROR" => {
                    settings.error_rate = parse_double(next()?).filter(is_rate).ok_or(Error::new("Bad error rate"))?
                }
                b"CAPACITY" => settings.capacity = args::integer_or(next()?, 1..=MAX_CAPACITY, "Bad capacity")?,
                b"EXPANSION" => settings.expansion = args::integer_or(next()?, 0..=MAX_EXPANSION, "Bad expansion")?,
                b"NOCREATE" => may_create = false,
                b"NONSCALING" => scales = false,
                _ => return Err(Error::new("Unknown argument received")),
            }
        }
        settings.expansion *= i64::from(scales);
        if rest.is_empty() { Err(Error::arity("bf.insert")) } else { Ok((may_create.then_some(settings), rest)) }
    }
}

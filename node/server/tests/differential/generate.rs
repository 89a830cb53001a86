//! Requests from templates.
//!
//! A template is a line of words. `a|b` is one of several, `[a_b]` may be left out and `{a_b}` comes
//! one to four times, where `_` stands for a space. `$name` is a random value of that kind. A line
//! that starts with `!` is never damaged, because its reply would then depend on chance.

use fastrand::Rng;

use crate::templates::Family;

/// No small positive number is among them: as a time, it would make the outcome a race.
const JUNK: &[&str] =
    &["", "x", "-1", "0", "1.5", "9223372036854775807", "-9223372036854775808", "nan", "(", "NX", "COUNT"];

pub struct Request {
    pub words: Vec<String>,
}

impl Request {
    pub fn is(&self, names: &str) -> bool {
        names.split(' ').any(|name| name == self.words[0])
    }

    /// Requests to which Keyfleet answers otherwise on purpose.
    pub fn is_known_difference(&self) -> bool {
        let follows =
            |word: &str, start: &str| self.words.windows(2).any(|pair| pair[0] == word && pair[1].starts_with(start));
        // Redis cuts a huge index to 32 bits in a small list.
        (self.is("LSET LINDEX") && self.words.iter().any(|word| word.contains("922337")))
            // Redis 8.0 answers a negative offset with nothing from a small set, and with members from a large one.
            || (self.words[0].starts_with('Z') && follows("LIMIT", "-"))
            // Keyfleet, like Valkey, takes a start without an end.
            || (self.is("BITCOUNT") && self.words.len() == 3)
    }

    /// Requests that Redis 7.0 does not know, or answers otherwise than later versions.
    pub fn has_changed_since_7_0(&self) -> bool {
        let has = |words: &[&str]| self.words.iter().any(|word| words.contains(&word.as_str()));
        self.is("HEXPIRE HPEXPIRE HEXPIREAT HPEXPIREAT HPERSIST HTTL HPTTL HEXPIRETIME HPEXPIRETIME HGETEX HSETEX HGETDEL")
            || has(&["NOVALUES", "CONSUMERS", "GROUPS", "FULL"])
            || self.is("ZRANK ZREVRANK") && self.words.len() > 3
            // It prints scores with 17 digits, and checks fewer ranges.
            || has(&["0.1", "9223372036854775807", "-9223372036854775808"])
            // It looks at the key before the arguments.
            || self.is("BITPOS BITCOUNT") && (has(&["missing", "other"]) || has(&JUNK[..2]) || has(&JUNK[4..]) || has(&["BIT", "BYTE"]))
            // It creates a consumer only when there is something to deliver, and lets an id go back.
            || self.is("XREADGROUP XCLAIM XAUTOCLAIM XSETID")
    }
}

/// Each line once for each key that `$k` can stand for.
pub fn fixed(lines: &str) -> impl Iterator<Item = Request> {
    let expanded = lines
        .lines()
        .filter(|line| !line.trim().is_empty())
        .flat_map(|line| ["k0", "k1", "k2"].map(|key| line.replace("$k", key)));
    expanded.map(|line| Request { words: line.split_whitespace().map(String::from).collect() })
}

pub fn request(family: &Family, rng: &mut Rng) -> Request {
    let lines: Vec<_> = family.commands.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
    let line = rng.choice(lines).unwrap();
    let mut words = Vec::new();
    expand(line.trim_start_matches('!'), rng, &mut words);
    if !line.starts_with('!') && rng.u8(..8) == 0 {
        let (at, junk) = (rng.usize(1..words.len()), rng.choice(JUNK).unwrap().to_string());
        match rng.u8(..4) {
            0 => drop(words.remove(at)),
            1 => words.push(junk),
            _ => words[at] = junk,
        }
    }
    Request { words }
}

fn expand(template: &str, rng: &mut Rng, words: &mut Vec<String>) {
    for token in template.split_whitespace() {
        let times = match token.as_bytes()[0] {
            b'[' => rng.usize(..2),
            b'{' => rng.usize(1..5),
            _ => 1,
        };
        for _ in 0..times {
            let parts = if token.starts_with(['[', '{']) {
                token[1..token.len() - 1].split('_').collect()
            } else {
                vec![token]
            };
            for part in parts {
                let choice = rng.choice(part.split('|').collect::<Vec<_>>()).unwrap();
                words.push(
                    choice
                        .strip_prefix('$')
                        .filter(|kind| !kind.is_empty())
                        .map_or(choice.into(), |kind| value(kind, rng)),
                );
            }
        }
    }
}

fn value(kind: &str, rng: &mut Rng) -> String {
    let mut one_of = |choices: &str| rng.choice(choices.split(' ').collect::<Vec<_>>()).unwrap().to_owned();
    match kind {
        "k" => one_of("k0 k0 k0 k0 k0 k1 k1 k1 k1 k2 k2 k2 other missing"),
        "v" => one_of("a b c d e f 1 2 3 -7 70000 5000000000 1.5 "),
        "score" => one_of("0 1 2 3 -1 1.5 -2.25 0.1 1e20 inf -inf"),
        "bound" => one_of("-inf +inf 0 (0 1 (1 2 (3 1.5 -2.25 (inf"),
        "name" => one_of("- + [a (a [c (c [e (1 [2 ["),
        "time" => one_of("1 4102444800 4102444801 4102444900"),
        "ms" => one_of("1 4102444800000 4102444800001 4102444900500"),
        "type" => one_of("u1 u4 u8 u17 u63 i1 i5 i8 i32 i64"),
        "big" => (rng.i64(..) >> rng.u32(..64)).to_string(),
        "i" => rng.i32(-8..9).to_string(),
        "n" => rng.u32(..5).to_string(),
        "bit" => rng.u32(..200).to_string(),
        "id" => format!("{}-{}", rng.u32(..40), rng.u32(..2)),
        "after" => format!("({}", rng.u32(..40)),
        "next" => format!("{}-*", rng.u32(..40)),
        "lon" => format!("{:.5}", [12.0, 179.0, -180.0][rng.usize(..3)] + rng.f64()),
        "lat" => format!("{:.5}", [40.0, 84.0, -67.0][rng.usize(..3)] + rng.f64()),
        "length" => (10_f64.powf(rng.f64() * 4.5) as u32).to_string(),
        _ => panic!("no kind of value is called {kind}"),
    }
}

//! Geohashes. A place's score is the 52 bits of its cell: 26 halvings of longitude and of latitude,
//! interleaved, so that every larger cell is one range of scores.

use std::ops::Range;

pub const FINEST_LEVEL: u32 = 26;
const MAX_LONGITUDE: f64 = 180.0;
/// Where the Web Mercator map ends.
const MAX_LATITUDE: f64 = 85.051_128_78;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

impl Point {
    pub fn is_on_the_map(self) -> bool {
        self.longitude.abs() <= MAX_LONGITUDE && self.latitude.abs() <= MAX_LATITUDE
    }

    pub fn score(self) -> f64 {
        Cell::around(self, FINEST_LEVEL).bits() as f64
    }

    /// The middle of the cell that a score names.
    pub fn of_score(score: f64) -> Self {
        let bits = score as u64;
        let cell = Cell { column: gather(bits >> 1), row: gather(bits), level: FINEST_LEVEL };
        let middle = |range: Range<f64>, max: f64| ((range.start + range.end) / 2.0).clamp(-max, max);
        Self { longitude: middle(cell.longitudes(), MAX_LONGITUDE), latitude: middle(cell.latitudes(), MAX_LATITUDE) }
    }

    /// The standard text form, whose latitudes run to the poles. Its last letter carries no bits.
    pub fn geohash(self) -> [u8; 11] {
        const ALPHABET: &[u8; 32] = b"0123456789bcdefghjkmnpqrstuvwxyz";
        let row = index(self.latitude, 90.0, FINEST_LEVEL);
        let bits = Cell { row, ..Cell::around(self, FINEST_LEVEL) }.bits();
        std::array::from_fn(|at| ALPHABET[if at < 10 { (bits >> (47 - 5 * at)) as usize & 31 } else { 0 }])
    }
}

/// One square of a grid with `2^level` columns and rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cell {
    column: u32,
    row: u32,
    level: u32,
}

impl Cell {
    pub fn around(point: Point, level: u32) -> Self {
        Self {
            column: index(point.longitude, MAX_LONGITUDE, level),
            row: index(point.latitude, MAX_LATITUDE, level),
            level,
        }
    }

    /// A neighbour. The grid wraps around in both directions.
    pub fn moved(self, east: i32, north: i32) -> Self {
        let step =
            |index: u32, by: i32| if by == 0 { index } else { index.wrapping_add_signed(by) % (1 << self.level) };
        Self { column: step(self.column, east), row: step(self.row, north), ..self }
    }

    pub fn longitudes(self) -> Range<f64> {
        span(self.column, MAX_LONGITUDE, self.level)
    }

    pub fn latitudes(self) -> Range<f64> {
        span(self.row, MAX_LATITUDE, self.level)
    }

    pub fn scores(self) -> Range<f64> {
        let shift = 2 * (FINEST_LEVEL - self.level);
        (self.bits() << shift) as f64..((self.bits() + 1) << shift) as f64
    }

    fn bits(self) -> u64 {
        spread(self.column) << 1 | spread(self.row)
    }
}

fn index(degrees: f64, max: f64, level: u32) -> u32 {
    ((degrees + max) / (2.0 * max) * f64::from(1 << level)) as u32
}

fn span(index: u32, max: f64, level: u32) -> Range<f64> {
    let edge = |index: f64| -max + index / f64::from(1 << level) * (2.0 * max);
    edge(index.into())..edge(f64::from(index) + 1.0)
}

/// Mask `n` keeps the lower half of each group of `2^(n+1)` bits.
const MASKS: [u64; 6] = [
    0x5555_5555_5555_5555,
    0x3333_3333_3333_3333,
    0x0f0f_0f0f_0f0f_0f0f,
    0x00ff_00ff_00ff_00ff,
    0x0000_ffff_0000_ffff,
    0xffff_ffff,
];

/// Moves bit `n` to bit `2n`.
fn spread(bits: u32) -> u64 {
    (0..5).rev().fold(bits.into(), |bits: u64, round| (bits | bits << (1 << round)) & MASKS[round])
}

fn gather(bits: u64) -> u32 {
    (0..5).fold(bits & MASKS[0], |bits, round| (bits | bits >> (1 << round)) & MASKS[round + 1]) as u32
}

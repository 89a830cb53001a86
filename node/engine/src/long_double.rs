//! The 80-bit arithmetic of INCRBYFLOAT and HINCRBYFLOAT, in which 0.1 plus 0.2 prints as 0.3.

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};

const MAX_TEXT_BYTES: usize = 5 * 1024;
const MAX_EXPONENT_DIGITS: usize = 6;
const DECIMALS: u32 = 17;
const EXPONENT_BIAS: i32 = 16383 + 63;

#[derive(Clone, Copy)]
pub struct LongDouble(X87DoubleExtended);

impl LongDouble {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() < MAX_TEXT_BYTES)?;
        let is_decimal = text.bytes().all(|byte| b"0123456789+-.eE".contains(&byte)) && text.parse::<f64>().is_ok();
        if !is_decimal || text.split(['e', 'E']).nth(1).is_some_and(|exponent| exponent.len() > MAX_EXPONENT_DIGITS) {
            // Infinities and hexadecimal numbers, for which a double is enough.
            let double = keyfleet_resp::parse_double(text.as_bytes())?;
            let wide = rustc_apfloat::FloatConvert::convert(
                rustc_apfloat::ieee::Double::from_bits(double.to_bits().into()),
                &mut false,
            );
            return Some(Self(wide.value));
        }
        let parsed = X87DoubleExtended::from_str_r(text, Round::NearestTiesToEven).ok()?;
        let is_lost = parsed.status.contains(Status::OVERFLOW)
            || parsed.status.contains(Status::UNDERFLOW) && parsed.value.is_zero();
        (!is_lost).then_some(Self(parsed.value))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// `None` when the sum is not finite.
    pub fn checked_add(self, other: Self) -> Option<Self> {
        Some(Self((self.0 + other.0).value)).filter(|sum| sum.is_finite())
    }

    /// A finite number with up to 17 decimals and no exponent.
    pub fn to_text(self) -> String {
        let bits = self.0.to_bits();
        let (mantissa, exponent) = (u128::from(bits as u64), ((bits >> 64) as i32 & 0x7fff).max(1) - EXPONENT_BIAS);
        let digits = match u32::try_from(exponent) {
            Ok(doublings) => whole_number(mantissa, doublings),
            Err(_) => fraction(mantissa, exponent.unsigned_abs()),
        };
        if self.0.is_negative() && digits != "0" { format!("-{digits}") } else { digits }
    }
}

fn whole_number(mantissa: u128, mut doublings: u32) -> String {
    const BASE: u128 = 10_u128.pow(19);
    let mut groups = vec![mantissa % BASE, mantissa / BASE];
    while doublings > 0 {
        let shift = doublings.min(60);
        let mut carry = 0;
        for group in &mut groups {
            let value = (*group << shift) + carry;
            (*group, carry) = (value % BASE, value / BASE);
        }
        groups.push(carry);
        doublings -= shift;
    }
    let text: String = groups.iter().rev().map(|group| format!("{group:019}")).collect();
    text.trim_start_matches('0').to_owned()
}

fn fraction(mantissa: u128, halvings: u32) -> String {
    const SCALE: u128 = 10_u128.pow(DECIMALS);
    let scaled = mantissa * SCALE;
    let Some(truncated) = scaled.checked_shr(halvings) else {
        return "0".into();
    };
    let (lost, half) = (scaled - (truncated << halvings), 1 << (halvings - 1));
    let rounded = truncated + u128::from(lost > half || lost == half && truncated % 2 == 1);
    let text = format!("{}.{:017}", rounded / SCALE, rounded % SCALE);
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

#[cfg(test)]
mod tests {
    use super::LongDouble;

    #[test]
    fn sums_print_as_in_redis() {
        for (a, b, sum) in [
            ("0.1", "0.2", "0.3"),
            ("10.50", "0.1", "10.6"),
            ("5.0e3", "2.0e2", "5200"),
            ("1", "-1.5", "-0.5"),
            ("-1e-30", "0", "0"),
            ("1e30", "0x10", "1000000000000000000024696061952"),
        ] {
            let parse = |text: &str| LongDouble::parse(text.as_bytes()).unwrap();
            assert_eq!(parse(a).checked_add(parse(b)).unwrap().to_text(), sum);
        }
        for text in ["", " 1", "1 ", "nan", "1e99999", "1e-99999", "1e99999999999999999999", "e", "."] {
            assert!(LongDouble::parse(text.as_bytes()).is_none(), "{text}");
        }
    }
}

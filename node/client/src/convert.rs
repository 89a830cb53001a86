//! Reads a reply as a Rust value. Both protocols' forms of a reply give the same value.

use std::collections::BTreeMap;

use keyfleet_resp::Frame;

pub trait FromFrame: Sized {
    /// `None` if the frame is an error, or has another shape.
    fn from_frame(frame: &Frame<'_>) -> Option<Self>;
}

/// For a command whose reply says only that it worked.
impl FromFrame for () {
    fn from_frame(frame: &Frame<'_>) -> Option<Self> {
        (!matches!(frame, Frame::Error(_))).then_some(())
    }
}

impl FromFrame for Vec<u8> {
    fn from_frame(frame: &Frame<'_>) -> Option<Self> {
        frame.bytes().map(Vec::from)
    }
}

/// Servers give some fields as integers and others as strings, so an integer is text too.
impl FromFrame for String {
    fn from_frame(frame: &Frame<'_>) -> Option<Self> {
        match frame {
            Frame::Integer(number) => Some(number.to_string()),
            _ => frame.bytes().map(|bytes| Self::from_utf8_lossy(bytes).into_owned()),
        }
    }
}

macro_rules! from_digits {
    ($($number:ty),+) => {$(
        impl FromFrame for $number {
            fn from_frame(frame: &Frame<'_>) -> Option<Self> {
                String::from_frame(frame)?.parse().ok()
            }
        }
    )+};
}

from_digits!(u16, u32, i64);

impl<T: FromFrame> FromFrame for Vec<T> {
    fn from_frame(frame: &Frame<'_>) -> Option<Self> {
        flatten(frame)?.into_iter().map(T::from_frame).collect()
    }
}

impl<K: FromFrame + Ord, V: FromFrame> FromFrame for BTreeMap<K, V> {
    fn from_frame(frame: &Frame<'_>) -> Option<Self> {
        let values = flatten(frame)?;
        let (pairs, []) = values.as_chunks() else { return None };
        pairs.iter().map(|[key, value]| Some((K::from_frame(key)?, V::from_frame(value)?))).collect()
    }
}

impl<A: FromFrame, B: FromFrame> FromFrame for (A, B) {
    fn from_frame(frame: &Frame<'_>) -> Option<Self> {
        let [a, b] = flatten(frame)?[..] else { return None };
        Some((A::from_frame(a)?, B::from_frame(b)?))
    }
}

impl<A: FromFrame, B: FromFrame, C: FromFrame, D: FromFrame> FromFrame for (A, B, C, D) {
    fn from_frame(frame: &Frame<'_>) -> Option<Self> {
        let [a, b, c, d] = flatten(frame)?[..] else { return None };
        Some((A::from_frame(a)?, B::from_frame(b)?, C::from_frame(c)?, D::from_frame(d)?))
    }
}

/// The values of an aggregate as RESP2 would list them. A null has none.
fn flatten<'a, 'b>(frame: &'a Frame<'b>) -> Option<Vec<&'a Frame<'b>>> {
    match frame {
        Frame::Array(items) | Frame::Set(items) | Frame::Push(items) => Some(items.iter().collect()),
        Frame::Map(pairs) => Some(pairs.iter().flat_map(|(key, value)| [key, value]).collect()),
        Frame::Null | Frame::NullArray | Frame::NullBulk => Some(Vec::new()),
        _ => None,
    }
}

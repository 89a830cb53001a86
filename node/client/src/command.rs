//! Builds a request whose arguments are of several types. A slice of strings is a request as it is.

/// Deliberately not `Debug`, since it may hold a password.
#[derive(Clone)]
pub struct Command(Vec<Vec<u8>>);

impl Command {
    pub fn new(name: &str) -> Self {
        Self(vec![name.into()])
    }

    #[must_use]
    pub fn arg(mut self, argument: impl Argument) -> Self {
        argument.append_to(&mut self.0);
        self
    }

    /// Adds each item of a collection, or of an `Option`.
    #[must_use]
    pub fn args(self, arguments: impl IntoIterator<Item = impl Argument>) -> Self {
        arguments.into_iter().fold(self, Self::arg)
    }

    pub fn words(&self) -> &[Vec<u8>] {
        &self.0
    }
}

/// Text and bytes are one word, a number is its digits, and a pair is two arguments.
pub trait Argument {
    fn append_to(&self, words: &mut Vec<Vec<u8>>);
}

macro_rules! as_bytes {
    ($($bytes:ty),+) => {$(
        impl Argument for $bytes {
            fn append_to(&self, words: &mut Vec<Vec<u8>>) {
                words.push(AsRef::<[u8]>::as_ref(self).to_vec());
            }
        }
    )+};
}

macro_rules! as_digits {
    ($($number:ty),+) => {$(
        impl Argument for $number {
            fn append_to(&self, words: &mut Vec<Vec<u8>>) {
                words.push(self.to_string().into_bytes());
            }
        }
    )+};
}

as_bytes!(str, String, [u8], Vec<u8>);
as_digits!(u16, u32, u64, i64);

impl<T: Argument + ?Sized> Argument for &T {
    fn append_to(&self, words: &mut Vec<Vec<u8>>) {
        (**self).append_to(words);
    }
}

impl<A: Argument, B: Argument> Argument for (A, B) {
    fn append_to(&self, words: &mut Vec<Vec<u8>>) {
        self.0.append_to(words);
        self.1.append_to(words);
    }
}

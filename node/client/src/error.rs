//! Why no reply came. An error reply is a reply, and is not among these.

use std::io::{self, ErrorKind};

/// After any of these the next reply cannot be found, so the connection is of no more use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("the reply is not valid RESP")]
    Malformed,
    #[error("the reply is nested more than {0} deep")]
    TooDeep(usize),
    #[error("the reply is larger than {0} bytes")]
    TooLarge(usize),
    #[error("the reply has a string of more than {0} bytes")]
    StringTooLong(usize),
    #[error("the reply has a line of more than {0} bytes")]
    LineTooLong(usize),
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the connection has closed")]
    Closed,
    #[error(transparent)]
    Decode(#[from] DecodeError),
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Io(cause) => cause,
            Error::Closed => ErrorKind::UnexpectedEof.into(),
            Error::Decode(cause) => Self::new(ErrorKind::InvalidData, cause),
        }
    }
}

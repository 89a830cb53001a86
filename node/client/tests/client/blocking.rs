use std::collections::VecDeque;
use std::io::{self, ErrorKind, Read, Write};

use keyfleet_client::{Connection, Error, Limits};

/// A stream that gives these outcomes, one to each read, and then ends.
struct Script {
    reads: VecDeque<Result<&'static str, ErrorKind>>,
    written: Vec<u8>,
}

impl Read for Script {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.reads.pop_front().unwrap_or(Ok(""))?.as_bytes().read(buffer)
    }
}

impl Write for Script {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.written.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn connection(reads: &[Result<&'static str, ErrorKind>]) -> Connection<Script> {
    Connection::new(Script { reads: reads.to_vec().into(), written: Vec::new() }, Limits::DEFAULT)
}

#[test]
fn a_pipeline_gets_a_reply_to_each_request_errors_included() {
    let mut connection = connection(&[Ok("-ERR a\r\n+"), Err(ErrorKind::Interrupted), Ok("b\r\n")]);
    let replies = connection.call_all([["A"], ["B"]]).unwrap();
    assert_eq!(replies.iter().map(|reply| reply.text()).collect::<Vec<_>>(), ["ERR a", "b"]);
    assert_eq!(connection.stream().written, b"*1\r\n$1\r\nA\r\n*1\r\n$1\r\nB\r\n");
}

#[test]
fn a_reply_goes_on_after_a_read_has_timed_out() {
    let mut connection = connection(&[Ok("$5\r\nhe"), Err(ErrorKind::WouldBlock), Ok("llo\r\n")]);
    assert!(matches!(connection.receive(), Err(Error::Io(error)) if error.kind() == ErrorKind::WouldBlock));
    assert!(connection.has_unread());
    assert_eq!(connection.receive().unwrap().text(), "hello");
    assert!(!connection.has_unread());
}

#[test]
fn the_bytes_after_a_reply_are_left_for_the_caller() {
    let mut connection = connection(&[Ok("+FULLRESYNC\r\n$5\r\nREDIS")]);
    assert_eq!(connection.receive().unwrap().text(), "FULLRESYNC");
    assert_eq!(io::read_to_string(connection.input()).unwrap(), "$5\r\nREDIS");
}

#[test]
fn half_a_reply_and_then_the_end_is_a_closed_connection() {
    assert!(matches!(connection(&[Ok("$5\r\nhe")]).receive(), Err(Error::Closed)));
}

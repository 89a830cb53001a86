//! The blocking socket on which a replica makes contact and receives a snapshot.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use keyfleet_config::Endpoint;
use keyfleet_disk::LoadProgress;
use keyfleet_platform::{Platform, Threads};

use crate::dialer::Dialer;
use crate::stream::Stream;

/// How soon a cancelled attempt notices.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
const MAX_CONNECT_TIME: Duration = Duration::from_secs(5);
const MAX_LINE_BYTES: u64 = 4096;
const BUFFER_BYTES: usize = 256 * 1024;
const MARK_BYTES: usize = 40;

/// Shared with the thread that keeps the link alive, since TLS cannot be split in two halves.
#[derive(Clone)]
pub struct Sender(Arc<Mutex<Stream>>, Threads);

impl Sender {
    fn stream(&self) -> MutexGuard<'_, Stream> {
        self.1.lock(&self.0)
    }

    pub fn send(&self, bytes: &[u8]) -> io::Result<()> {
        let mut stream = self.stream();
        stream.write_all(bytes)?;
        stream.flush()
    }
}

/// Fails after `repl-timeout` of silence, or when the attempt is cancelled.
pub struct Patient {
    platform: Platform,
    link: Sender,
    timeout_seconds: Arc<AtomicU64>,
    progress: Arc<LoadProgress>,
}

impl Patient {
    fn wait_for<T>(&self, mut step: impl FnMut(&mut Stream) -> io::Result<T>) -> io::Result<T> {
        let started = self.platform.clock.now();
        while !self.progress.is_cancelled.load(Relaxed) {
            let outcome = step(&mut self.link.stream());
            match outcome {
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                Err(_) if (self.platform.clock.now() - started).as_secs() >= self.timeout_seconds.load(Relaxed) => {
                    return Err(io::Error::new(ErrorKind::TimedOut, "Timeout: the primary is silent"));
                }
                // The lock is not fair, so this is the sender's chance.
                Err(_) => self.platform.threads.sleep(Duration::from_millis(1)),
                done => return done,
            }
        }
        Err(io::Error::other("the attempt was cancelled"))
    }
}

impl Read for Patient {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.wait_for(|stream| stream.read(buffer))? {
            0 => Err(io::Error::new(ErrorKind::ConnectionAborted, "the primary closed the link")),
            count => Ok(count),
        }
    }
}

pub struct Wire(BufReader<Patient>);

impl Wire {
    pub fn connect(
        platform: &Platform,
        primary: &Endpoint,
        dialer: &Dialer,
        timeout_seconds: Arc<AtomicU64>,
        progress: Arc<LoadProgress>,
    ) -> io::Result<Self> {
        let timeout = Duration::from_secs(timeout_seconds.load(Relaxed));
        let stream = dialer.connect(&primary.host, primary.port, timeout.min(MAX_CONNECT_TIME))?;
        stream.socket().set_timeouts(POLL_INTERVAL, timeout)?;
        let link = Sender(Arc::new(Mutex::new(stream)), platform.threads.clone());
        let patient = Patient { platform: platform.clone(), link, timeout_seconds, progress };
        patient.wait_for(Stream::finish_handshake)?;
        Ok(Self(BufReader::with_capacity(BUFFER_BYTES, patient)))
    }

    pub fn sender(&self) -> Sender {
        self.0.get_ref().link.clone()
    }

    pub fn line(&mut self) -> io::Result<String> {
        let mut line = Vec::new();
        self.0.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut line)?;
        if !line.ends_with(b"\n") {
            return Err(io::Error::other("the primary sent a line that is too long"));
        }
        Ok(String::from_utf8_lossy(line.trim_ascii_end()).into_owned())
    }

    /// Waits for a snapshot to begin: `$length`, or `$EOF:mark` when its length is not known.
    pub fn snapshot(&mut self) -> io::Result<Payload<'_>> {
        let header = loop {
            match self.line()? {
                line if line.is_empty() => {}
                line => break line,
            }
        };
        let end = match (header.strip_prefix("$EOF:"), header.strip_prefix('$').and_then(|len| len.parse().ok())) {
            (Some(mark), _) if mark.len() == MARK_BYTES => End::Mark { mark: mark.into(), held: Vec::new() },
            (_, Some(len)) => End::After(len),
            _ => return Err(io::Error::other(format!("the primary sent this in place of a snapshot: {header}"))),
        };
        Ok(Payload { source: &mut self.0, end })
    }

    /// The socket, and what has been received from it but not used.
    pub fn into_parts(self) -> (Stream, Vec<u8>) {
        let received = self.0.buffer().to_vec();
        let link = Arc::into_inner(self.0.into_inner().link.0).expect("no sender is left");
        (link.into_inner().expect("a panic ends the process"), received)
    }
}

enum End {
    After(u64),
    /// `held` may end in the mark, so its last bytes are not given out. The primary sends nothing
    /// after the mark until the replica acknowledges.
    Mark {
        mark: Vec<u8>,
        held: Vec<u8>,
    },
}

/// The bytes of one snapshot.
pub struct Payload<'a> {
    source: &'a mut BufReader<Patient>,
    end: End,
}

impl Payload<'_> {
    pub fn known_len(&self) -> Option<u64> {
        if let End::After(len) = self.end { Some(len) } else { None }
    }
}

impl Read for Payload<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.end {
            End::After(left) => self.source.take(*left).read(buffer).inspect(|&count| *left -= count as u64),
            End::Mark { mark, held } => {
                while held.len() <= MARK_BYTES && held != mark {
                    let received = self.source.fill_buf()?;
                    let count = received.len();
                    held.extend_from_slice(received);
                    self.source.consume(count);
                }
                let count = buffer.len().min(held.len() - MARK_BYTES);
                buffer[..count].copy_from_slice(&held[..count]);
                held.drain(..count);
                Ok(count)
            }
        }
    }
}

//! The bytes of one full sync, on their way from the snapshot's thread to the executor, which gives
//! them to every replica that shares the sync.

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};

use keyfleet_disk::{Encoder, SnapshotJob};
use keyfleet_engine::data::{Reservation, Reservations};
use keyfleet_platform::Background;
use keyfleet_platform::{FileReader, Open, Platform};

const CHUNK_BYTES: usize = 256 * 1024;
/// With this many chunks untaken, the snapshot's thread waits for the slowest replica.
const WAITING_CHUNKS: usize = 4;
/// The most that the chunks take: those that wait, one being filled, and one being handed over.
const CHUNKS_BYTES: usize = (WAITING_CHUNKS + 2) * CHUNK_BYTES;

pub struct Transfer {
    pub job: SnapshotJob,
    chunks: mpsc::Receiver<Arc<Vec<u8>>>,
    /// Shared with the thread, since either may be the last to hold a chunk.
    _reservation: Arc<Reservation>,
    /// How the job has ended. Chunks may still be waiting.
    pub outcome: Option<io::Result<()>>,
}

pub enum Piece {
    Bytes(Arc<Vec<u8>>),
    End(io::Result<()>),
}

struct Chunks(mpsc::SyncSender<Arc<Vec<u8>>>, Background);

impl Write for Chunks {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let chunk = &bytes[..bytes.len().min(CHUNK_BYTES)];
        if !self.1.threads.send(&self.0, Arc::new(chunk.to_vec())) {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        self.1.wake();
        Ok(chunk.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Transfer {
    /// `start_job` starts the snapshot, with the sink that it is given. Unless the transfer is diskless, its bytes
    /// are spooled in `spool_dir` first.
    pub fn start(
        background: &Background,
        reservations: &Reservations,
        spool_dir: Option<PathBuf>,
        start_job: impl FnOnce(Box<dyn FnOnce(Encoder) -> io::Result<()> + Send>) -> io::Result<SnapshotJob>,
    ) -> io::Result<Self> {
        let (sender, chunks) = mpsc::sync_channel(WAITING_CHUNKS);
        let sink = Chunks(sender, background.clone());
        let platform = background.platform.clone();
        let reservation = Arc::new(reservations.reserve(CHUNKS_BYTES));
        let thread_reservation = reservation.clone();
        let job = start_job(Box::new(move |encoder| {
            let _reservation = thread_reservation;
            let mut output = BufWriter::with_capacity(CHUNK_BYTES, sink);
            match spool_dir {
                None => stream(&platform, encoder, &mut output)?,
                Some(dir) => spool(&platform, encoder, &dir, &mut output)?,
            }
            output.flush()
        }))?;
        Ok(Self { job, chunks, _reservation: reservation, outcome: None })
    }

    pub fn next_piece(&mut self) -> Option<Piece> {
        self.chunks.try_recv().ok().map(Piece::Bytes).or_else(|| self.outcome.take().map(Piece::End))
    }
}

fn stream(platform: &Platform, encoder: Encoder, output: &mut impl Write) -> io::Result<()> {
    let mark = platform.process.random_id();
    write!(output, "$EOF:{mark}\r\n")?;
    encoder.write_to(output)?.write_all(mark.as_bytes())
}

/// The file has no name, so it is gone whatever ends the sync.
fn spool(platform: &Platform, encoder: Encoder, dir: &Path, output: &mut impl Write) -> io::Result<()> {
    let file = platform.files.open(dir, Open::Unnamed)?;
    encoder.write_to(&*file)?;
    write!(output, "${}\r\n", file.size()?)?;
    io::copy(&mut FileReader::new(file), output).map(drop)
}

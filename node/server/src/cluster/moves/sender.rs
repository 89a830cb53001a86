//! The thread that sends an export to its target, so that the executor never encodes or waits.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, mpsc};
use std::time::Duration;

use keyfleet_engine::data::{Reservation, Reservations};
use keyfleet_platform::Background;
use keyfleet_replication::moves::{self, Trouble, protocol};
use keyfleet_resp::PieceBuffer;
use keyfleet_store::snapshot::Batch;

use crate::allocator::block_size;
use crate::dialer::Dialer;
use crate::outbound::Outbound;

/// The target is asked to keep pace after each so many bytes, and may be one such window behind.
const WINDOW_BYTES: usize = 2 << 20;
/// The most that the thread takes to encode what it sends.
const WORKING_BYTES: usize = 1 << 20;
/// A target gives up on a source that is silent, so an idle one pings it.
const PING_INTERVAL: Duration = Duration::from_millis(500);

/// Effects that count as the move's memory, and not as data, until they have been sent.
struct HeldEffects {
    encoded: PieceBuffer,
    _reservations: [Reservation; 2],
}

enum Message {
    Records(Batch),
    Effects(HeldEffects),
    /// One request, whose answer is awaited.
    Question(Vec<u8>),
}

#[derive(Default)]
struct Shared {
    interrupter: OnceLock<Box<dyn Fn() + Send + Sync>>,
    sent_bytes: AtomicUsize,
}

/// Dropping it ends the connection and the thread.
pub struct Sender {
    shared: Arc<Shared>,
    node_reservations: Reservations,
    own_reservations: Reservations,
    messages: mpsc::Sender<Message>,
    answers: mpsc::Receiver<Result<String, Trouble>>,
    /// Effects that must not overtake the keys of the running step.
    queued: Vec<HeldEffects>,
    unanswered: usize,
    last_answer: String,
}

impl Sender {
    pub fn start(
        target: SocketAddr,
        dialer: Dialer,
        timeout: Duration,
        reservations: Reservations,
        background: Background,
    ) -> io::Result<Self> {
        let (messages, queue) = mpsc::channel();
        let (reports, answers) = mpsc::channel();
        let shared = Arc::new(Shared::default());
        let thread_shared = shared.clone();
        let reservation = reservations.reserve(WORKING_BYTES);
        background.spawn("slot-export", move |background| {
            let _reservation = reservation;
            let report = |answer| {
                _ = reports.send(answer);
                background.wake();
            };
            let connection = Outbound::connect(&target.ip().to_string(), target.port(), &dialer, timeout);
            let outcome = connection.map_err(Trouble::from).and_then(|connection| {
                _ = thread_shared.interrupter.set(connection.interrupter()?);
                let mut link = Link { connection, shared: &thread_shared, pacing: None };
                link.run(&queue, |answer| report(Ok(answer)), background)
            });
            if let Err(trouble) = outcome {
                report(Err(trouble));
            }
        })?;
        Ok(Self {
            shared,
            node_reservations: reservations,
            own_reservations: Reservations::default(),
            messages,
            answers,
            queued: Vec::new(),
            unanswered: 0,
            last_answer: String::new(),
        })
    }

    fn send(&self, message: Message) {
        // If the thread has ended, its last report says why.
        _ = self.messages.send(message);
    }
}

impl moves::Sender for Sender {
    fn send_records(&mut self, batch: Batch) {
        self.send(Message::Records(batch));
    }

    fn queue_effects(&mut self, mut encoded: PieceBuffer) {
        encoded.shrink();
        let bytes = 2 * size_of::<Message>() + block_size(encoded.allocated_bytes()) + encoded.shared_bytes();
        let reservations = [&self.node_reservations, &self.own_reservations].map(|pool| pool.reserve(bytes));
        self.queued.push(HeldEffects { encoded, _reservations: reservations });
    }

    fn release_effects(&mut self) {
        for effects in std::mem::take(&mut self.queued) {
            self.send(Message::Effects(effects));
        }
    }

    fn ask(&mut self, request: Vec<u8>) {
        self.unanswered += 1;
        self.send(Message::Question(request));
    }

    fn poll(&mut self) -> Result<bool, Trouble> {
        let before = self.unanswered;
        for answer in self.answers.try_iter() {
            self.last_answer = answer?;
            self.unanswered -= 1;
        }
        Ok(self.unanswered < before)
    }

    fn answer(&self) -> Option<&str> {
        (self.unanswered == 0).then_some(&self.last_answer)
    }

    fn effect_bytes(&self) -> usize {
        self.own_reservations.total_bytes()
    }

    fn sent_bytes(&self) -> usize {
        self.shared.sent_bytes.load(Relaxed)
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        if let Some(interrupt) = self.shared.interrupter.get() {
            interrupt();
        }
    }
}

#[derive(Default)]
struct Pacing {
    window_bytes: usize,
    is_answer_due: bool,
}

struct Link<'a> {
    connection: Outbound,
    shared: &'a Shared,
    /// Present once the target has shown that it knows PACE.
    pacing: Option<Pacing>,
}

impl Link<'_> {
    fn run(
        &mut self,
        queue: &mpsc::Receiver<Message>,
        report: impl Fn(String),
        background: &Background,
    ) -> Result<(), Trouble> {
        loop {
            match background.threads.receive_within(queue, PING_INTERVAL) {
                Ok(Message::Records(batch)) => {
                    self.send_records(batch)?;
                    // The snapshot's cursor may be resting until that memory is free.
                    background.wake();
                }
                Ok(Message::Effects(effects)) => {
                    effects.encoded.pieces().try_for_each(|piece| self.send_paced(&piece, false))?;
                    self.send_paced(&[], true)?;
                }
                Ok(Message::Question(request)) => report(self.ask(&request)?),
                Err(mpsc::RecvTimeoutError::Timeout) => self.send(b"*1\r\n$4\r\nPING\r\n")?,
                Err(mpsc::RecvTimeoutError::Disconnected) => return Ok(()),
            }
        }
    }

    fn send_records(&mut self, batch: Batch) -> Result<(), Trouble> {
        let entries = batch.records().iter().map(|record| &record.entry);
        keyfleet_rdb::rebuild(entries, |bytes, ends_request| self.send_paced(bytes, ends_request))
    }

    /// PACE can be put in only where a request ends.
    fn send_paced(&mut self, bytes: &[u8], ends_request: bool) -> Result<(), Trouble> {
        for part in bytes.chunks(WINDOW_BYTES) {
            self.send(part)?;
            self.shared.sent_bytes.fetch_add(part.len(), Relaxed);
        }
        let Some(pacing) = &mut self.pacing else { return Ok(()) };
        pacing.window_bytes += bytes.len();
        if ends_request && pacing.window_bytes >= WINDOW_BYTES {
            self.await_pace()?;
            self.send(&protocol::request(&[b"PACE"]))?;
            self.pacing = Some(Pacing { window_bytes: 0, is_answer_due: true });
        }
        Ok(())
    }

    fn await_pace(&mut self) -> Result<(), Trouble> {
        if self.pacing.as_mut().is_some_and(|pacing| std::mem::take(&mut pacing.is_answer_due)) {
            self.answer()?;
        }
        Ok(())
    }

    fn ask(&mut self, request: &[u8]) -> Result<String, Trouble> {
        self.await_pace()?;
        self.send(request)?;
        let answer = self.answer()?;
        if answer == protocol::VERSION_2 {
            self.pacing = Some(Pacing::default());
        }
        Ok(answer)
    }

    fn send(&mut self, bytes: &[u8]) -> Result<(), Trouble> {
        let Err(error) = self.connection.send(bytes) else { return Ok(()) };
        // A target that hangs up says why first.
        match self.await_pace().and_then(|()| self.answer()) {
            Err(Trouble::Refused(refusal)) => Err(Trouble::Refused(refusal)),
            _ => Err(Trouble::Broken(error)),
        }
    }

    fn answer(&mut self) -> Result<String, Trouble> {
        self.connection.answer()?.map_err(Trouble::Refused)
    }
}

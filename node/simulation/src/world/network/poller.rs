//! Edge-triggered events. As with epoll, an event says how things stand when it is collected.

use std::io::{self, ErrorKind};
use std::time::Duration;

use keyfleet_platform::{Descriptor, Event, Poller, Token, Waker};

use super::Kind;
use super::calls::{Handle, block_on};
use crate::world::kernel::{self, Kernel};
use crate::world::scheduler;

/// What a turn of an event loop costs. It doubles with each poll in a row that neither waits nor finds anything,
/// so that a process which spins does not hold up virtual time.
const TURN: Duration = Duration::from_micros(10);
const MAX_TURN_DOUBLINGS: u32 = 7;

#[derive(Default)]
pub struct PollerState {
    /// Each with what raised it: a descriptor, or else the waker.
    pending: Vec<(Token, Option<Descriptor>)>,
    empty_polls: u32,
}

impl Kernel {
    /// Something has happened to this descriptor.
    pub(super) fn notify(&mut self, descriptor: Descriptor) {
        let Some(object) = self.network.object(descriptor) else { return };
        let watcher = object.watcher;
        if let Some(thread) = object.waiter.take() {
            self.wake(thread);
        }
        if let Some((poller, token)) = watcher {
            self.raise(poller, token, Some(descriptor));
        }
    }

    fn poller(&mut self, descriptor: Descriptor) -> Option<&mut PollerState> {
        match &mut self.network.object(descriptor)?.kind {
            Kind::Poller(state) => Some(state),
            _ => None,
        }
    }

    fn raise(&mut self, poller: Descriptor, token: Token, source: Option<Descriptor>) {
        let Some(state) = self.poller(poller) else { return };
        if !state.pending.contains(&(token, source)) {
            state.pending.push((token, source));
        }
        self.notify(poller);
    }

    /// `None` if there is nothing to tell any more.
    fn event(&mut self, token: Token, source: Option<Descriptor>) -> Option<Event> {
        let mut event = Event { token, is_readable: true, is_writable: false, is_closed: false };
        let Some(source) = source else { return Some(event) };
        let window_bytes = self.network.window_bytes;
        match &self.network.object(source).filter(|object| object.watcher.is_some())?.kind {
            Kind::Listener(waiting) => event.is_readable = !waiting.is_empty(),
            Kind::Poller(state) => event.is_readable = !state.pending.is_empty(),
            Kind::Socket(endpoint) => {
                event.is_readable = endpoint.is_readable();
                event.is_writable = endpoint.is_writable(window_bytes);
                event.is_closed = endpoint.has_ended();
            }
        }
        (event.is_readable || event.is_writable).then_some(event)
    }

    fn collect_events(&mut self, poller: Descriptor) -> io::Result<Vec<Event>> {
        let state = self.poller(poller).ok_or(ErrorKind::BrokenPipe)?;
        let pending = std::mem::take(&mut state.pending);
        let events: Vec<_> = pending.into_iter().filter_map(|(token, source)| self.event(token, source)).collect();
        if events.is_empty() { Err(ErrorKind::WouldBlock.into()) } else { Ok(events) }
    }
}

impl Poller for Handle {
    fn wait(&self, events: &mut Vec<Event>, timeout: Option<Duration>) -> io::Result<()> {
        events.clear();
        // epoll counts in whole milliseconds.
        let timeout =
            timeout.map_or(Duration::MAX, |it| Duration::from_millis(it.as_nanos().div_ceil(1_000_000) as u64));
        let found = match block_on(self, timeout, |kernel| kernel.collect_events(self.descriptor)) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Vec::new(),
            outcome => outcome?,
        };
        let turn = kernel::with(|kernel| {
            let state = kernel.poller(self.descriptor).expect("it has just been read");
            state.empty_polls = if timeout.is_zero() && found.is_empty() { state.empty_polls + 1 } else { 0 };
            let doublings = state.empty_polls.min(MAX_TURN_DOUBLINGS);
            kernel.latency(TURN * (1 << doublings))
        });
        scheduler::sleep(turn);
        events.extend(found);
        Ok(())
    }

    fn register(&self, descriptor: Descriptor, token: Token) -> io::Result<()> {
        kernel::with(|kernel| {
            let object = kernel.network.object(descriptor).filter(|it| it.process == self.process);
            object.ok_or(ErrorKind::InvalidInput)?.watcher = Some((self.descriptor, token));
            kernel.notify(descriptor);
            Ok(())
        })
    }

    fn waker(&self, token: Token) -> io::Result<Waker> {
        let poller = self.descriptor;
        Ok(Waker::new(move || kernel::with(|kernel| kernel.raise(poller, token, None))))
    }

    fn descriptor(&self) -> Descriptor {
        self.descriptor
    }
}

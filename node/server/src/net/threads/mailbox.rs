//! Batches of messages for a thread that waits in epoll, which is woken only if it sleeps.
//!
//! A client has at most a few messages under way, so `maxclients` bounds a mailbox.

use std::sync::{Mutex, MutexGuard};

use keyfleet_platform::Waker;

pub struct Mailbox<T> {
    state: Mutex<State<T>>,
    waker: Waker,
}

struct State<T> {
    messages: Vec<T>,
    is_urgent: bool,
    is_asleep: bool,
}

impl<T> Mailbox<T> {
    pub fn new(waker: Waker) -> Self {
        Self { state: Mutex::new(State { messages: Vec::new(), is_urgent: false, is_asleep: false }), waker }
    }

    fn lock(&self) -> MutexGuard<'_, State<T>> {
        self.state.lock().expect("a panic ends the process")
    }

    /// Messages that are not urgent wait until the owner wakes for something else.
    pub fn post(&self, messages: &mut Vec<T>, is_urgent: bool) {
        let mut state = self.lock();
        state.messages.append(messages);
        state.is_urgent |= is_urgent;
        let must_wake = is_urgent && std::mem::take(&mut state.is_asleep);
        drop(state);
        if must_wake {
            self.waker.wake();
        }
    }

    /// The owner asks before each wait.
    pub fn may_sleep(&self) -> bool {
        let mut state = self.lock();
        state.is_asleep = !state.is_urgent;
        state.is_asleep
    }

    /// The owner calls it after each wait.
    pub fn take(&self, into: &mut Vec<T>) {
        let mut state = self.lock();
        into.append(&mut state.messages);
        (state.is_urgent, state.is_asleep) = (false, false);
    }
}

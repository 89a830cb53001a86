//! What the story, the clients, Kubernetes and the operator share. Nobody holds a borrow of it while waiting.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use keyfleet_platform::Platform;

use crate::clients::Keys;
use crate::deployment::{Kubernetes, Settings, Shape, Status};
use crate::history::History;
use crate::world::{self, Exit, Host, Process, Time};

pub struct Stage {
    pub settings: Settings,
    pub keys: Keys,
    /// The part of the spec that is edited.
    pub shape: Cell<Shape>,
    pub status: RefCell<Status>,
    pub kubernetes: RefCell<Kubernetes>,
    pub history: Rc<RefCell<History>>,
    pub pace: Cell<Pace>,
    /// How many writers wait for a reply.
    pub writes_in_flight: Cell<u32>,
    pub rng: RefCell<fastrand::Rng>,
    /// The first promise that was broken.
    problem: RefCell<Option<String>>,
    /// Every process that is not a node.
    helpers: RefCell<Vec<Process>>,
}

/// Writes are what a seed's time goes on, so they are dense only around faults.
#[derive(Clone, Copy, PartialEq)]
pub enum Pace {
    Stopped,
    /// After that they write a few times a second.
    HurriedUntil(Time),
}

impl Stage {
    pub fn new(seed: u64) -> Rc<Self> {
        let mut rng = fastrand::Rng::with_seed(!seed);
        let settings = Settings::choose(&mut rng);
        Rc::new(Self {
            keys: Keys::choose(&mut rng),
            shape: Cell::new(Shape::choose(settings.kind, &mut rng)),
            status: RefCell::default(),
            kubernetes: RefCell::default(),
            history: Rc::default(),
            pace: Cell::new(Pace::Stopped),
            writes_in_flight: Cell::new(0),
            rng: RefCell::new(rng),
            problem: RefCell::default(),
            helpers: RefCell::default(),
            settings,
        })
    }

    /// Starts a client, the operator or the like.
    pub fn start(self: &Rc<Self>, host: Host, main: impl FnOnce(&Rc<Self>, Platform) + 'static) -> Process {
        let stage = self.clone();
        let process = host.start(move |platform| {
            main(&stage, platform);
            Ok(())
        });
        self.helpers.borrow_mut().push(process);
        process
    }

    pub fn report(&self, problem: String) {
        tracing::error!("PROBLEM: {problem}");
        self.problem.borrow_mut().get_or_insert(problem);
    }

    pub fn check(&self) -> Result<(), String> {
        for helper in self.helpers.borrow().iter() {
            if let Some(Exit::Panicked(message)) = helper.exit() {
                return Err(format!("the simulation panicked: {message}"));
            }
        }
        self.problem.borrow().clone().map_or(Ok(()), Err)
    }

    /// True once in `odds`.
    pub fn one_in(&self, odds: u32) -> bool {
        self.rng.borrow_mut().u32(..odds) == 0
    }

    pub fn below(&self, bound: usize) -> usize {
        self.rng.borrow_mut().usize(..bound)
    }

    pub fn pick<T: Clone>(&self, choices: &[T]) -> T {
        choices[self.below(choices.len())].clone()
    }

    /// Short times are as likely as long ones: it is spread evenly over the orders of magnitude.
    pub fn duration(&self, shortest_ms: u32, longest_ms: u32) -> Duration {
        let ratio = f64::from(longest_ms) / f64::from(shortest_ms);
        Duration::from_millis(shortest_ms.into()).mul_f64(ratio.powf(self.rng.borrow_mut().f64()))
    }

    /// Polls `is_done`. Returns false if it was still false after `timeout`.
    pub fn wait_until(&self, timeout: Duration, poll: Duration, mut is_done: impl FnMut() -> bool) -> bool {
        let deadline = world::now() + timeout;
        while !is_done() {
            if world::now() >= deadline {
                return false;
            }
            world::sleep(poll);
        }
        true
    }
}

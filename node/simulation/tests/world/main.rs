//! The simulated machines keep the promises of `keyfleet_platform`, and break whatever those leave open.

mod disk;
mod network;
mod processes;

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use keyfleet_platform::Platform;
use keyfleet_simulation::world::{self, Exit, Host};

const SECOND: Duration = Duration::from_secs(1);

fn in_world<T: 'static>(seed: u64, main: impl FnOnce(Platform) -> T + 'static) -> T {
    world::run(seed, main).outcome.unwrap()
}

/// Runs `work` as a process of `host`, and waits for its end.
fn run_on<T: 'static>(host: Host, work: impl FnOnce(Platform) -> T + 'static) -> T {
    let returned = Rc::new(RefCell::new(None));
    let slot = returned.clone();
    let process = host.start(move |platform| {
        slot.replace(Some(work(platform)));
        Ok(())
    });
    while process.is_running() {
        world::sleep(SECOND);
    }
    assert_eq!(process.exit(), Some(Exit::Finished));
    returned.take().unwrap()
}

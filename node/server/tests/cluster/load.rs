//! A client that keeps counting in many slots, and knows what each counter must hold.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;

use keyfleet_testkit::{Client, Reply};

const COUNTERS: usize = 200;

struct Router {
    ports: Vec<u16>,
    connections: BTreeMap<u16, Client>,
    /// The first words of the errors that it has met.
    seen: BTreeSet<String>,
}

impl Router {
    fn try_on(&mut self, port: u16, asking: bool, line: &str) -> std::io::Result<Reply> {
        let mut client = self.connections.remove(&port).map_or_else(|| Client::connect(port), Ok)?;
        if asking {
            client.try_run("ASKING")?;
        }
        let reply = client.try_run(line)?;
        self.connections.insert(port, client);
        Ok(reply)
    }

    /// Follows redirections from `port`, and leaves there the node that answered.
    fn run(&mut self, port: &mut u16, line: &str) -> Reply {
        let (started, mut asking) = (std::time::Instant::now(), false);
        for attempt in 0.. {
            assert!(started.elapsed() < keyfleet_testkit::PATIENCE, "{line} was never served: {:?}", self.seen);
            let error = match self.try_on(*port, std::mem::take(&mut asking), line) {
                Ok(reply) if !reply.is_error() => return reply,
                Ok(reply) => reply.text(),
                Err(_) => "closed".into(),
            };
            let code = error.split(' ').next().unwrap();
            self.seen.insert(code.into());
            asking = code == "-ASK";
            *port = match code {
                "-MOVED" | "-ASK" => error.rsplit(':').next().unwrap().parse().unwrap(),
                _ => self.ports[attempt % self.ports.len()],
            };
        }
        unreachable!()
    }
}

pub struct Load {
    stop: Arc<AtomicBool>,
    thread: JoinHandle<BTreeSet<String>>,
}

impl Load {
    /// Each write swaps in the next number and must get the last one back, so no loss goes unseen.
    pub fn start(ports: Vec<u16>) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let thread = std::thread::spawn(move || {
            let mut homes = [ports[0]; COUNTERS];
            let mut router = Router { ports, connections: BTreeMap::new(), seen: BTreeSet::new() };
            for round in 1_u64.. {
                let is_last = round > 1 && stopped.load(Relaxed);
                for (counter, home) in homes.iter_mut().enumerate() {
                    let old = router.run(home, &format!("SET counter:{counter} {round} GET")).text();
                    // A write whose connection broke is sent again, and may then find itself.
                    let old = old.parse().unwrap_or(0);
                    assert!(
                        old == round - 1 || old == round,
                        "counter:{counter} went from {} back to {old}",
                        round - 1
                    );
                }
                if is_last {
                    break;
                }
            }
            router.seen
        });
        Self { stop, thread }
    }

    /// Checks every counter once more, and returns the kinds of error that were retried.
    pub fn finish(self) -> BTreeSet<String> {
        self.stop.store(true, Relaxed);
        self.thread.join().expect("no acknowledged write was lost")
    }
}

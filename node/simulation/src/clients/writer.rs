//! Writes to the shared keys, and records what was sent and what was answered. It never sends a write twice.
//!
//! It runs no script. Lua hashes addresses, so its use of memory differs between two runs of a seed.

use std::time::Duration;

use keyfleet_client::{Command, Reply};
use keyfleet_platform::Platform;

use super::{Answers, Key, Router, Tag};
use crate::history::WriteId;
use crate::stage::{Pace, Stage};
use crate::world;

const PACE_POLL: Duration = Duration::from_millis(5);
const WAIT_TIMEOUT_MS: u32 = 200;

/// Commands that are sent together.
#[derive(Default)]
struct Batch {
    commands: Vec<Command>,
    /// Each write, and which reply tells its outcome.
    writes: Vec<(WriteId, usize)>,
}

/// A patient writer hears what a frozen primary says when it thaws. An impatient one finds the successor sooner.
pub fn run(stage: &Stage, platform: &Platform, reply_timeout: Duration) {
    let mut router = Router::new(stage, platform, reply_timeout);
    loop {
        think(stage);
        let tag = stage.pick(&stage.keys.tags);
        stage.writes_in_flight.update(|count| count + 1);
        let has_worked = router.connect(tag) && write(stage, &mut router, tag);
        stage.writes_in_flight.update(|count| count - 1);
        if !has_worked {
            world::sleep(stage.duration(2, 50));
        }
    }
}

fn think(stage: &Stage) {
    let steady_until = world::now() + stage.duration(50, 1000);
    loop {
        match stage.pace.get() {
            Pace::HurriedUntil(end) if world::now() < end => return,
            Pace::Stopped => {}
            _ if world::now() >= steady_until => return,
            _ => {}
        }
        world::sleep(PACE_POLL);
    }
}

/// Says whether all was acknowledged.
fn write(stage: &Stage, router: &mut Router, tag: Tag) -> bool {
    let mut batch = Batch::default();
    let keys = stage.keys.of(tag);
    match stage.below(10) {
        0 | 1 => batch.add_transaction(stage, [keys[0], keys[1]]),
        2 | 3 => (0..2 + stage.below(8)).for_each(|_| batch.add_plain(stage, stage.pick(&keys))),
        _ => batch.add_plain(stage, stage.pick(&keys)),
    }
    let wait_index = stage.one_in(6).then_some(batch.commands.len());
    batch.commands.extend(wait_index.map(|_| Command::new("WAIT").args([1, WAIT_TIMEOUT_MS])));

    let Answers { replies, times } = router.send(tag, &batch.commands);
    let confirmations = wait_index.and_then(|index| replies.get(index)?.to::<u32>()).unwrap_or(0);
    for &(id, index) in &batch.writes {
        let Some(reply) = replies.get(index) else { continue };
        if let Err(problem) = stage.history.borrow_mut().note_reply(id, reply.error(), times[index], confirmations) {
            stage.report(problem);
        }
    }
    if matches!(stage.pace.get(), Pace::HurriedUntil(_)) {
        world::sleep(stage.duration(1, 10));
    }
    replies.len() == batch.commands.len() && !replies.iter().any(Reply::is_error)
}

impl Batch {
    /// Records a write whose outcome is the reply at `reply_index`, and returns its command.
    fn new_write(&mut self, stage: &Stage, key: Key, reply_index: usize, partner: Option<WriteId>) -> Command {
        let id = stage.history.borrow_mut().note_write(key, partner);
        self.writes.push((id, reply_index));
        let padding = if stage.one_in(20) { stage.below(2000) } else { 0 };
        key.add(&(id.marker() + &"-".repeat(padding)))
    }

    fn add_plain(&mut self, stage: &Stage, key: Key) {
        let command = self.new_write(stage, key, self.commands.len(), None);
        self.commands.push(command);
    }

    fn add_transaction(&mut self, stage: &Stage, [first, second]: [Key; 2]) {
        let exec_index = self.commands.len() + 3;
        let first = self.new_write(stage, first, exec_index, None);
        let partner = self.writes.last().map(|(id, _)| *id);
        let second = self.new_write(stage, second, exec_index, partner);
        self.commands.extend([Command::new("MULTI"), first, second, Command::new("EXEC")]);
    }
}

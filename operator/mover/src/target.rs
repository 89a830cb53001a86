//! The primaries that are being filled, each behind a pipeline.
//!
//! From before the first key until after the last, each has the function library [`MARK`]. It is saved
//! and replicated with the data and is not a key, so whoever comes next can tell a part from a whole.

use keyfleet_client::key_slot;
use keyfleet_planner::model::SLOT_COUNT;
use keyfleet_resp::encode_request;

use crate::error::{Error, Result};
use crate::link::{Dialer, Link, databases, key_count, number};
use crate::task::{Task, parse_slots};

const MARK: &str = "keyfleet_unfinished";
const MAX_BATCH_BYTES: usize = 256 << 10;
const MAX_BATCH_REQUESTS: usize = 1024;
const WAIT_MS: &str = "1000";

pub const HOLDS_DATA: &str = "the nodes already hold data, which is left as it is";

pub fn slot_of(key: &[u8]) -> u32 {
    key_slot(key).into()
}

struct Pipe {
    link: Link,
    unsent: Vec<u8>,
    /// The name of each request that has no reply yet.
    unanswered: Vec<String>,
    database: u64,
    replicas: u64,
}

impl Pipe {
    fn push(&mut self, request: &[impl AsRef<[u8]>]) -> Result<()> {
        encode_request(&mut self.unsent, request);
        self.unanswered.push(String::from_utf8_lossy(request[0].as_ref()).into_owned());
        let is_full = self.unsent.len() >= MAX_BATCH_BYTES || self.unanswered.len() >= MAX_BATCH_REQUESTS;
        if is_full { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        self.link.write(&std::mem::take(&mut self.unsent))?;
        for name in std::mem::take(&mut self.unanswered) {
            if let Some(reply) = self.link.receive()?.error() {
                return Err(self.link.refusal(&name, &reply));
            }
        }
        Ok(())
    }

    fn is_marked(&mut self) -> Result<bool> {
        Ok(!self.link.call(&["FUNCTION", "LIST", "LIBRARYNAME", MARK])?.frame().items().is_empty())
    }

    /// A replica that is not connected gets all the data with its next sync.
    fn await_replicas(&mut self) -> Result<()> {
        loop {
            let wanted = self.replicas.min(number(&self.link.info()?, "connected_slaves"));
            if self.link.call(&["WAIT", &wanted.to_string(), WAIT_MS])?.frame().integer().unwrap_or(0) >= wanted as i64
            {
                return Ok(());
            }
        }
    }
}

pub struct Target {
    pipes: Vec<Pipe>,
    /// The index of each slot's pipe.
    owners: Vec<u16>,
    pub is_cluster: bool,
}

impl Target {
    pub fn open(task: &Task, nodes: &Dialer) -> Result<Self> {
        let (mut pipes, mut owners) = (Vec::new(), vec![0; SLOT_COUNT as usize]);
        for (index, shard) in (0..).zip(&task.shards) {
            let slots = parse_slots(&shard.slots);
            slots.bounds().for_each(|(first, last)| owners[first as usize..=last as usize].fill(index));
            let (link, replicas) = (nodes.open(&shard.primary)?, shard.replicas.len() as u64);
            pipes.push(Pipe { link, unsent: Vec::new(), unanswered: Vec::new(), database: 0, replicas });
        }
        match pipes.is_empty() {
            true => Err(Error::Changed("no shard has a primary".into())),
            false => Ok(Self { pipes, owners, is_cluster: task.is_cluster }),
        }
    }

    /// Whether there are keys that no mover left unfinished. If so, the nodes are left unmarked.
    pub fn holds_data(&mut self) -> Result<bool> {
        let mut holds_data = false;
        for pipe in &mut self.pipes {
            holds_data |= databases(&pipe.link.info()?).next().is_some() && !pipe.is_marked()?;
        }
        if holds_data {
            self.unmark()?;
        }
        Ok(holds_data)
    }

    /// Removes what a mover left unfinished, and nothing else.
    pub fn clear(&mut self) -> Result<()> {
        for pipe in &mut self.pipes {
            if pipe.is_marked()? {
                pipe.link.call(&["FLUSHALL"])?;
                pipe.link.call(&["FUNCTION", "FLUSH"])?;
            }
        }
        Ok(())
    }

    pub fn begin(&mut self) -> Result<()> {
        self.clear()?;
        self.mark()?;
        self.broadcast(&["CLIENT", "IMPORT-SOURCE", "ON"])?;
        self.flush()
    }

    pub fn mark(&mut self) -> Result<()> {
        let code = format!("#!lua name={MARK}\nredis.register_function('{MARK}', function() return 1 end)");
        self.broadcast(&["FUNCTION", "LOAD", "REPLACE", &code])
    }

    /// A node takes the write that carries it past `maxmemory`, and would evict once the mover has gone. Such a node
    /// refuses a library, so loading the mark again finds it.
    pub fn check_fit(&mut self) -> Result<()> {
        self.flush()?;
        self.mark()?;
        self.flush()
    }

    /// Expired keys count too, since the nodes remove none while they are being filled.
    pub fn key_count(&mut self) -> Result<u64> {
        self.links()?.map(|link| Ok(key_count(&link.info()?))).sum()
    }

    pub fn finish(&mut self) -> Result<()> {
        self.flush()?;
        self.pipes.iter_mut().try_for_each(Pipe::await_replicas)?;
        self.unmark()?;
        self.pipes.iter_mut().try_for_each(Pipe::await_replicas)
    }

    fn unmark(&mut self) -> Result<()> {
        for pipe in &mut self.pipes {
            if pipe.is_marked()? {
                pipe.link.call(&["FUNCTION", "DELETE", MARK])?;
            }
        }
        Ok(())
    }

    /// A refusal shows at a later call, and at the latest in [`Self::flush`].
    pub fn send(&mut self, database: u64, slot: u32, request: &[impl AsRef<[u8]>]) -> Result<()> {
        let pipe = &mut self.pipes[usize::from(self.owners[slot as usize])];
        if std::mem::replace(&mut pipe.database, database) != database {
            // At once, so that nothing is written to the wrong database after a refusal.
            pipe.flush()?;
            pipe.link.call(&["SELECT", &database.to_string()])?;
        }
        pipe.push(request)
    }

    pub fn broadcast(&mut self, request: &[impl AsRef<[u8]>]) -> Result<()> {
        self.pipes.iter_mut().try_for_each(|pipe| pipe.push(request))
    }

    /// The link to a slot's primary, once that has answered everything.
    pub fn link(&mut self, slot: u32) -> Result<&mut Link> {
        let pipe = &mut self.pipes[usize::from(self.owners[slot as usize])];
        pipe.flush().map(|()| &mut pipe.link)
    }

    pub fn links(&mut self) -> Result<impl Iterator<Item = &mut Link>> {
        self.flush().map(|()| self.pipes.iter_mut().map(|pipe| &mut pipe.link))
    }

    pub fn flush(&mut self) -> Result<()> {
        self.pipes.iter_mut().filter(|pipe| !pipe.unanswered.is_empty()).try_for_each(Pipe::flush)
    }
}

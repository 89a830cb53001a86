//! The protocol with a log, links and a clock that the test controls.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use keyfleet_config::Config;
use keyfleet_log::{Audience, Effect, Log, Slot};
use keyfleet_replication::*;
use keyfleet_resp::{Fields, Replies};

#[derive(Default)]
pub struct Buffers(BTreeMap<LinkId, Replies>);

impl Links for Buffers {
    fn state(&self, link: LinkId) -> Option<LinkState> {
        self.0.get(&link).map(|output| LinkState { unsent_bytes: output.len(), ..LinkState::default() })
    }

    fn output(&mut self, link: LinkId) -> Option<&mut Replies> {
        self.0.get_mut(&link)
    }

    fn set_pinned_bytes(&mut self, _: LinkId, _: u64) {}

    fn close(&mut self, link: LinkId) {
        self.0.remove(&link);
    }
}

pub struct Node {
    pub protocol: Replication,
    pub config: Config,
    pub log: Log,
    pub links: Buffers,
    pub aof: AofState,
    pub now: Instant,
    changes: u64,
}

impl Node {
    pub fn start(configure: impl FnOnce(&mut Config)) -> Self {
        #[expect(clippy::disallowed_methods, reason = "any moment will do as the origin")]
        let now = Instant::now();
        let mut config = Config::default();
        config.repl_diskless_sync = false;
        configure(&mut config);
        let protocol = Replication::new(now, 1);
        let mut node = Self {
            protocol,
            config,
            log: Log::default(),
            links: Buffers::default(),
            aof: AofState::default(),
            now,
            changes: 0,
        };
        node.call(|protocol, turn| protocol.resume_history(turn, None, true));
        node
    }

    pub fn call<T>(&mut self, work: impl FnOnce(&mut Replication, &mut Turn<'_>) -> T) -> T {
        let is_paused = self.is_paused();
        let Self { protocol, config, log, links, .. } = self;
        work(protocol, &mut Turn { now: self.now, now_ms: 1, config, log, links, changes: self.changes, is_paused })
    }

    /// A turn after so many milliseconds. Returns what it asks of the host.
    pub fn turn(&mut self, after_ms: u64) -> Vec<Action> {
        self.now += Duration::from_millis(after_ms);
        let aof = self.aof;
        self.call(|protocol, turn| protocol.poll(turn, aof, true));
        self.log.trim();
        std::iter::from_fn(|| self.protocol.poll_action()).collect()
    }

    pub fn is_paused(&self) -> bool {
        self.protocol.pauses_writes(Pause::Failover) || self.protocol.pauses_writes(Pause::Shutdown)
    }

    pub fn offset(&self) -> u64 {
        self.log.offsets().replicas
    }

    /// Returns the offset after it.
    pub fn write(&mut self, value: &str) -> u64 {
        let words = ["SET", "key", value];
        self.log.push(Effect { audience: Audience::all(), db: 0, slot: Slot::None, words: &words, large: &[] });
        self.log.end_unit(true, 1);
        self.changes += 1;
        self.offset()
    }

    pub fn open(&mut self, number: u64) -> LinkId {
        self.links.0.insert(LinkId(number), Replies::default());
        LinkId(number)
    }

    /// PSYNC from a new link, whose replica listens on the port of that number. Returns the reply.
    pub fn psync(&mut self, number: u64, id: &str, offset: u64) -> Result<String, Refusal> {
        let link = self.open(number);
        *self.protocol.introduction(link) =
            Introduction { port: number as u16, is_ours: true, ..Introduction::default() };
        let request =
            SyncRequest { link, address: "10.0.0.1:5", resume: Some((id.as_bytes(), offset)), is_failover: false };
        let mut reply = Replies::default();
        self.call(|protocol, turn| protocol.handle_sync(turn, request, &mut reply))?;
        Ok(String::from_utf8_lossy(reply.contiguous()).into_owned())
    }

    /// A replica that has had a full sync, and has acknowledged it.
    pub fn add_replica(&mut self, number: u64) {
        self.psync(number, "?", 0).unwrap();
        self.turn(0);
        self.call(|protocol, turn| protocol.handle_snapshot_end(turn, Ok(())));
        self.ack(number, self.offset());
        self.sent(number);
    }

    pub fn ack(&mut self, number: u64, offset: u64) {
        self.protocol.handle_ack(self.now, LinkId(number), Acknowledgement { offset, ..Acknowledgement::default() });
    }

    /// Takes what a link has to send.
    pub fn sent(&mut self, number: u64) -> String {
        let mut output = std::mem::take(self.links.output(LinkId(number)).expect("the link is open"));
        String::from_utf8_lossy(output.contiguous()).into_owned()
    }

    pub fn info(&self, name: &str) -> String {
        let state_of = &|link| self.links.state(link);
        let view =
            View { now: self.now, now_ms: 1, config: &self.config, log: &self.log, state_of, changes: self.changes };
        let mut fields = Fields::default();
        self.protocol.describe(&view, 0, &mut fields);
        fields.into_text().lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap().to_owned()
    }
}

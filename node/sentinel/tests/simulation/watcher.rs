//! A sentinel's process: the state machine, and what the server binary does around it.

use keyfleet_sentinel::{Address, Host, Line, Millis, Reply, Revision, Scope, Sentinel};

pub const NAME: &str = "mymaster";

pub struct Watcher {
    pub sentinel: Sentinel,
    /// The save that is under way, and when it ends.
    saving: Option<(Millis, Revision, Vec<Line>)>,
}

pub fn lines(text: &str) -> Vec<Line> {
    text.lines().map(|line| line.split_whitespace().map(Vec::from).collect()).collect()
}

impl Watcher {
    pub fn start(now: Millis, host: Host, file: &mut Vec<Line>, seed: u64) -> Self {
        let mut sentinel = Sentinel::new(now, host, seed);
        sentinel.load(now, file, Scope::Everything).unwrap();
        *file = sentinel.lines(Scope::Everything);
        let revision = sentinel.poll_save().unwrap();
        sentinel.handle_saved(now, revision);
        Self { sentinel, saving: None }
    }

    pub fn run_timers(&mut self, now: Millis, file: &mut Vec<Line>, save_delay_ms: Millis) {
        if let Some((_, revision, lines)) = self.saving.take_if(|saving| now >= saving.0) {
            *file = lines;
            self.sentinel.handle_saved(now, revision);
        }
        if now >= self.sentinel.poll_timeout() {
            self.sentinel.handle_timeout(now);
        }
        if let Some(revision) = self.sentinel.poll_save() {
            self.saving = Some((now + save_delay_ms, revision, self.sentinel.lines(Scope::Everything)));
        }
    }

    /// The reply, and the state that must be on disk before it leaves.
    pub fn answer(&mut self, now: Millis, words: &[&str], votes_for_everyone: bool) -> (Reply, Revision) {
        let reply = match *words {
            ["PING"] => Reply::Text("PONG".into()),
            ["SENTINEL", "MYID"] => Reply::Text(self.sentinel.id().into()),
            ["PUBLISH", _, message] => {
                self.sentinel.handle_hello(now, message.as_bytes());
                Reply::Integer(1)
            }
            ["SENTINEL", "is-master-down-by-addr", host, port, epoch, candidate] => {
                let (primary, epoch) = (Address::parse(host, port).unwrap(), epoch.parse().unwrap());
                let (is_down, vote) = self.sentinel.give_opinion(now, &primary, epoch, candidate.as_bytes());
                let (leader, epoch) = if votes_for_everyone {
                    (candidate, epoch)
                } else {
                    (vote.leader.as_deref().unwrap_or("*"), vote.epoch)
                };
                let items =
                    vec![Reply::Integer(is_down.into()), Reply::Text(leader.into()), Reply::Integer(epoch as i64)];
                return (
                    Reply::List(items),
                    if leader == "*" { Revision::default() } else { self.sentinel.revision() },
                );
            }
            _ => Reply::Text("OK".into()),
        };
        (reply, Revision::default())
    }

    pub fn field(&self, now: Millis, name: &str) -> String {
        let fields = self.sentinel.describe_primary(now, NAME.as_bytes()).unwrap();
        fields.into_iter().find(|field| field.0 == name).map(|field| field.1).unwrap_or_default()
    }
}

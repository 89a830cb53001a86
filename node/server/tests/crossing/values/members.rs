//! Sets, sorted sets and hashes: numbered members, each with a small number as its score or value.

use std::rc::Rc;

use fastrand::Rng;
use keyfleet_resp::Frame;
use keyfleet_testkit::Reply;

use super::{ELEMENT_BYTES, Kind, Value, element, in_batches, number_of, same, same_items};
use crate::model::{FAR_FUTURE_MS, LEASED_FIELD};
use crate::wire::{items, text};

const ABSENT: u8 = 0;
const NO_TTL: u8 = 0;
/// So many fields' TTLs are read, as a request must name each one.
const MAX_TIMED_FIELDS: usize = 300;

#[derive(Clone)]
pub struct Members {
    kind: Kind,
    /// By member. Member 0 is never removed.
    values: Vec<u8>,
    /// By member: how many milliseconds after [`FAR_FUTURE_MS`] it expires.
    ttls: Vec<u8>,
    count: usize,
}

impl Members {
    pub fn new(kind: Kind, count: usize) -> Self {
        let timed = if kind == Kind::ExpiringHash { count.min(MAX_TIMED_FIELDS) } else { 0 };
        let ttls = (0..timed).map(|number| (number % 3) as u8).collect();
        Self { kind, values: vec![1; count], ttls, count }
    }

    fn add_command(&self) -> &'static str {
        match self.kind {
            Kind::Set => "SADD",
            Kind::SortedSet => "ZADD",
            _ => "HSET",
        }
    }

    fn add_arguments(&self, number: usize) -> String {
        match self.kind {
            Kind::Set => element(number),
            Kind::SortedSet => format!("{} {}", self.values[number], element(number)),
            _ => format!("{} {}", element(number), self.values[number]),
        }
    }

    fn expire_command(&self, key: &str, number: usize) -> String {
        match self.ttls[number] {
            NO_TTL => format!("HPERSIST {key} FIELDS 1 {}", element(number)),
            ttl => format!("HPEXPIREAT {key} {} FIELDS 1 {}", FAR_FUTURE_MS + i64::from(ttl), element(number)),
        }
    }

    fn compare_ttls(&self, reply: &Reply) -> Result<(), String> {
        let wanted = self.ttls.iter().zip(&self.values).map(|pair| match pair {
            (_, &ABSENT) => Frame::Integer(-2),
            (&NO_TTL, _) => Frame::Integer(-1),
            (&ttl, _) => Frame::Integer(FAR_FUTURE_MS + i64::from(ttl)),
        });
        same_items("fields' TTLs", items(&reply.frame()), &wanted.collect::<Vec<_>>())
    }
}

impl Value for Members {
    fn build(&self, key: &str) -> Vec<String> {
        let arguments = (0..self.values.len()).map(|number| self.add_arguments(number));
        let mut commands = in_batches(&format!("{} {key}", self.add_command()), arguments);
        let timed = (0..self.ttls.len()).filter(|number| self.ttls[*number] != NO_TTL);
        commands.extend(timed.map(|number| self.expire_command(key, number)));
        commands
    }

    fn change(&self, key: &str, rng: &mut Rng) -> (String, Rc<dyn Value>) {
        let mut after = self.clone();
        let among = if self.ttls.is_empty() || rng.bool() { self.values.len() } else { self.ttls.len() };
        let number = rng.usize(..among);
        let is_present = self.values[number] != ABSENT;
        let command = match rng.u8(..4) {
            0 if is_present && number > 0 => {
                after.values[number] = ABSENT;
                after.count -= 1;
                match self.kind {
                    Kind::Set => format!("SREM {key} {}", element(number)),
                    Kind::SortedSet => format!("ZREM {key} {}", element(number)),
                    _ => format!("HDEL {key} {}", element(number)),
                }
            }
            1 if is_present && self.kind != Kind::Set && self.values[number] < u8::MAX => {
                after.values[number] += 1;
                match self.kind {
                    Kind::SortedSet => format!("ZINCRBY {key} 1 {}", element(number)),
                    _ => format!("HINCRBY {key} {} 1", element(number)),
                }
            }
            2 if is_present && number < self.ttls.len() => {
                after.ttls[number] = rng.u8(..4);
                after.expire_command(key, number)
            }
            _ => {
                after.values.push(1);
                after.count += 1;
                format!("{} {key} {}", self.add_command(), after.add_arguments(self.values.len()))
            }
        };
        (command, Rc::new(after))
    }

    fn read(&self, key: &str) -> Vec<String> {
        match self.kind {
            Kind::Set => vec![format!("SMEMBERS {key}")],
            Kind::SortedSet => vec![format!("ZRANGE {key} 0 -1 WITHSCORES")],
            Kind::Hash => vec![format!("HGETALL {key}")],
            _ => {
                let fields: Vec<_> = (0..self.ttls.len()).map(element).collect();
                let times = format!("HPEXPIRETIME {key} FIELDS {} {}", fields.len(), fields.join(" "));
                vec![format!("HGETALL {key}"), times]
            }
        }
    }

    fn compare(&self, replies: &[Reply]) -> Result<(), String> {
        let mut values = vec![ABSENT; self.values.len()];
        let mut count = 0;
        let frame = replies[0].frame();
        for member in items(&frame).chunks(if self.kind == Kind::Set { 1 } else { 2 }) {
            let name = text(&member[0]);
            if name == LEASED_FIELD {
                continue;
            }
            let place = number_of(name).and_then(|number| values.get_mut(number));
            let value = member.get(1).map_or(Some(1), |value| text(value).parse().ok());
            let (Some(place), Some(value)) = (place, value) else {
                return Err(format!("it has the member {name:.20}"));
            };
            *place = value;
            count += 1;
        }
        same("the count of members", count, self.count)?;
        same_items("members", &values, &self.values)?;
        replies.get(1).map_or(Ok(()), |ttls| self.compare_ttls(ttls))
    }

    fn bytes(&self) -> usize {
        self.count * ELEMENT_BYTES
    }
}

//! A key whose short TTL is renewed all along must never expire, wherever it is moved to, and whoever looks at it.

use std::time::Duration;

use keyfleet_client::Command;
use keyfleet_planner::model::Place;
use keyfleet_platform::Platform;

use super::{Client, Router, Tag};
use crate::stage::Stage;
use crate::world::{self, Time};

pub const TTL: Duration = Duration::from_millis(400);
const RENEWAL_PERIOD: Duration = Duration::from_millis(100);
/// More than the hosts' clocks differ by.
const CLOCK_MARGIN: Duration = Duration::from_millis(60);
const TIMEOUT: Duration = Duration::from_secs(1);

/// Renews the tag's lease until the process is killed.
pub fn renew(stage: &Stage, platform: &Platform, tag: Tag) {
    let began = world::now();
    let key = format!("{tag}lease");
    let ttl_ms = TTL.as_millis() as u64;
    let mut router = Router::new(stage, platform, TIMEOUT);
    let mut alive_until = Time::ZERO;
    loop {
        let sent_at = world::now();
        let command = match sent_at < alive_until {
            true => Command::new("PEXPIRE").arg(&key).arg(ttl_ms),
            false => Command::new("SET").arg(&key).args(["held", "PX"]).arg(ttl_ms),
        };
        match router.send_following_redirects(tag, &[command]).and_then(|replies| replies[0].to::<String>()).as_deref()
        {
            Some("0") => {
                if world::now() < alive_until && !stage.history.borrow().may_have_lost_since(began) {
                    stage.report(format!("{key} is gone, though its TTL was renewed in time"));
                }
                alive_until = Time::ZERO;
            }
            Some(_) => alive_until = sent_at + TTL - CLOCK_MARGIN,
            None => {}
        }
        world::sleep(RENEWAL_PERIOD);
    }
}

/// Lists a node's keys in every way that could make it notice an expired one, until the process is killed.
pub fn scan(stage: &Stage, platform: &Platform, place: Place) {
    let mut client = None;
    loop {
        client = client.or_else(|| Client::connect_to(stage, platform, place, TIMEOUT));
        let listing = stage.pick(&["SCAN 0 COUNT 1000", "KEYS *", "RANDOMKEY"]);
        client.take_if(|client| client.call(listing).is_none());
        world::sleep(RENEWAL_PERIOD);
    }
}

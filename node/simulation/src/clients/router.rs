//! Finds a tag's primary as a client library would. It stays with a node until that fails or sends it elsewhere,
//! so it goes on writing to a primary that has been replaced.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use keyfleet_client::{Command, Reply};
use keyfleet_planner::model::Group;
use keyfleet_platform::Platform;

use super::{Answers, Client, Tag};
use crate::deployment::{Kind, MASTER_NAME};
use crate::stage::Stage;

const CONNECT_TIMEOUT: Duration = Duration::from_millis(300);

pub struct Router<'a> {
    stage: &'a Stage,
    platform: Platform,
    reply_timeout: Duration,
    /// A RedisSentinel has one route, under `None`.
    routes: BTreeMap<Option<Tag>, SocketAddr>,
    connections: BTreeMap<SocketAddr, Client>,
}

impl<'a> Router<'a> {
    pub fn new(stage: &'a Stage, platform: &Platform, reply_timeout: Duration) -> Self {
        Self { stage, platform: platform.clone(), reply_timeout, routes: BTreeMap::new(), connections: BTreeMap::new() }
    }

    /// Connects to where the tag seems to be. Returns false if that has failed.
    pub fn connect(&mut self, tag: Tag) -> bool {
        let route = self.route_of(tag);
        let Some(address) = self.routes.remove(&route).or_else(|| self.discover()) else { return false };
        if !self.connections.contains_key(&address) {
            let Some(client) = Client::connect(&self.platform, address, CONNECT_TIMEOUT) else { return false };
            client.set_timeout(self.reply_timeout);
            self.connections.insert(address, client);
        }
        self.routes.insert(route, address);
        true
    }

    /// It must follow [`Self::connect`]. Returns the replies that came, and learns from them.
    pub fn send(&mut self, tag: Tag, commands: &[Command]) -> Answers {
        let route = self.route_of(tag);
        let address = self.routes[&route];
        let answers = self.connections.get_mut(&address).expect("it has connected").pipeline(commands);
        if answers.replies.len() < commands.len() {
            self.connections.remove(&address);
            self.routes.retain(|_, other| *other != address);
        } else if let Some(error) = answers.replies.iter().find_map(Reply::error) {
            let moved_to = error.strip_prefix("MOVED ").and_then(|rest| rest.split(' ').nth(1)?.parse().ok());
            self.routes.remove(&route);
            self.routes.extend(moved_to.map(|address| (route, address)));
        }
        answers
    }

    /// For commands that may be repeated. It tries a few times, and returns the last replies if all came.
    pub fn send_following_redirects(&mut self, tag: Tag, commands: &[Command]) -> Option<Vec<Reply>> {
        const MAX_ATTEMPTS: u32 = 4;
        let mut last = None;
        for _ in 0..MAX_ATTEMPTS {
            last = self.connect(tag).then(|| self.send(tag, commands).replies).filter(|it| it.len() == commands.len());
            if last.as_ref().is_some_and(|replies| !replies.iter().any(|reply| reply.text().starts_with("MOVED"))) {
                break;
            }
        }
        last
    }

    fn route_of(&self, tag: Tag) -> Option<Tag> {
        (self.stage.settings.kind == Kind::Cluster).then_some(tag)
    }

    /// Any node of a cluster, or the primary that any sentinel names.
    fn discover(&self) -> Option<SocketAddr> {
        let kind = self.stage.settings.kind;
        let mut places = self.stage.kubernetes.borrow().running();
        places.retain(|place| kind == Kind::Cluster || place.group == Group::Sentinels);
        let place = (!places.is_empty()).then(|| self.stage.pick(&places))?;
        let (host, port) = if kind == Kind::Cluster {
            let known_as = self.stage.settings.known_as(place);
            (known_as.host, known_as.port)
        } else {
            let mut sentinel = Client::connect_to(self.stage, &self.platform, place, CONNECT_TIMEOUT)?;
            sentinel.call(&format!("SENTINEL GET-MASTER-ADDR-BY-NAME {MASTER_NAME}"))?.to::<(String, u16)>()?
        };
        self.platform.network.resolve(&host, port).ok()?.pop()
    }
}

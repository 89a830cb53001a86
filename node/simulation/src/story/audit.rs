//! Reads every copy of every key, once the resource is ready and the writers have stopped.

use std::collections::BTreeMap;
use std::time::Duration;

use keyfleet_client::{Command, Reply, key_slot};
use keyfleet_planner::model::{Group, Place};

use super::Story;
use crate::clients::{Client, Key};
use crate::deployment::Kind;
use crate::history::{WriteId, markers_in};
use crate::world;

const READ_TIMEOUT: Duration = Duration::from_secs(5);
/// Replicas may lag, a source deletes what has moved in its own time, and a failover that was asked for may yet come.
const MAX_ATTEMPTS: u32 = 12;
const FIRST_RETRY_PAUSE: Duration = Duration::from_millis(10);
/// How a move says that its copy was wrong. No fault excuses that.
const FAILED_CHECK: &str = "did not arrive as it is";

/// Each key's elements, and the places that hold them.
type Contents = Vec<(Key, Vec<WriteId>, Vec<Place>)>;

impl Story {
    pub(super) fn audit(&self) -> Result<(), String> {
        let mut attempt = 0;
        let contents = loop {
            match self.read_all_shards() {
                Ok(contents) => break contents,
                Err(problem) if attempt == MAX_ATTEMPTS => return Err(problem),
                Err(problem) => tracing::info!("the audit waits: {problem}"),
            }
            world::sleep(FIRST_RETRY_PAUSE * (1 << attempt));
            attempt += 1;
            self.converge()?;
        };
        self.stage.check()?;
        let mut history = self.stage.history.borrow_mut();
        history.audit(&self.stage.settings, &contents)?;
        history.forget_faults();
        tracing::info!("== the audit has passed");
        Ok(())
    }

    fn read_all_shards(&self) -> Result<Contents, String> {
        let mut contents = Vec::new();
        for shard in (0..self.stage.shape.get().shards).map(Group::Shard) {
            let mut keys = self.stage.keys.all.clone();
            keys.retain(|key| self.shard_of(key.tag) == shard);
            let primary = self.primary_of(shard);
            let elements = self.read_copy(primary, &keys, true)?;
            for replica in self.replicas_of(shard) {
                if self.read_copy(replica, &keys, false)? != elements {
                    return Err(format!("{replica} does not hold what its primary {primary} does"));
                }
            }
            let places = self.running_in(shard);
            contents.extend(keys.into_iter().zip(elements).map(|(key, elements)| (key, elements, places.clone())));
        }
        Ok(contents)
    }

    /// The elements of each of `keys`, which must be all that the node holds.
    fn read_copy(&self, place: Place, keys: &[Key], is_primary: bool) -> Result<Vec<Vec<WriteId>>, String> {
        let silent = || format!("{place} does not answer");
        let mut client = Client::connect_to(&self.stage, &self.platform, place, READ_TIMEOUT).ok_or_else(silent)?;
        if self.stage.settings.kind == Kind::Cluster {
            client.call("READONLY");
            self.check_moves(place, &client.call("CLUSTER GETSLOTMIGRATIONS").ok_or_else(silent)?);
        }
        let mut commands: Vec<_> = keys.iter().map(|key| key.read()).collect();
        commands.extend([Command::new("DBSIZE"), Command::new("KEYS").arg("*ballast*"), Command::new("ROLE")]);
        let replies = client.call_all(&commands).ok_or_else(silent)?;
        if let Some(error) = replies.iter().find_map(Reply::error) {
            return Err(format!("{place} answers a read with {error}"));
        }
        let [values @ .., key_count, ballast, role] = &replies[..] else { unreachable!("three more were sent") };
        let mut elements: Vec<Vec<_>> = values.iter().map(|reply| markers_in(reply.as_bytes()).collect()).collect();
        for (_, elements) in keys.iter().zip(&mut elements).filter(|(key, _)| !key.keeps_order()) {
            elements.sort();
        }
        // A power cut, or the file of a node's last full sync, may have brought back ballast that was deleted since.
        let is_own = |key: &&String| self.shard_of_slot(key_slot(key.as_bytes())) == place.group;
        let ballast_count = ballast.to::<Vec<String>>().map_or(0, |keys| keys.iter().filter(is_own).count());
        let expected_count = elements.iter().filter(|elements| !elements.is_empty()).count() + ballast_count;
        if role.as_bytes().starts_with(b"*3\r\n$6\r\nmaster") != is_primary {
            Err(format!("{place} has another role than status says"))
        } else if key_count.to::<u32>() != Some(expected_count as u32) {
            Err(format!("{place} has {key_count:?} keys, and only {expected_count} are its own"))
        } else {
            Ok(elements)
        }
    }

    fn check_moves(&self, place: Place, reports: &Reply) {
        for report in reports.to::<Vec<BTreeMap<String, String>>>().unwrap_or_default() {
            if let Some(message) = report.get("message").filter(|message| message.contains(FAILED_CHECK)) {
                self.stage.report(format!("a move of {place} has failed its check: {message}"));
            }
        }
    }
}

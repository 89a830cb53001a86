//! The events that take a while, and overlap with whatever comes next.

use std::fs;

use keyfleet_testkit::Server;

use crate::audit;
use crate::fleet::NODE;
use crate::model::{Model, Role};
use crate::plan::Task;
use crate::run::Run;
use crate::wire::{field, number};

const SAVED_FILE: &str = "dump.rdb";

/// What is left to check once the scene has calmed down.
pub enum Started {
    Save { node: usize, model: Model, tags: Vec<usize> },
    Rewrite { node: usize },
}

pub fn start(run: &mut Run, task: Task, shard: usize) -> Option<Started> {
    let primary = run.fleet.layout.primaries[shard];
    let replica = run.fleet.replicas_of(shard)[0];
    match task {
        Task::Save => return Some(start_save(run, shard)),
        Task::Rewrite => {
            let reply = run.fleet.nodes[primary].text("BGREWRITEAOF");
            run.tell(format!("BGREWRITEAOF on node {primary}: {reply}"));
            assert!(reply.starts_with("Background"), "node {primary} refuses to rewrite its AOF");
            return Some(Started::Rewrite { node: primary });
        }
        Task::FullSync => start_full_sync(run, primary, replica),
        Task::DeafReplica => {
            run.tell(format!("a replica asks node {primary} for a snapshot, and never reads"));
            let mut client = run.fleet.nodes[primary].server.client();
            client.run("REPLCONF capa eof capa psync2");
            client.send("PSYNC ? -1").unwrap();
            run.stalls.deaf_replicas.push((shard, client));
        }
        Task::FrozenReplica => run.freeze(replica),
    }
    None
}

/// The replica comes back without its data, or with data that is older than the backlog.
fn start_full_sync(run: &mut Run, primary: usize, replica: usize) {
    run.kill(replica);
    run.stalls.laggards.push(replica);
    if run.rng.bool() {
        run.tell(format!("node {replica} loses its data files"));
        let server = &run.fleet.nodes[replica].server;
        _ = fs::remove_dir_all(server.path("appendonlydir"));
        _ = fs::remove_file(server.path(SAVED_FILE));
    } else {
        run.write_steps(3);
    }
    run.restart(replica);
    run.write_until("the replica has asked for the data", |run| {
        let info = run.fleet.nodes[primary].text("INFO replication");
        let is_listed = info.contains(&format!("port={},state", run.fleet.nodes[replica].server.port));
        is_listed.then_some(()).ok_or(info)
    });
}

fn start_save(run: &mut Run, shard: usize) -> Started {
    let node = run.fleet.layout.primaries[shard];
    run.drain(node);
    _ = fs::remove_file(run.fleet.nodes[node].server.path(SAVED_FILE));
    let reply = run.fleet.nodes[node].text("BGSAVE");
    run.tell(format!("BGSAVE on node {node}: {reply}"));
    assert_eq!(reply, "Background saving started");
    Started::Save { node, model: run.model.clone(), tags: run.fleet.layout.tags_of(shard) }
}

pub fn finish(run: &mut Run, started: Started) -> Option<SavedFile> {
    let (Started::Save { node, .. } | Started::Rewrite { node }) = started;
    // A kill ends the task, and so may the full sync that follows a change of role.
    if run.deposed.contains(&node) {
        return None;
    }
    let (activity, status) = match started {
        Started::Save { .. } => ("rdb_bgsave_in_progress", "rdb_last_bgsave_status"),
        Started::Rewrite { .. } => ("aof_rewrite_in_progress", "aof_last_bgrewrite_status"),
    };
    let info = run.write_until("the snapshot has ended", |run| {
        let info = run.fleet.nodes[node].text("INFO persistence");
        if field(&info, activity) == "0" && number(&info, "aof_rewrite_scheduled") == 0 { Ok(info) } else { Err(info) }
    });
    if field(&info, status) != "ok" {
        let names_the_limit = run.fleet.nodes[node].server.log().contains("snapshot-buffer-limit");
        assert!(run.scene.has_small_buffers && names_the_limit, "a snapshot of node {node} failed without a cause");
        run.tell(format!("node {node} gave its snapshot up at snapshot-buffer-limit"));
        return None;
    }
    let Started::Save { model, tags, .. } = started else { return None };
    let reader = Server::new(NODE, &[]);
    fs::copy(run.fleet.nodes[node].server.path(SAVED_FILE), reader.path(SAVED_FILE)).unwrap();
    Some(SavedFile { reader, model, tags })
}

pub struct SavedFile {
    /// Not started yet, with the file in its folder.
    reader: Server,
    /// As it was when the save began.
    model: Model,
    tags: Vec<usize>,
}

impl SavedFile {
    /// `latest` is the model after the scene's audit.
    pub fn check(mut self, latest: &Model) -> Result<(), String> {
        self.reader.restart();
        let ids = self.model.ids_in(&self.tags);
        audit::compare(&mut self.reader.client(), &mut self.model, &ids)?;
        // No filler is made during a scene, so one that the node still has was not evicted before the save.
        let pairs = self.model.keys.iter().zip(&latest.keys);
        let mut lost = pairs.filter(|(saved, key)| key.role == Role::Filler && saved.is_evicted && !key.is_evicted);
        lost.find(|(key, _)| self.tags.contains(&key.tag))
            .map_or(Ok(()), |(key, _)| Err(format!("it lacks {}", key.name)))
    }
}

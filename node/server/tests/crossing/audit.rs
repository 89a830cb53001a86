//! Compares what a node or a saved file holds with the model, while nothing is written and nothing may be evicted.

use keyfleet_testkit::{Client, Reply};

use crate::fleet::Fleet;
use crate::model::{Key, KeyId, LEASED_FIELD, Model, State};
use crate::values::Kind;
use crate::wire::{items, now_ms, number, pipeline, text};

const KEYS_PER_PIPELINE: usize = 200;
const MAX_PROBLEMS_SHOWN: usize = 8;

/// Checks every key, and brings the model in line where it allowed more than one outcome.
pub fn compare(client: &mut Client, model: &mut Model, ids: &[KeyId]) -> Result<(), String> {
    let mut problems = Vec::new();
    for batch in ids.chunks(KEYS_PER_PIPELINE) {
        compare_batch(client, model, batch, &mut problems);
    }
    let count = problems.len();
    problems.truncate(MAX_PROBLEMS_SHOWN);
    if count == 0 { Ok(()) } else { Err(format!("{count} of {} keys differ:\n  {}", ids.len(), problems.join("\n  "))) }
}

fn compare_batch(client: &mut Client, model: &mut Model, ids: &[KeyId], problems: &mut Vec<String>) {
    let asked_at_ms = now_ms();
    let questions: Vec<_> = ids.iter().map(|id| format!("PEXPIRETIME {}", model.keys[*id].name)).collect();
    let times = pipeline(client, &questions).unwrap();
    let mut present = Vec::new();
    for (&id, time) in ids.iter().zip(times) {
        match time.integer() {
            -2 => problems.extend(model.note_missing(id, now_ms()).err()),
            -1 => present.push((id, None)),
            at_ms if at_ms < asked_at_ms => problems.push(format!("{} outlives its TTL", model.keys[id].name)),
            at_ms => present.push((id, Some(at_ms))),
        }
    }
    let (doubted, certain): (Vec<_>, Vec<_>) = present.into_iter().partition(|(id, _)| model.keys[*id].doubt.is_some());
    let reads: Vec<_> = certain.iter().map(|(id, _)| read(&model.keys[*id], model.keys[*id].state.as_ref())).collect();
    let replies = pipeline(client, &reads.concat()).unwrap();
    let mut rest = &replies[..];
    for ((id, expires_at_ms), reads) in certain.into_iter().zip(&reads) {
        let key = &mut model.keys[id];
        let outcome = matches(key.state.as_ref(), expires_at_ms, rest.split_off(..reads.len()).unwrap());
        problems.extend(outcome.err().map(|problem| format!("{}: {problem}", key.name)));
        key.is_evicted = false;
    }
    for (id, expires_at_ms) in doubted {
        problems.extend(resolve_doubt(client, &mut model.keys[id], expires_at_ms).err());
    }
}

fn resolve_doubt(client: &mut Client, key: &mut Key, expires_at_ms: Option<i64>) -> Result<(), String> {
    let mut differences = Vec::new();
    for state in [key.state.clone(), key.doubt.take().flatten()] {
        let commands = read(key, state.as_ref());
        match matches(state.as_ref(), expires_at_ms, &pipeline(client, &commands).unwrap()) {
            Ok(()) => {
                key.state = state;
                key.is_evicted = false;
                return Ok(());
            }
            Err(difference) => differences.push(difference),
        }
    }
    Err(format!("{} is neither as before its last write nor as after it: {differences:?}", key.name))
}

fn read(key: &Key, state: Option<&State>) -> Vec<String> {
    let Some(state) = state else { return Vec::new() };
    let mut commands = state.value.read(&key.name);
    if state.kind == Kind::ExpiringHash {
        commands.push(format!("HPEXPIRETIME {} FIELDS 1 {LEASED_FIELD}", key.name));
    }
    commands
}

/// Whether a key that exists, with this TTL and these replies to [`read`], is in this state.
fn matches(state: Option<&State>, expires_at_ms: Option<i64>, mut replies: &[Reply]) -> Result<(), String> {
    let state = state.ok_or("it exists, and should not")?;
    if state.expires_at_ms != expires_at_ms {
        return Err(format!("it expires at {expires_at_ms:?}, and should at {:?}", state.expires_at_ms));
    }
    // It may have gone between the two questions.
    if state.has_expired_by(now_ms()) {
        return Ok(());
    }
    if state.kind == Kind::ExpiringHash {
        let time = replies.split_off_last().unwrap();
        let wanted = state.field_expires_at_ms;
        let may_be_missing = wanted.is_none_or(|at_ms| at_ms <= now_ms());
        if time.text() != format!("[{}]", wanted.unwrap_or(-2)) && !(may_be_missing && *time == "[-2]") {
            return Err(format!("its renewed field expires at {time:?}, and should at {wanted:?}"));
        }
    }
    state.value.compare(replies)
}

/// Whether each primary holds only keys of its own slots, with no copies left of a move.
pub fn check_no_copies(fleet: &mut Fleet) -> Result<(), String> {
    if !fleet.setup.is_cluster {
        return Ok(());
    }
    for (shard, primary) in fleet.layout.primaries.clone().into_iter().enumerate() {
        let owned = fleet.slots.iter().zip(&fleet.layout.owners).filter(|(_, owner)| **owner == shard);
        let mut commands: Vec<_> = owned.map(|(slot, _)| format!("CLUSTER COUNTKEYSINSLOT {slot}")).collect();
        commands.push("DBSIZE".into());
        let mut counts = pipeline(&mut fleet.nodes[primary].server.client(), &commands).unwrap();
        let held = counts.pop().unwrap().integer();
        let own: i64 = counts.iter().map(Reply::integer).sum();
        if held != own {
            return Err(format!("node {primary} holds {held} keys, of which {own} are in its slots"));
        }
    }
    Ok(())
}

/// Checks that a listing of everything has each key that exists, once.
pub fn check_listing(client: &mut Client, model: &Model, ids: &[KeyId]) -> Result<(), String> {
    let reply = client.run("KEYS *");
    let now_ms = now_ms();
    let mut times_listed = vec![0; model.keys.len()];
    for name in items(&reply.frame()).iter().map(text) {
        times_listed[model.id_of(name).ok_or_else(|| format!("KEYS shows the unknown key {name}"))?] += 1;
    }
    for &id in ids {
        let key = &model.keys[id];
        let state = key.state.as_ref().filter(|_| !key.is_evicted);
        if times_listed[id] != usize::from(state.is_some()) && !state.is_some_and(|it| it.has_expired_by(now_ms)) {
            return Err(format!("KEYS shows {} {} times", key.name, times_listed[id]));
        }
    }
    Ok(())
}

/// Whether the replicas have reached their primary's offset, and hold as many keys there, hidden ones included.
pub fn check_in_sync(fleet: &mut Fleet, shard: usize) -> Result<(), String> {
    let members = fleet.members_of(shard);
    let progress_of = |node: &usize| {
        let node = &mut fleet.nodes[*node];
        (number(&node.text("INFO replication"), "master_repl_offset"), node.text("DBSIZE"))
    };
    let progress: Vec<_> = members.iter().map(progress_of).collect();
    if progress.iter().any(|other| *other != progress[0]) {
        return Err(format!("nodes {members:?} have the offsets and counts of keys {progress:?}"));
    }
    Ok(())
}

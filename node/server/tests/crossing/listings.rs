//! SCAN, KEYS and RANDOMKEY on any node, at any time. They touch keys that no routed command can reach.

use fastrand::Rng;
use keyfleet_resp::Frame;

use crate::cluster::owning_nodes;
use crate::fleet::Fleet;
use crate::model::Model;
use crate::plan::pick;
use crate::wire::{items, text};

/// Each visits every key or a random one, and has a short reply.
const LISTINGS: [&str; 4] = ["KEYS *}L*", "SCAN 0 MATCH *}L* COUNT 100000", "SCAN 0 COUNT 20", "RANDOMKEY"];

fn names<'a>(frame: &Frame<'a>) -> Vec<&'a str> {
    match (frame, items(frame)) {
        (Frame::Bulk(_), _) => vec![text(frame)],
        (_, [_cursor, Frame::Array(names)]) => names.iter().map(text).collect(),
        (_, names) => names.iter().map(text).collect(),
    }
}

/// Checks that a node lists only keys that were written, in slots that its shard owns. `moving` is the tags whose owner
/// may not be the layout's.
pub fn check(fleet: &mut Fleet, model: &Model, node: usize, moving: &[usize], rng: &mut Rng) -> Result<(), String> {
    let listing = pick(rng, &LISTINGS);
    let shard = fleet.shard_of(node);
    let view_before = if moving.is_empty() { String::new() } else { fleet.nodes[node].text("CLUSTER NODES") };
    let Some(reply) = fleet.nodes[node].ask(listing) else { return Ok(()) };
    let mut in_question = Vec::new();
    for name in names(&reply.frame()) {
        let id = model.id_of(name).ok_or_else(|| format!("{listing} on node {node} shows the unknown key {name}"))?;
        let key = &model.keys[id];
        if moving.contains(&key.tag) || fleet.layout.owners[key.tag] != shard {
            in_question.push(key);
        }
    }
    // The slot may change hands at any moment, and a replica may hear of that before or after its primary.
    let mut view = view_before;
    let mut witnesses = fleet.members_of(shard).into_iter();
    while !in_question.is_empty() {
        let owners = owning_nodes(fleet, &view);
        in_question.retain(|key| owners[key.tag].is_none_or(|owner| fleet.shard_of(owner) != shard));
        let Some(key) = in_question.first() else { break };
        let Some(witness) = witnesses.next() else {
            return Err(format!("{listing} on node {node} shows {}, whose slot its shard does not own", key.name));
        };
        let Some(reply) = fleet.nodes[witness].ask("CLUSTER NODES") else { break };
        view = reply.text();
    }
    Ok(())
}

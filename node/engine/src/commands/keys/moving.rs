//! Giving a value another name or database.

use crate::commands::databases::database_index;
use crate::prelude::*;

const SAME_OBJECT: Error = Error::new("ERR source and destination objects are the same");

pub(super) fn commands() -> Vec<Spec> {
    vec![
        Spec::data("rename", 3, WRITE, rename)
            .key(1, RW | ACCESS | DELETE)
            .key(2, OW | UPDATE)
            .doc("key newkey", "Renames a key."),
        Spec::data("renamenx", 3, WRITE | FAST, renamenx)
            .key(1, RW | ACCESS | DELETE)
            .key(2, OW | INSERT)
            .doc("key newkey", "Renames a key if the new name is free."),
        Spec::data("copy", -3, WRITE | DENYOOM, copy)
            .key(1, RO | ACCESS)
            .key(2, OW | UPDATE)
            .doc("source destination [DB destination-db] [REPLACE]", "Copies a key."),
        Spec::data("move", 3, WRITE | FAST, move_key)
            .key(1, RW | ACCESS | UPDATE)
            .doc("key db", "Moves a key to another database."),
    ]
}

/// Stores a value under a new name, by which compaction must know it from now on.
fn insert_as(db: &mut Db, key: &[u8], entry: Entry) {
    if let Some(object) = entry.object() {
        db.note_redundant_bytes(key, object.redundant_bytes());
    }
    db.insert(key, entry);
}

/// Returns whether the key got the new name.
fn rename_key(db: &mut Db, from: &[u8], to: &[u8], replaces: bool) -> Outcome<bool> {
    if !db.exists(from) {
        return Err(Error::NO_SUCH_KEY);
    }
    if from == to || !replaces && db.exists(to) {
        return Ok(false);
    }
    let entry = db.take(from).ok_or(Error::NO_SUCH_KEY)?;
    insert_as(db, to, entry.copy_as(to, entry.expires_at_ms()));
    db.changed(from, Events::GENERIC, "rename_from", 0);
    db.changed(to, Events::GENERIC, "rename_to", 1);
    Ok(true)
}

fn rename(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    rename_key(db, args[1], args[2], true)?;
    reply.ok();
    Ok(())
}

fn renamenx(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    reply.integer(rename_key(db, args[1], args[2], false)?.into());
    Ok(())
}

fn copy(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let (from, to, mut rest) = (args[1], args[2], &args[3..]);
    let (mut target, mut replaces) = (db.index(), false);
    while let Some(word) = rest.split_off_first() {
        match &*keyword(word) {
            b"REPLACE" => replaces = true,
            b"DB" => {
                let index = rest.split_off_first().ok_or(Error::SYNTAX)?;
                if db.config.cluster_enabled && args::integer(index)? != 0 {
                    return Err(Error::new("ERR Copying to another database is not allowed in cluster mode"));
                }
                target = database_index(db.data, index)?;
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    if from == to && target == db.index() {
        return Err(SAME_OBJECT);
    }
    let copy = db.read(from).map(|entry| entry.copy_as(to, entry.expires_at_ms()));
    let is_copied = db.visit(target, |db| {
        let copy = copy.filter(|_| replaces || !db.exists(to))?;
        insert_as(db, to, copy);
        db.changed(to, Events::GENERIC, "copy_to", 1);
        Some(())
    });
    reply.integer(is_copied.is_some().into());
    Ok(())
}

fn move_key(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    if db.config.cluster_enabled {
        return Err(Error::new("ERR MOVE is not allowed in cluster mode"));
    }
    let (key, target) = (args[1], database_index(db.data, args[2])?);
    if target == db.index() {
        return Err(SAME_OBJECT);
    }
    let can_move = db.exists(key) && !db.visit(target, |db| db.exists(key));
    if can_move && let Some(entry) = db.take(key) {
        db.visit(target, |db| db.insert(key, entry));
        db.changed(key, Events::GENERIC, "move_from", 0);
        db.visit(target, |db| db.changed(key, Events::GENERIC, "move_to", 1));
    }
    reply.integer(can_move.into());
    Ok(())
}

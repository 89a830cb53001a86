//! Megabytes of data under one tag: strings that are overwritten without growing, and one list that moves in pieces.
//! All have a long TTL, so that every eviction policy may take them.

use std::time::Duration;

use keyfleet_client::{Command, Reply};

use super::{Router, Tag};
use crate::world;

const STRING_BYTES: usize = 15_000;
const ELEMENT_BYTES: usize = 1000;
const ELEMENTS_PER_COMMAND: usize = 100;
const STRINGS_PER_PIPELINE: usize = 4;
const START_PATIENCE: Duration = Duration::from_secs(5);
const TTL_SECONDS: &str = "3600";

pub struct Ballast {
    tag: Tag,
    /// The letter that each string is made of.
    letters: Vec<u8>,
    list_len: usize,
}

/// What is left of it. A key that is there is whole and up to date.
pub struct Remains {
    pub missing_bytes: usize,
}

impl Ballast {
    pub fn load(router: &mut Router, tag: Tag, string_bytes: usize, list_bytes: usize) -> Result<Self, String> {
        let list_commands = list_bytes / ELEMENT_BYTES / ELEMENTS_PER_COMMAND;
        let letters = vec![b'a'; string_bytes / STRING_BYTES];
        let mut ballast = Self { tag, letters, list_len: list_commands * ELEMENTS_PER_COMMAND };
        // A primary that has just thawed refuses writes for a moment, though it is called ready.
        let deadline = world::now() + START_PATIENCE;
        while ballast.send(router, &[Command::new("DEL").arg(ballast.list())]).is_err() && world::now() < deadline {
            world::sleep(START_PATIENCE / 50);
        }
        ballast.overwrite(router)?;
        let elements = std::iter::repeat_n(vec![b'e'; ELEMENT_BYTES], ELEMENTS_PER_COMMAND);
        let push = Command::new("RPUSH").arg(ballast.list()).args(elements);
        for _ in 0..list_commands {
            ballast.send(router, std::slice::from_ref(&push))?;
        }
        ballast.send(router, &[Command::new("EXPIRE").arg(ballast.list()).arg(TTL_SECONDS)])?;
        Ok(ballast)
    }

    pub fn bytes(&self) -> usize {
        self.letters.len() * STRING_BYTES + self.list_len * ELEMENT_BYTES
    }

    /// Gives every string another value of the same size. A string that has been evicted stays away.
    pub fn overwrite(&mut self, router: &mut Router) -> Result<(), String> {
        let indexes: Vec<_> = (0..self.letters.len()).collect();
        for chunk in indexes.chunks(STRINGS_PER_PIPELINE) {
            let mut commands = Vec::new();
            for &index in chunk {
                let only_if_present = (self.letters[index] != b'a').then_some("XX");
                self.letters[index] += 1;
                let set = Command::new("SET").arg(self.string(index)).arg(vec![self.letters[index]; STRING_BYTES]);
                commands.push(set.args(["EX", TTL_SECONDS]).args(only_if_present));
            }
            self.send(router, &commands)?;
        }
        Ok(())
    }

    /// Checks what is left, and deletes it.
    pub fn unload(self, router: &mut Router) -> Result<Remains, String> {
        let mut missing_bytes = 0;
        let last_byte = (STRING_BYTES as u64 - 1, "-1");
        let read = |index| Command::new("GETRANGE").arg(self.string(index)).arg(last_byte);
        let replies = self.send(router, &(0..self.letters.len()).map(read).collect::<Vec<_>>())?;
        for (index, reply) in replies.iter().enumerate() {
            match reply.text().as_bytes() {
                [] => missing_bytes += STRING_BYTES,
                found if found == [self.letters[index]] => {}
                _ => return Err(format!("{} does not have its last value", self.string(index))),
            }
        }
        match self.send(router, &[Command::new("LLEN").arg(self.list())])?[0].to::<u32>() {
            Some(0) => missing_bytes += self.list_len * ELEMENT_BYTES,
            Some(len) if len as usize == self.list_len => {}
            len => return Err(format!("{} has {len:?} of its {} elements", self.list(), self.list_len)),
        }
        let strings = (0..self.letters.len()).map(|index| self.string(index));
        self.send(router, &[Command::new("DEL").arg(self.list()).args(strings)])?;
        Ok(Remains { missing_bytes })
    }

    fn string(&self, index: usize) -> String {
        format!("{}ballast-{index}", self.tag)
    }

    fn list(&self) -> String {
        format!("{}ballast", self.tag)
    }

    /// No fault strikes the primary while there is ballast, so every command must work.
    fn send(&self, router: &mut Router, commands: &[Command]) -> Result<Vec<Reply>, String> {
        let replies = router.send_following_redirects(self.tag, commands).ok_or("the ballast's primary is silent")?;
        match replies.iter().find_map(Reply::error) {
            Some(error) => Err(format!("a command for the ballast of {} was refused: {error}", self.tag)),
            None => Ok(replies),
        }
    }
}

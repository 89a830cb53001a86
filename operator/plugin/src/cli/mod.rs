//! `cli`: a prompt like redis-cli's, whose redirects lead through tunnels.

mod format;

use std::collections::BTreeMap;
use std::io::{self, BufRead, IsTerminal};
use std::process::ExitCode;

use anyhow::{Context, Result, bail, ensure};
use keyfleet_client::Reply;
use keyfleet_resp::Frame;
use keyfleet_resp::words::Words;
use rustyline::DefaultEditor;
use rustyline::error::ReadlineError;

use crate::connection::{Access, Account, Connection};
use crate::resource::{Pod, Resource};
use crate::{MAX_PARALLEL, arguments, text};

const MAX_REDIRECTS: usize = 5;
/// After one of these the node sends replies unasked.
const ENDLESS: [&str; 4] = ["MONITOR", "SUBSCRIBE", "PSUBSCRIBE", "SSUBSCRIBE"];

pub fn run(resource: &Resource, options: &arguments::Cli) -> Result<ExitCode> {
    let pods = resource.pods()?;
    let at = options.pod.as_deref().map_or_else(|| resource.primary(0), Ok)?.to_owned();
    let names: Vec<_> = pods.iter().map(|pod| pod.metadata.name.as_str()).collect();
    ensure!(names.contains(&&*at), "{} has no pod {at}; choose one of: {}", resource.reference(), names.join(", "));
    let access = Access::of(resource, Account::Default)?;
    let mut session =
        Session { resource, access, pods, open: BTreeMap::new(), at, in_transaction: false, has_failed: false };
    session.connection(&session.at.clone())?;

    if !options.command.is_empty() {
        session.run(&options.command.iter().map(|word| word.as_encoded_bytes().to_vec()).collect::<Vec<_>>())?;
    } else if io::stdin().is_terminal() {
        return session.prompt().map(|()| ExitCode::SUCCESS);
    } else {
        for line in io::stdin().lock().split(b'\n') {
            if !session.run_line(&line?)? {
                break;
            }
        }
    }
    Ok(if session.has_failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

struct Session<'a> {
    resource: &'a Resource,
    access: Access,
    pods: Vec<Pod>,
    open: BTreeMap<String, Connection>,
    /// The pod that gets the next command.
    at: String,
    in_transaction: bool,
    has_failed: bool,
}

impl Session<'_> {
    /// The history is never saved, since it may hold passwords and values.
    fn prompt(&mut self) -> Result<()> {
        let mut editor = DefaultEditor::new()?;
        loop {
            let line = match editor.readline(&format!("{}{}> ", self.at, if self.in_transaction { "(TX)" } else { "" }))
            {
                Err(ReadlineError::Eof | ReadlineError::Interrupted) => return Ok(()),
                line => line?,
            };
            editor.add_history_entry(&line)?;
            if !self.run_line(line.as_bytes())? {
                return Ok(());
            }
        }
    }

    /// Says whether to go on.
    fn run_line(&mut self, line: &[u8]) -> Result<bool> {
        match Words::new(line).collect::<Result<Vec<_>, _>>() {
            Ok(words) if words.is_empty() => {}
            Ok(words) if ["QUIT", "EXIT"].contains(&&*name_of(&words)) => return Ok(false),
            Ok(words) => self.run(&words)?,
            Err(error) => {
                self.has_failed = true;
                eprintln!("not sent: {error}");
            }
        }
        Ok(true)
    }

    fn run(&mut self, command: &[Vec<u8>]) -> Result<()> {
        let (name, mut reply) = (name_of(command), self.follow(command)?);
        self.has_failed |= reply.is_error();
        match &*name {
            "MULTI" => self.in_transaction |= !reply.is_error(),
            "EXEC" | "DISCARD" | "RESET" => self.in_transaction = false,
            _ => {}
        }
        loop {
            let frame = reply.frame();
            text::print(if io::stdout().is_terminal() {
                format::for_people(&name, &frame)
            } else {
                format::raw(&frame)
            })?;
            let is_endless = ENDLESS.contains(&&*name) && !reply.is_error() && !self.in_transaction;
            // A pushed message is not the reply, except to the commands that end a subscription.
            if !is_endless && (!matches!(frame, Frame::Push(_)) || name.ends_with("SUBSCRIBE")) {
                return Ok(());
            }
            reply = self.connection(&self.at.clone())?.receive()?;
        }
    }

    /// A lost connection ends the session: a new one would silently lack its database and its transaction.
    fn follow(&mut self, command: &[Vec<u8>]) -> Result<Reply> {
        let (mut pod, mut is_asked) = (self.at.clone(), false);
        for _ in 0..=MAX_REDIRECTS {
            let lost = || format!("lost the connection to {pod}; the command may or may not have run");
            let connection = self.connection(&pod)?;
            if is_asked {
                connection.call(&["ASKING"]).with_context(lost)?;
            }
            let reply = connection.call(command).with_context(lost)?;
            let error = reply.error().unwrap_or_default();
            // On another node the command would run at once, outside the transaction.
            let Some((kind, slot, host)) = redirect(&error).filter(|_| !self.in_transaction) else { return Ok(reply) };
            (pod, is_asked) = (self.pod_for(slot, host)?, kind == "ASK");
            if !is_asked {
                self.at.clone_from(&pod);
            }
        }
        bail!("the nodes disagree on who has this key; try again")
    }

    fn pod_for(&mut self, slot: u16, host: &str) -> Result<String> {
        let at_host = |pods: &[Pod]| pods.iter().find(|pod| pod.is_at(host)).map(|pod| pod.metadata.name.clone());
        if at_host(&self.pods).is_none() {
            self.pods = self.resource.pods()?;
        }
        // Nodes that serve clients outside Kubernetes give addresses that are no pod's.
        at_host(&self.pods).map_or_else(|| self.owner_of(slot), Ok)
    }

    fn owner_of(&self, slot: u16) -> Result<String> {
        let shards = self.resource.read_again()?.status.shards;
        let owner = shards.into_iter().find(|shard| shard.has(slot)).and_then(|shard| shard.primary);
        owner.with_context(|| format!("no pod has slot {slot}; `kubectl keyfleet status` says why"))
    }

    fn connection(&mut self, pod: &str) -> Result<&mut Connection> {
        if !self.open.contains_key(pod) {
            if self.open.len() >= MAX_PARALLEL {
                self.open.pop_first();
            }
            let connection = self.access.connect(pod)?;
            // A command may block for as long as its user likes.
            connection.set_patience(None)?;
            self.open.insert(pod.to_owned(), connection);
        }
        Ok(self.open.get_mut(pod).expect("it has just been opened"))
    }
}

fn name_of(command: &[Vec<u8>]) -> String {
    String::from_utf8_lossy(&command[0]).to_uppercase()
}

/// The kind, slot and host of a redirection.
fn redirect(error: &str) -> Option<(&str, u16, &str)> {
    let [kind @ ("MOVED" | "ASK"), slot, address] = error.split(' ').collect::<Vec<_>>()[..] else { return None };
    Some((kind, slot.parse().ok()?, address.rsplit_once(':')?.0))
}

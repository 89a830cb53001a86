//! Users in files: the `aclfile`, and `user` lines of the config file.

use std::io::Read;
use std::path::Path;

use anyhow::Context;
use keyfleet_disk::AtomicFile;
use keyfleet_engine::acl;
use keyfleet_engine::prelude::*;
use keyfleet_platform::Files;

use crate::node::Node;

/// The engine has the other subcommands.
pub fn command(handlers: &mut HostHandlers<Node>) -> Spec {
    let flags = ADMIN | NOSCRIPT | LOADING | STALE;
    Spec::container(
        "acl",
        "",
        [
            handlers.spec("load", 2, flags, load).doc("", "Replaces all users with those of the aclfile."),
            handlers
                .spec("save", 2, flags, save)
                .tips(tips::ALL_NODES_SUCCEED)
                .doc("", "Writes all users to the aclfile."),
        ],
    )
}

/// `declared` is the config file's `user` lines.
pub fn load_at_start(engine: &mut Engine, files: &Files, declared: &[(String, Vec<Vec<u8>>)]) -> anyhow::Result<()> {
    match (aclfile(engine).map(Path::to_owned), declared) {
        (Ok(_), [(place, _), ..]) => anyhow::bail!("{place}: users cannot be declared both here and in an aclfile"),
        (Ok(path), []) => load_file(engine, files, &path),
        (Err(_), _) => acl::declare_users(engine, declared).map_err(anyhow::Error::msg),
    }
}

fn aclfile(engine: &Engine) -> Outcome<&Path> {
    Some(engine.config().aclfile.as_path()).filter(|path| !path.as_os_str().is_empty()).ok_or(Error::new(
        "ERR This Redis instance is not configured to use an ACL file. Set aclfile, or keep users with CONFIG REWRITE.",
    ))
}

fn load_file(engine: &mut Engine, files: &Files, path: &Path) -> anyhow::Result<()> {
    let mut bytes = Vec::new();
    files
        .reader(path)
        .and_then(|mut file| file.read_to_end(&mut bytes))
        .with_context(|| format!("Error loading ACLs, opening file '{}'", path.display()))?;
    let mut declarations = Vec::new();
    for (index, line) in keyfleet_config::decode_text(&bytes).split(|&byte| byte == b'\n').enumerate() {
        let place = format!("{}:{}", path.display(), index + 1);
        let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        match words.next() {
            None | Some([b'#', ..]) => {}
            Some(b"user") => declarations.push((place, words.map(Vec::from).collect())),
            Some(_) => anyhow::bail!("{place} should start with user keyword followed by the username"),
        }
    }
    acl::declare_users(engine, &declarations).map_err(anyhow::Error::msg)
}

fn load(engine: &mut Engine, node: &mut Node, Call { reply, .. }: Call) -> Outcome {
    let path = aclfile(engine)?.to_owned();
    load_file(engine, &node.net.background.files, &path)
        .map_err(|error| error!("ERR {error:#}. No change to the previously active ACL rules was performed"))?;
    reply.ok();
    Ok(())
}

fn save(engine: &mut Engine, node: &mut Node, Call { reply, .. }: Call) -> Outcome {
    let text: Vec<u8> = engine.access().users().flat_map(|user| user.describe().into_iter().chain([b'\n'])).collect();
    AtomicFile::replace(&node.net.background, aclfile(engine)?, &text)
        .map_err(|error| error!("ERR There was an error trying to save the ACLs: {error}"))?;
    reply.ok();
    Ok(())
}

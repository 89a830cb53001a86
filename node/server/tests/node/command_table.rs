//! The command table against a real server's, and the reference that is made from it.

use std::collections::BTreeMap;

use keyfleet_resp::Frame;
use keyfleet_testkit::{Reply, Server, peers};

use crate::node;

fn items<'a>(frame: &'a Frame<'a>) -> &'a [Frame<'a>] {
    if let Frame::Array(items) = frame { items } else { &[] }
}

fn text(frame: &Frame) -> String {
    Reply::text_of(frame)
}

fn field<'a>(map: &'a Frame<'a>, name: &str) -> Option<&'a Frame<'a>> {
    items(map).chunks(2).find(|pair| text(&pair[0]) == name).map(|pair| &pair[1])
}

/// For each command and subcommand: arity, flags, key range, categories and key specs.
fn rows(server: &Server) -> BTreeMap<String, Vec<String>> {
    let reply = server.run("COMMAND");
    let frame = reply.frame();
    let all = items(&frame).iter().flat_map(|command| [command].into_iter().chain(items(&items(command)[9])));
    let row = |command: &Frame| {
        let parts = items(command);
        let spec = |spec: &Frame| {
            ["flags", "begin_search", "find_keys"].map(|name| text(field(spec, name).unwrap())).join(" ")
        };
        let mut row: Vec<_> = parts[1..7].iter().map(text).chain(items(&parts[8]).iter().map(spec)).collect();
        // Later patch releases add this mark where a key finder has the last word, as it does here.
        row.iter_mut().for_each(|part| *part = part.replace(", incomplete]", "]"));
        // Ours show the cluster during a load, and let no script change it.
        if text(&parts[0]).starts_with("cluster|") {
            row[1] = row[1].replace("loading, ", "").replace("noscript, ", "");
        }
        (text(&parts[0]), row)
    };
    all.map(row).collect()
}

/// Rows that Redis 7.2 or 7.4 changed, so that they differ from those of Redis 7.0.
const CHANGED_SINCE_7_0: &[&str] = &[
    "blmove",
    "blpop",
    "brpop",
    "brpoplpush",
    "bzpopmax",
    "bzpopmin",
    "command|getkeys",
    "command|getkeysandflags",
    "sinterstore",
    "wait",
    "zrank",
    "zrevrank",
];

#[test]
fn the_table_is_that_of_redis() {
    let ours = rows(&node(&[]));
    for peer in peers() {
        let theirs = Server::start(&peer, &[]);
        let version = theirs.info("redis_version");
        if !["7.0.", "8.0."].iter().any(|known| version.starts_with(known)) {
            continue;
        }
        let is_older = version.starts_with("7.0.");
        let mut differences = Vec::new();
        for (name, row) in
            rows(&theirs).into_iter().filter(|(name, _)| !(is_older && CHANGED_SINCE_7_0.contains(&name.as_str())))
        {
            match ours.get(&name) {
                Some(own) if *own != row => differences.push(format!("{name}:\n  ours   {own:?}\n  theirs {row:?}")),
                None if is_older => differences.push(format!("{name} is missing")),
                _ => {}
            }
        }
        assert!(differences.is_empty(), "against Redis {version}:\n{}", differences.join("\n"));
    }
}

const INTRODUCTION: &str = "# Commands

<!-- Generated from the command table. To update: UPDATE_GENERATED=1 cargo test -p keyfleet-node reference -->

Replies and errors are those of Redis 7.4, except as [compatibility.md](compatibility.md) says.
`COMMAND DOCS` gives the arguments, and a command with subcommands lists them with `HELP`.
";

#[test]
fn the_reference_is_up_to_date() {
    let reply = node(&[]).run("COMMAND DOCS");
    let frame = reply.frame();
    let subcommands = items(&frame).chunks(2).filter_map(|pair| field(&pair[1], "subcommands")).flat_map(items);
    let mut groups: BTreeMap<String, BTreeMap<String, String>> = BTreeMap::new();
    for pair in items(&frame).iter().chain(subcommands).collect::<Vec<_>>().chunks(2) {
        let [group, summary] = ["group", "summary"].map(|name| text(field(pair[1], name).unwrap()));
        assert!(!summary.is_empty(), "{} has no summary", text(pair[0]));
        groups.entry(group).or_default().insert(text(pair[0]).to_uppercase().replace('|', " "), summary);
    }
    let mut page = INTRODUCTION.to_owned();
    for (group, commands) in groups {
        page += &format!("\n## {group}\n\n| Command | What it does |\n|---|---|\n");
        page.extend(
            commands
                .iter()
                .filter(|(name, _)| !name.ends_with(" HELP"))
                .map(|(name, summary)| format!("| `{name}` | {summary} |\n")),
        );
    }
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/commands.md");
    if std::env::var_os("UPDATE_GENERATED").is_some() {
        std::fs::write(path, &page).unwrap();
    }
    assert!(std::fs::read_to_string(path).unwrap() == page, "run this test with UPDATE_GENERATED=1");
}

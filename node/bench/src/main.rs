//! Runs Keyfleet and real peers in turn, and prints a Markdown table with ratios.
//!
//! | Modules | Job |
//! |---|---|
//! | `speed`, `durable`, `memory`, `large`, `one_key`, `latency`, `threads` | The parts of the benchmark |
//! | `contender` | Starting a server on a core of its own, and reading what it costs |
//! | `requests`, `link`, `load` | The load generator |
//! | `table`, `chart` | The results |

mod chart;
mod contender;
mod durable;
mod large;
mod latency;
mod link;
mod load;
mod memory;
mod one_key;
mod requests;
mod speed;
mod table;
mod threads;

use std::path::PathBuf;

use anyhow::Context;
use contender::Contender;
use table::Table;

type Part = fn(&[Contender], &mut Table);

const PARTS: [(&str, Part); 7] = [
    ("speed", speed::run),
    ("durable", durable::run),
    ("memory", memory::run),
    ("large", large::run),
    ("one-key", one_key::run),
    ("latency", latency::run),
    ("threads", threads::run),
];
const USAGE: &str = "usage: keyfleet-bench NODE [--only TEXT] [--chart FILE.svg] [PART...]
The parts are speed, durable, memory, large, one-key, latency and threads. --only keeps the rows of speed, one-key and
latency whose name has TEXT. The peers are the programs in KEYFLEET_PEERS, separated by colons, or else redis-server.";

fn main() -> anyhow::Result<()> {
    let mut args = std::env::args().skip(1);
    let node = PathBuf::from(args.next().filter(|first| !first.starts_with('-')).context(USAGE)?);
    let (mut only, mut chart_file, mut parts) = (String::new(), None, Vec::new());
    while let Some(arg) = args.next() {
        match &arg[..] {
            "--only" => only = args.next().context(USAGE)?,
            "--chart" => chart_file = Some(args.next().context(USAGE)?),
            _ => parts.push(*PARTS.iter().find(|part| part.0 == arg).context(USAGE)?),
        }
    }
    let peers = keyfleet_testkit::peers();
    anyhow::ensure!(!peers.is_empty(), "there is no peer to compare with\n{USAGE}");
    let contenders = [node].into_iter().chain(peers).map(Contender::meet).collect::<anyhow::Result<Vec<_>>>()?;
    let mut table = Table::new(&contenders, only);
    for (_, run) in if parts.is_empty() { &PARTS[..] } else { &parts[..] } {
        run(&contenders, &mut table);
    }
    if let Some(file) = chart_file {
        std::fs::write(&file, chart::draw(&table.charted)).with_context(|| format!("cannot write {file}"))?;
    }
    Ok(())
}

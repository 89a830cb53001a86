//! The client that the suite runs in a pod. HOST is a Service, or `sentinel://` and a Service of sentinels.
//!
//! ```text
//! client idle                           wait, so that the pod stays
//! client write   HOST PASSWORD COUNT    set COUNT keys
//! client read    HOST PASSWORD COUNT    count those that are missing or wrong
//! client load    HOST PASSWORD PREFIX   write until input ends, then check every acknowledged write
//! client confirm HOST PASSWORD PREFIX   the same for the writes that WAIT says a replica has
//! ```
//!
//! The last two print a line after their first hundred. They end with how many were lost, how many there
//! were, and the most milliseconds that a write took, with all its retries.

mod route;

use std::io::{self, Read};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use keyfleet_client::Command;

use route::Route;

const MAX_LOAD: Duration = Duration::from_secs(600);
const WRITE_PAUSE: Duration = Duration::from_millis(5);
const WARM_UP_WRITES: usize = 100;
const BATCH_KEYS: usize = 1000;

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["idle"] => loop {
            thread::park();
        },
        ["write", host, password, count] => {
            let mut route = Route::new(host, password);
            for keys in (0..count.parse()?).collect::<Vec<_>>().chunks(BATCH_KEYS) {
                route.run(&keys.iter().map(|key| set("key", *key)).collect::<Vec<_>>())?;
            }
            println!("{count}");
        }
        ["read", host, password, count] => {
            let keys: Vec<_> = (0..count.parse()?).collect();
            println!("{}", missing(&mut Route::new(host, password), "key", &keys)?);
        }
        [verb @ ("load" | "confirm"), host, password, prefix] => {
            let (written, longest) = load(&mut Route::new(host, password), prefix, verb == "confirm")?;
            let lost = missing(&mut Route::new(host, password), prefix, &written)?;
            println!("{lost} {} {}", written.len(), longest.as_millis());
        }
        _ => bail!("usage: client idle | (write | read) HOST PASSWORD COUNT | (load | confirm) HOST PASSWORD PREFIX"),
    }
    Ok(())
}

fn set(prefix: &str, key: u32) -> Command {
    Command::new("SET").arg(format!("{prefix}:{key}")).arg(key)
}

fn load(route: &mut Route, prefix: &str, confirms: bool) -> Result<(Vec<u32>, Duration)> {
    let input = thread::spawn(|| io::stdin().read_to_end(&mut Vec::new()));
    let (mut written, mut longest, deadline) = (Vec::new(), Duration::ZERO, Instant::now() + MAX_LOAD);
    let mut began = Instant::now();
    for key in (0..).take_while(|_| !input.is_finished() && Instant::now() < deadline) {
        route.run(&[set(prefix, key)])?;
        let is_kept = !confirms || route.is_confirmed();
        written.extend(is_kept.then_some(key));
        if written.len() > WARM_UP_WRITES {
            longest = longest.max(began.elapsed());
        } else if is_kept && written.len() == WARM_UP_WRITES {
            println!("writing");
        }
        thread::sleep(WRITE_PAUSE);
        began = Instant::now();
    }
    Ok((written, longest))
}

fn missing(route: &mut Route, prefix: &str, keys: &[u32]) -> Result<usize> {
    let mut missing = 0;
    for keys in keys.chunks(BATCH_KEYS) {
        let reads: Vec<_> = keys.iter().map(|key| Command::new("GET").arg(format!("{prefix}:{key}"))).collect();
        missing += route.run(&reads)?.into_iter().zip(keys).filter(|(reply, key)| reply.to() != Some(**key)).count();
    }
    Ok(missing)
}

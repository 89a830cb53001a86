//! The cluster client that the suite runs in a pod. It prints one number.
//!
//! ```text
//! client idle                        wait, so that the pod stays
//! client write HOST PASSWORD COUNT   set COUNT keys
//! client read  HOST PASSWORD COUNT   count those that are missing or wrong
//! client load  HOST PASSWORD PREFIX  write until input ends; count acknowledged writes that are gone
//! ```

use std::io::{self, Read};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use redis::Commands;
use redis::cluster::{ClusterClientBuilder, ClusterConnection};

const MAX_LOAD: Duration = Duration::from_secs(600);
const CONNECT_DEADLINE: Duration = Duration::from_secs(30);

fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let number = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["idle"] => loop {
            thread::park();
        },
        ["write", host, password, count] => {
            let mut client = connect(host, password)?;
            (0..count.parse()?).try_for_each(|key: u32| client.set::<_, _, ()>(format!("key:{key}"), key))?;
            count.parse()?
        }
        ["read", host, password, count] => missing(&mut connect(host, password)?, "key", 0..count.parse()?)?,
        ["load", host, password, prefix] => {
            let acknowledged = load(host, password, prefix)?;
            missing(&mut connect(host, password)?, prefix, acknowledged)?
        }
        _ => bail!("usage: client idle | (write | read) HOST PASSWORD COUNT | load HOST PASSWORD PREFIX"),
    };
    println!("{number}");
    Ok(())
}

/// Retries, because a Service's routes follow its pods by up to a second.
fn connect(host: &str, password: &str) -> Result<ClusterConnection> {
    let builder = ClusterClientBuilder::new([(host, 6379)])
        .connection_timeout(Duration::from_secs(1))
        .response_timeout(Duration::from_secs(10))
        .min_retry_wait(20)
        .max_retry_wait(200);
    let client = if password.is_empty() { builder } else { builder.password(password) }.build()?;
    let deadline = Instant::now() + CONNECT_DEADLINE;
    loop {
        match client.get_connection() {
            Err(_) if Instant::now() < deadline => thread::sleep(Duration::from_millis(200)),
            outcome => return Ok(outcome?),
        }
    }
}

fn load(host: &str, password: &str, prefix: &str) -> Result<Vec<u32>> {
    let input = thread::spawn(|| io::stdin().read_to_end(&mut Vec::new()));
    let (mut client, mut acknowledged) = (connect(host, password)?, Vec::new());
    let deadline = Instant::now() + MAX_LOAD;
    for key in (0..).take_while(|_| !input.is_finished() && Instant::now() < deadline) {
        match client.set(format!("{prefix}:{key}"), key) {
            Ok(()) => acknowledged.push(key),
            Err(_) => client = connect(host, password)?,
        }
        thread::sleep(Duration::from_millis(2));
    }
    ensure!(!acknowledged.is_empty(), "no write was acknowledged");
    Ok(acknowledged)
}

fn missing(client: &mut ClusterConnection, prefix: &str, keys: impl IntoIterator<Item = u32>) -> Result<u32> {
    let mut missing = 0;
    for key in keys {
        missing += u32::from(client.get::<_, Option<u32>>(format!("{prefix}:{key}"))? != Some(key));
    }
    Ok(missing)
}

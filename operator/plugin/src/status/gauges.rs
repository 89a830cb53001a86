//! Reads a few figures from each node's `/metrics`, which takes no password.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::sync::Mutex;

use anyhow::{Result, ensure};

use crate::kubectl::Tunnel;
use crate::resource::{Pod, Resource};
use crate::{MAX_PARALLEL, in_parallel};

const HTTP_PORT: u16 = 9121;
const MAX_PAGE_BYTES: u64 = 16 << 20;
/// So many stay open between the refreshes of a watch. The others are opened each time.
const MAX_KEPT_TUNNELS: usize = 32;

#[derive(Default)]
pub struct Gauges {
    pub is_ready: bool,
    pub keys: u64,
    pub used_bytes: u64,
    pub max_bytes: u64,
    pub offset: u64,
    /// None on a primary.
    pub link_up: Option<bool>,
}

impl Gauges {
    pub fn parse(page: &str) -> Self {
        let mut gauges = Self::default();
        for line in page.lines() {
            let Some(Ok(value)) = line.rsplit(' ').next().map(str::parse::<f64>) else { continue };
            match line.split(['{', ' ']).next().unwrap_or_default() {
                "keyfleet_ready" => gauges.is_ready = value > 0.0,
                "redis_db_keys" => gauges.keys += value as u64,
                "redis_memory_used_bytes" => gauges.used_bytes = value as u64,
                "redis_memory_max_bytes" => gauges.max_bytes = value as u64,
                "redis_master_repl_offset" => gauges.offset = value as u64,
                "redis_master_link_up" => gauges.link_up = Some(value > 0.0),
                _ => {}
            }
        }
        gauges
    }
}

#[derive(Default)]
pub struct Scraper {
    /// By namespace and pod.
    kept: BTreeMap<(String, String), Tunnel>,
}

impl Scraper {
    /// For each pod its figures, or why there are none.
    pub fn read(&mut self, resource: &Resource, pods: &[Pod]) -> Vec<Result<Gauges, String>> {
        let key = |pod: &Pod| (pod.metadata.namespace.clone(), pod.metadata.name.clone());
        let mut readings = Vec::new();
        for batch in pods.chunks(MAX_PARALLEL) {
            // All are opened first, so that the offsets of a shard are read at nearly one moment.
            let kept = Mutex::new(&mut self.kept);
            let tunnels = in_parallel(batch, |pod| {
                let old = kept.lock().expect("no work panics").remove(&key(pod));
                pod.trouble().map_or(Ok(()), |trouble| Err(trouble.to_owned()))?;
                let open = || resource.kubectl.tunnel(&pod.metadata.name, HTTP_PORT);
                old.map_or_else(open, Ok).map_err(|error| format!("{error:#}"))
            });
            let read = in_parallel(&tunnels, |tunnel| {
                scrape(tunnel.as_ref().map_err(String::clone)?).map_err(|_| "does not answer".to_owned())
            });
            for ((pod, tunnel), reading) in batch.iter().zip(tunnels).zip(&read) {
                let is_kept = reading.is_ok() && self.kept.len() < MAX_KEPT_TUNNELS;
                self.kept.extend(tunnel.ok().filter(|_| is_kept).map(|tunnel| (key(pod), tunnel)));
            }
            readings.extend(read);
        }
        readings
    }
}

fn scrape(tunnel: &Tunnel) -> Result<Gauges> {
    let (mut stream, mut page) = (tunnel.connect()?, String::new());
    stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")?;
    stream.take(MAX_PAGE_BYTES).read_to_string(&mut page)?;
    ensure!(page.starts_with("HTTP/1.1 200"));
    Ok(Gauges::parse(&page))
}

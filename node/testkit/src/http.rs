//! Enough of HTTP for probes and metrics.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::{Ipv4Addr, TcpStream};

/// The whole response to a request such as `GET /healthz`.
pub fn http(port: u16, request: &str) -> io::Result<String> {
    exchange(port, &format!("{request} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n"))
}

fn exchange(port: u16, request: &str) -> io::Result<String> {
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    stream.set_read_timeout(Some(crate::PATIENCE))?;
    stream.write_all(request.as_bytes())?;
    io::read_to_string(stream)
}

/// One page of Prometheus metrics.
pub struct Scrape {
    pub text: String,
    /// By series, with its labels in the order of their names.
    pub values: BTreeMap<String, f64>,
}

impl Scrape {
    pub fn take(port: u16) -> io::Result<Self> {
        // HTTP/1.0 has no chunks, in which redis_exporter would otherwise send its page.
        let response = exchange(port, "GET /metrics HTTP/1.0\r\n\r\n")?;
        let text = response.split_once("\r\n\r\n").expect("a response has a head").1.to_owned();
        let sample = |line: &str| {
            let (series, value) = line.rsplit_once(' ').expect("a sample has a value");
            let sorted = series.strip_suffix("\"}").and_then(|series| series.split_once('{')).map(|(name, labels)| {
                let mut labels: Vec<_> = labels.split("\",").collect();
                labels.sort();
                format!("{name}{{{}\"}}", labels.join("\","))
            });
            (sorted.unwrap_or(series.into()), value.parse().expect("a value is a number"))
        };
        Ok(Self { values: text.lines().filter(|line| !line.starts_with('#')).map(sample).collect(), text })
    }

    #[track_caller]
    pub fn value(&self, series: &str) -> f64 {
        *self.values.get(series).unwrap_or_else(|| panic!("there is no {series} in\n{}", self.text))
    }
}

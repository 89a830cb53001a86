//! `client-addresses`: what clients are told in place of the addresses by which nodes know each other.

use keyfleet_config::{Config, Endpoint};
use keyfleet_engine::Asker;

/// How one client is told of nodes.
#[derive(Clone, Copy)]
pub struct AddressView<'a> {
    pub config: &'a Config,
    pub is_tls: bool,
    is_outside: bool,
}

impl<'a> AddressView<'a> {
    pub fn of(Asker { config, client, user_name }: Asker<'a>) -> Self {
        let is_exempt = user_name == Some(&config.client_addresses_except[..]);
        Self { config, is_tls: client.peer.is_tls, is_outside: !config.client_addresses.is_empty() && !is_exempt }
    }

    /// For what is published, which every subscriber gets alike.
    pub fn everyone(config: &'a Config) -> Self {
        Self { config, is_tls: false, is_outside: true }
    }

    pub fn substitute(self, host: &str, port: impl std::fmt::Display) -> Option<&'a Endpoint> {
        self.is_outside.then(|| self.config.client_addresses.get(&format!("{host}:{port}")))?
    }

    pub fn replace(self, host: &mut String, port: &mut String) {
        if let Some(outside) = self.substitute(host, &port) {
            *host = outside.host.clone();
            *port = outside.port.to_string();
        }
    }

    /// Takes a line of CLUSTER NODES: `id ip:port@bus[,hostname] ...`.
    pub fn node_line(self, line: &str) -> String {
        let replaced = || {
            let [id, location, rest] = line.splitn(3, ' ').collect::<Vec<_>>()[..] else { return None };
            let (address, hostname) = location.split_once(',').unwrap_or((location, ""));
            let (address, bus_port) = address.split_once('@')?;
            let (ip, port) = address.rsplit_once(':')?;
            let outside = self.substitute(if hostname.is_empty() { ip } else { hostname }, port)?;
            Some(format!("{id} {outside}@{bus_port} {rest}"))
        };
        replaced().unwrap_or_else(|| line.to_owned())
    }
}

//! The message with which sentinels find each other and spread a new configuration.
//!
//! ```text
//! host,port,id,current epoch,name,primary host,primary port,config epoch[,ip,primary ip]
//! ```
//!
//! The last two fields go only on a deployment's own channel. They spare the receiver a DNS lookup.

use crate::address::Address;
use crate::epoch;

pub const HELLO_CHANNEL: &str = "__sentinel__:hello";
const MAX_HELLO_BYTES: usize = 2048;

/// Each deployment has a channel of its own, so that it never hears another's sentinels.
pub fn hello_channel(deployment_id: &str) -> String {
    if deployment_id.is_empty() { HELLO_CHANNEL.into() } else { format!("{HELLO_CHANNEL}:{deployment_id}") }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hello {
    pub sender: Address,
    pub id: String,
    pub current_epoch: u64,
    pub name: String,
    pub primary: Address,
    pub config_epoch: u64,
}

impl Hello {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let fields: Vec<&str> =
            str::from_utf8(bytes).ok().filter(|text| text.len() <= MAX_HELLO_BYTES)?.split(',').collect();
        let (&[host, port, id, current_epoch, name, primary_host, primary_port, config_epoch], ips) =
            fields.split_first_chunk()?;
        let (mut sender, mut primary) = (Address::parse(host, port)?, Address::parse(primary_host, primary_port)?);
        match ips {
            [] => {}
            [own, primarys] => {
                (sender.ip, primary.ip) = (sender.ip.or(own.parse().ok()), primary.ip.or(primarys.parse().ok()))
            }
            _ => return None,
        }
        let (current_epoch, config_epoch) = (epoch(current_epoch)?, epoch(config_epoch)?);
        is_id(id).then(|| Self { sender, id: id.into(), current_epoch, name: name.into(), primary, config_epoch })
    }

    pub(crate) fn encode(&self, has_ips: bool) -> String {
        let Self { sender, id, current_epoch, name, primary, config_epoch } = self;
        let ip = |address: &Address| address.ip.map(|ip| ip.to_string()).unwrap_or_default();
        let ips = if has_ips { format!(",{},{}", ip(sender), ip(primary)) } else { String::new() };
        format!(
            "{},{},{id},{current_epoch},{name},{},{},{config_epoch}{ips}",
            sender.host, sender.port, primary.host, primary.port
        )
    }
}

pub(crate) fn is_id(text: &str) -> bool {
    text.len() == 40 && text.bytes().all(|byte| byte.is_ascii_alphanumeric())
}

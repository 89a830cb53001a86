//! A replica's opening words to its primary, as a state machine without I/O.
//!
//! ```text
//! AUTH?   REPLCONF deployment?   REPLCONF listening-port   REPLCONF ip-address?   REPLCONF capa   then   PSYNC id offset
//! ```

use std::collections::VecDeque;

use keyfleet_config::Config;
use keyfleet_resp::encode_request;

#[derive(Debug, PartialEq, Eq)]
pub enum Agreement {
    /// The stream goes on, perhaps under a new id.
    Continue {
        id: Option<String>,
    },
    FullSync {
        id: String,
        offset: u64,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Expected {
    Login,
    Deployment,
    /// An old primary may refuse one, which does no harm.
    Option,
    Sync,
}

pub struct Handshake {
    output: Vec<u8>,
    expected: VecDeque<Expected>,
    /// A primary refuses PSYNC while it has replies unsent, so this waits for them.
    psync: Vec<u8>,
}

impl Handshake {
    /// `resume` is the id and offset that the replica's data stands at.
    pub fn new(config: &Config, resume: Option<(&str, u64)>, is_failover: bool) -> Self {
        let mut handshake = Self { output: Vec::new(), expected: VecDeque::new(), psync: Vec::new() };
        match (&config.masteruser[..], &config.masterauth[..]) {
            (_, b"") => {}
            (b"", password) => handshake.send(Expected::Login, &[b"AUTH", password]),
            (user, password) => handshake.send(Expected::Login, &[b"AUTH", user, password]),
        }
        if !config.deployment_id.is_empty() {
            handshake.send(Expected::Deployment, &[b"REPLCONF", b"deployment", config.deployment_id.as_bytes()]);
        }
        let own_port = if config.tls_replication && config.tls_port != 0 { config.tls_port } else { config.port };
        let port = if config.replica_announce_port == 0 { own_port } else { config.replica_announce_port };
        handshake.send(Expected::Option, &[b"REPLCONF", b"listening-port", port.to_string().as_bytes()]);
        if !config.replica_announce_ip.is_empty() {
            handshake.send(Expected::Option, &[b"REPLCONF", b"ip-address", config.replica_announce_ip.as_bytes()]);
        }
        handshake.send(Expected::Option, &[b"REPLCONF", b"capa", b"eof", b"capa", b"psync2"]);
        let (id, next_byte) = resume.map_or(("?", "-1".into()), |(id, offset)| (id, (offset + 1).to_string()));
        encode_request(&mut handshake.psync, &["PSYNC", id, &next_byte, "FAILOVER"][..if is_failover { 4 } else { 3 }]);
        handshake
    }

    fn send(&mut self, expected: Expected, request: &[&[u8]]) {
        encode_request(&mut self.output, request);
        self.expected.push_back(expected);
    }

    /// The bytes to send now.
    pub fn poll_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.output)
    }

    /// Takes a line from the primary, without its line break. An error says why to give up.
    pub fn handle_line(&mut self, line: &str) -> Result<Option<Agreement>, String> {
        // A primary that is preparing a snapshot keeps the link alive with empty lines.
        if line.is_empty() {
            return Ok(None);
        }
        match self.expected.pop_front() {
            Some(Expected::Login) if line != "+OK" => return Err(format!("Unable to AUTH to PRIMARY: {line}")),
            Some(Expected::Deployment | Expected::Option) if line.starts_with("-NOAUTH") => {
                return Err("the primary wants a password: set masterauth".into());
            }
            Some(Expected::Deployment) if line != "+OK" => {
                return Err(format!("it does not share this node's deployment-id: {line}"));
            }
            Some(Expected::Login | Expected::Deployment | Expected::Option) => {}
            Some(Expected::Sync) | None => {
                return agreement(line).map(Some).ok_or_else(|| format!("the primary answers PSYNC with: {line}"));
            }
        }
        if self.expected.is_empty() {
            self.output.append(&mut self.psync);
            self.expected.push_back(Expected::Sync);
        }
        Ok(None)
    }
}

fn agreement(line: &str) -> Option<Agreement> {
    let checked = |id: &str| keyfleet_position::is_history_id(id).then(|| id.to_owned());
    match line.split(' ').collect::<Vec<_>>()[..] {
        ["+CONTINUE"] => Some(Agreement::Continue { id: None }),
        ["+CONTINUE", id] => Some(Agreement::Continue { id: Some(checked(id)?) }),
        ["+FULLRESYNC", id, offset] => {
            Some(Agreement::FullSync { id: checked(id)?, offset: offset.parse::<i64>().ok()?.try_into().ok()? })
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_password() -> Handshake {
        let mut config = Config::default();
        config.masterauth = b"pw".to_vec();
        Handshake::new(&config, Some(("abc", 7)), false)
    }

    #[test]
    fn psync_follows_the_last_reply_and_names_the_next_byte() {
        let (mut handshake, id) = (with_password(), "a".repeat(40));
        assert!(handshake.poll_output().starts_with(b"*2\r\n$4\r\nAUTH\r\n$2\r\npw\r\n"));
        for line in ["+OK", "+OK", "-ERR unknown option"] {
            assert_eq!((handshake.poll_output(), handshake.handle_line(line)), (Vec::new(), Ok(None)));
        }
        assert_eq!(handshake.poll_output(), b"*3\r\n$5\r\nPSYNC\r\n$3\r\nabc\r\n$1\r\n8\r\n");
        assert_eq!(handshake.handle_line(""), Ok(None));
        assert_eq!(
            handshake.handle_line(&format!("+FULLRESYNC {id} 9")),
            Ok(Some(Agreement::FullSync { id, offset: 9 }))
        );
    }

    #[test]
    fn a_refused_login_ends_it() {
        assert_eq!(
            with_password().handle_line("-WRONGPASS no"),
            Err("Unable to AUTH to PRIMARY: -WRONGPASS no".into())
        );
    }
}

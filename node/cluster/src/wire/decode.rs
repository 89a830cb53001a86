//! Bytes to packets. Nothing here trusts a length, a count or a string.

use std::net::IpAddr;
use std::sync::Arc;

use keyfleet_position::{Position, Term};

use super::*;
use crate::node::{Address, is_valid_hostname, is_valid_human_name};
use crate::{NodeId, SlotSet};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("the packet does not start with RCmb")]
    Signature,
    #[error("bus protocol version {0} is not supported")]
    Version(u16),
    #[error("a packet of type {kind} cannot be {length} bytes long")]
    Length { kind: u16, length: usize },
    #[error("the packet ends before its contents do")]
    Truncated,
    #[error("the packet has {0} bytes after its contents")]
    Trailing(usize),
    #[error("a node id is not 40 digits and lower-case letters")]
    NodeId,
    #[error("an extension cannot be {0} bytes long")]
    ExtensionLength(usize),
}

/// The length of the packet that `bytes` starts with, once enough has arrived to tell.
pub fn packet_length(bytes: &[u8]) -> Result<Option<usize>, DecodeError> {
    match read_preamble(&mut Reader(bytes)) {
        Ok(preamble) => Ok(Some(preamble.length)),
        Err(DecodeError::Truncated) => Ok(None),
        Err(error) => Err(error),
    }
}

/// Decodes exactly one packet.
pub fn decode(bytes: &[u8]) -> Result<Packet, DecodeError> {
    let mut reader = Reader(bytes);
    let Preamble { length, port, kind } = read_preamble(&mut reader)?;
    if length != bytes.len() {
        return Err(DecodeError::Length { kind: kind.0, length: bytes.len() });
    }
    let gossip_count = reader.u16()?;
    let (header, extension_count) = read_header(&mut reader, port)?;
    let mut heartbeat = |beat| {
        let gossip = (0..gossip_count).map(|_| read_gossip(&mut reader));
        let gossip = gossip.collect::<Result<_, _>>()?;
        let extensions = read_extensions(&mut reader, extension_count)?;
        Ok(Body::Heartbeat(beat, Heartbeat { gossip, extensions }))
    };
    let body = match kind {
        Kind::PING => heartbeat(Beat::Ping)?,
        Kind::PONG => heartbeat(Beat::Pong)?,
        Kind::MEET => heartbeat(Beat::Meet)?,
        Kind::FAIL => Body::Fail(reader.id()?),
        Kind::PUBLISH | Kind::PUBLISH_SHARD => {
            let (channel_bytes, message_bytes) = (reader.u32()?, reader.u32()?);
            Body::Publish(Arc::new(Publication {
                channel: reader.take(channel_bytes as usize)?.to_vec(),
                message: reader.take(message_bytes as usize)?.to_vec(),
                sharded: kind == Kind::PUBLISH_SHARD,
            }))
        }
        Kind::VOTE_REQUEST => Body::VoteRequest,
        Kind::VOTE => Body::Vote,
        Kind::UPDATE => Body::Update {
            config_epoch: reader.u64()?,
            owner: reader.id()?,
            slots: SlotSet::from_bitmap(reader.array()?),
        },
        Kind::PAUSE_REQUEST => Body::PauseRequest,
        Kind(other) => return Ok(Packet { header, body: Body::Other(other) }),
    };
    match reader.0.len() {
        0 => Ok(Packet { header, body }),
        extra => Err(DecodeError::Trailing(extra)),
    }
}

struct Preamble {
    length: usize,
    port: u16,
    kind: Kind,
}

fn read_preamble(reader: &mut Reader) -> Result<Preamble, DecodeError> {
    if reader.array()? != SIGNATURE {
        return Err(DecodeError::Signature);
    }
    let (length, version) = (reader.u32()? as usize, reader.u16()?);
    if version != VERSION {
        return Err(DecodeError::Version(version));
    }
    let (port, kind) = (reader.u16()?, Kind(reader.u16()?));
    let limit = match kind {
        Kind::PUBLISH | Kind::PUBLISH_SHARD | Kind::MODULE => MAX_CONTROL_BYTES + MAX_PUBLICATION_BYTES,
        _ => MAX_CONTROL_BYTES,
    };
    if !(HEADER_BYTES..=limit).contains(&length) {
        return Err(DecodeError::Length { kind: kind.0, length });
    }
    Ok(Preamble { length, port, kind })
}

fn read_header(reader: &mut Reader, port: u16) -> Result<(Header, u16), DecodeError> {
    let (current_epoch, config_epoch, offset) = (reader.u64()?, reader.u64()?, reader.u64()?);
    let sender = reader.id()?;
    let slots = SlotSet::from_bitmap(reader.array()?);
    let primary = match reader.array::<{ NodeId::LEN }>()? {
        bytes if *bytes == [0; NodeId::LEN] => None,
        bytes => Some(NodeId::parse(bytes).ok_or(DecodeError::NodeId)?),
    };
    let (ip, extension_count) = (reader.ip()?, reader.u16()?);
    let (traits, position) = read_reserved(reader)?;
    let (tls_port, bus_port, flags) = (reader.u16()?, reader.u16()?, reader.u16()?);
    let &[state, message_flags, _, _] = reader.array()?;
    let message_flags = MessageFlags::from_bits_truncate(message_flags);
    let header = Header {
        sender,
        address: Address { ip, port, tls_port, bus_port },
        current_epoch,
        config_epoch,
        // Redis sends -1 while it has no offset.
        offset: if offset > i64::MAX as u64 { 0 } else { offset },
        slots,
        primary,
        flags: NodeFlags::from_bits_truncate(flags),
        cluster_ok: state == 0,
        message_flags,
        traits,
        position,
    };
    let has_extensions = message_flags.contains(MessageFlags::EXTENSIONS);
    Ok((header, if has_extensions { extension_count } else { 0 }))
}

fn read_reserved(reader: &mut Reader) -> Result<(Option<Traits>, Option<Position>), DecodeError> {
    reader.take(RESERVED_BEFORE_OURS)?;
    let offset = reader.u64()?;
    let is_keyfleet = reader.array()? == TRAITS_MARK;
    let traits = Traits::from_bits_truncate(reader.u16()?);
    let versioned_term = reader.u64()?;
    reader.take(RESERVED_AFTER_OURS)?;
    let has_position = is_keyfleet && versioned_term >> TERM_BITS == POSITION_VERSION;
    let position = Position { term: Term::new(versioned_term & NO_TERM), offset };
    Ok((is_keyfleet.then_some(traits), has_position.then_some(position)))
}

fn read_gossip(reader: &mut Reader) -> Result<Gossip, DecodeError> {
    let (id, ping_sent_s, pong_received_s) = (reader.id()?, reader.u32()?, reader.u32()?);
    let (ip, port, bus_port) = (reader.ip()?, reader.u16()?, reader.u16()?);
    let (flags, tls_port, _unused) = (reader.u16()?, reader.u16()?, reader.u16()?);
    Ok(Gossip {
        id,
        ping_sent_s,
        pong_received_s,
        address: Address { ip, port, tls_port, bus_port },
        flags: NodeFlags::from_bits_truncate(flags),
    })
}

fn read_extensions(reader: &mut Reader, count: u16) -> Result<Extensions, DecodeError> {
    let mut extensions = Extensions::default();
    for _ in 0..count {
        let (length, kind, _unused) = (reader.u32()? as usize, reader.u16()?, reader.u16()?);
        if length < EXTENSION_HEADER_BYTES || !length.is_multiple_of(8) {
            return Err(DecodeError::ExtensionLength(length));
        }
        let mut data = Reader(reader.take(length - EXTENSION_HEADER_BYTES)?);
        // A name that would break a line of nodes.conf is dropped.
        let name = |valid: fn(&str) -> bool| text(data.0).filter(|name| valid(name)).unwrap_or("");
        match kind {
            EXTENSION_HOSTNAME => extensions.hostname = name(is_valid_hostname).into(),
            EXTENSION_HUMAN_NAME => extensions.human_name = name(is_valid_human_name).into(),
            EXTENSION_FORGOTTEN => extensions.forgotten.push((data.id()?, data.u64()?)),
            EXTENSION_SHARD => extensions.shard = Some(data.id()?),
            // That includes 4, which is a secret to Redis 8 and an address to Valkey.
            _ => {}
        }
    }
    Ok(extensions)
}

/// The text before the first zero byte.
fn text(bytes: &[u8]) -> Option<&str> {
    str::from_utf8(bytes.split(|&byte| byte == 0).next()?).ok()
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, count: usize) -> Result<&'a [u8], DecodeError> {
        self.0.split_off(..count).ok_or(DecodeError::Truncated)
    }

    fn array<const N: usize>(&mut self) -> Result<&'a [u8; N], DecodeError> {
        self.take(N)?.try_into().map_err(|_| DecodeError::Truncated)
    }

    fn u16(&mut self) -> Result<u16, DecodeError> {
        Ok(u16::from_be_bytes(*self.array()?))
    }

    fn u32(&mut self) -> Result<u32, DecodeError> {
        Ok(u32::from_be_bytes(*self.array()?))
    }

    fn u64(&mut self) -> Result<u64, DecodeError> {
        Ok(u64::from_be_bytes(*self.array()?))
    }

    fn id(&mut self) -> Result<NodeId, DecodeError> {
        NodeId::parse(self.take(NodeId::LEN)?).ok_or(DecodeError::NodeId)
    }

    fn ip(&mut self) -> Result<Option<IpAddr>, DecodeError> {
        Ok(text(self.take(IP_BYTES)?).and_then(|ip| ip.parse().ok()))
    }
}

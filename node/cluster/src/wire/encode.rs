//! Packets to bytes.

use std::net::IpAddr;

use keyfleet_position::Term;

use super::*;
use crate::NodeId;

/// Appends `packet` to `out`.
pub fn encode(packet: &Packet, out: &mut Vec<u8>) {
    let start = out.len();
    let (gossip_count, extensions) = match &packet.body {
        Body::Heartbeat(_, heartbeat) => (heartbeat.gossip.len(), list(&heartbeat.extensions)),
        _ => (0, Vec::new()),
    };
    put_header(out, packet, gossip_count as u16, extensions.len() as u16);
    match &packet.body {
        Body::Heartbeat(_, heartbeat) => {
            heartbeat.gossip.iter().for_each(|entry| put_gossip(out, entry));
            extensions.iter().for_each(|(kind, data)| put_extension(out, *kind, data));
        }
        Body::Fail(id) => out.extend(id.as_bytes()),
        Body::Publish(publication) => {
            out.extend((publication.channel.len() as u32).to_be_bytes());
            out.extend((publication.message.len() as u32).to_be_bytes());
            out.extend(&publication.channel);
            out.extend(&publication.message);
        }
        Body::Update { owner, config_epoch, slots } => {
            out.extend(config_epoch.to_be_bytes());
            out.extend(owner.as_bytes());
            out.extend_from_slice(&slots.to_bitmap());
        }
        Body::VoteRequest | Body::Vote | Body::PauseRequest | Body::Other(_) => {}
    }
    let length = (out.len() - start) as u32;
    out[start + 4..start + 8].copy_from_slice(&length.to_be_bytes());
}

fn put_header(out: &mut Vec<u8>, packet: &Packet, gossip_count: u16, extension_count: u16) {
    let header = &packet.header;
    out.extend(SIGNATURE);
    out.extend([0; 4]);
    put_u16s(out, [VERSION, header.address.port, packet.body.kind().0, gossip_count]);
    for number in [header.current_epoch, header.config_epoch, header.offset] {
        out.extend(number.to_be_bytes());
    }
    out.extend(header.sender.as_bytes());
    out.extend_from_slice(&header.slots.to_bitmap());
    put_padded(out, header.primary.as_ref().map_or(&[], NodeId::as_bytes), NodeId::LEN);
    put_ip(out, header.address.ip);
    put_u16s(out, [extension_count]);
    put_reserved(out, header);
    put_u16s(out, [header.address.tls_port, header.address.bus_port, header.flags.bits()]);
    out.extend([u8::from(!header.cluster_ok), header.message_flags.bits(), 0, 0]);
}

fn put_reserved(out: &mut Vec<u8>, header: &Header) {
    let offset = header.position.map_or(0, |position| position.offset);
    let versioned_term = header
        .position
        .map_or(0, |position| POSITION_VERSION << TERM_BITS | position.term.map_or(NO_TERM, Term::number));
    out.extend([0; RESERVED_BEFORE_OURS]);
    out.extend(offset.to_be_bytes());
    out.extend(header.traits.map_or(&[0; 2], |_| TRAITS_MARK));
    put_u16s(out, [header.traits.unwrap_or_default().bits()]);
    out.extend(versioned_term.to_be_bytes());
    out.extend([0; RESERVED_AFTER_OURS]);
}

fn put_gossip(out: &mut Vec<u8>, entry: &Gossip) {
    let address = entry.address;
    out.extend(entry.id.as_bytes());
    out.extend(entry.ping_sent_s.to_be_bytes());
    out.extend(entry.pong_received_s.to_be_bytes());
    put_ip(out, address.ip);
    put_u16s(out, [address.port, address.bus_port, entry.flags.bits(), address.tls_port, 0]);
}

fn list(extensions: &Extensions) -> Vec<(u16, Vec<u8>)> {
    let names = [(EXTENSION_HOSTNAME, &extensions.hostname), (EXTENSION_HUMAN_NAME, &extensions.human_name)];
    let names = names
        .into_iter()
        .filter(|(_, name)| !name.is_empty())
        .map(|(kind, name)| (kind, [name.as_bytes(), &[0]].concat()));
    let forgotten = extensions
        .forgotten
        .iter()
        .map(|(id, seconds)| (EXTENSION_FORGOTTEN, [id.as_bytes(), &seconds.to_be_bytes()].concat()));
    let shard = extensions.shard.map(|shard| (EXTENSION_SHARD, shard.as_bytes().to_vec()));
    names.chain(forgotten).chain(shard).collect()
}

fn put_extension(out: &mut Vec<u8>, kind: u16, data: &[u8]) {
    let padded = data.len().next_multiple_of(8);
    out.extend(((EXTENSION_HEADER_BYTES + padded) as u32).to_be_bytes());
    put_u16s(out, [kind, 0]);
    put_padded(out, data, padded);
}

fn put_ip(out: &mut Vec<u8>, ip: Option<IpAddr>) {
    put_padded(out, ip.map(|ip| ip.to_string()).unwrap_or_default().as_bytes(), IP_BYTES);
}

fn put_padded(out: &mut Vec<u8>, bytes: &[u8], width: usize) {
    let end = out.len() + width;
    out.extend(bytes);
    out.resize(end, 0);
}

fn put_u16s<const N: usize>(out: &mut Vec<u8>, numbers: [u16; N]) {
    numbers.iter().for_each(|number| out.extend(number.to_be_bytes()));
}

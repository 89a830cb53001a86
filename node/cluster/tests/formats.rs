//! Packets and nodes.conf: Redis's layouts, and what becomes of damaged ones.

use std::sync::Arc;

use keyfleet_cluster::wire::{self, *};
use keyfleet_cluster::{Address, Cluster, NodeId, NodesFileError, Settings, SlotSet};
use keyfleet_position::{Position, Term};

fn id(digit: char) -> NodeId {
    NodeId::parse(digit.to_string().repeat(40).as_bytes()).unwrap()
}

fn samples() -> Vec<Packet> {
    let address = Address { ip: "2001:db8::7".parse().ok(), port: 7000, tls_port: 7443, bus_port: 17000 };
    let header = Header {
        sender: id('a'),
        address,
        current_epoch: 9,
        config_epoch: 4,
        offset: 1 << 40,
        slots: SlotSet::range(1..=9).union(&SlotSet::single(16383)),
        primary: Some(id('b')),
        flags: NodeFlags::REPLICA | NodeFlags::MYSELF,
        cluster_ok: true,
        message_flags: MessageFlags::EXTENSIONS,
        traits: Some(Traits::WARM),
        position: Some(Position { term: Some(Term::MAX), offset: 1 << 39 }),
    };
    let heartbeat = Heartbeat {
        gossip: vec![Gossip { id: id('c'), ping_sent_s: 1, pong_received_s: 2, address, flags: NodeFlags::SUSPECTED }],
        extensions: Extensions {
            hostname: "cache-0.svc".into(),
            human_name: "12345678".into(),
            shard: Some(id('d')),
            forgotten: vec![(id('e'), 60)],
        },
    };
    let bodies = [
        Body::Heartbeat(Beat::Meet, heartbeat),
        Body::Fail(id('c')),
        Body::Publish(Arc::new(Publication { channel: b"c".into(), message: b"hello".into(), sharded: true })),
        Body::VoteRequest,
        Body::Vote,
        Body::Update { owner: id('c'), config_epoch: 3, slots: SlotSet::range(0..=16383) },
        Body::PauseRequest,
        Body::Other(77),
    ];
    bodies.into_iter().map(|body| Packet { header: header.clone(), body }).collect()
}

fn bytes_of(packet: &Packet) -> Vec<u8> {
    let mut bytes = Vec::new();
    wire::encode(packet, &mut bytes);
    bytes
}

#[test]
fn every_packet_survives_the_wire_at_the_length_redis_expects() {
    let body_lengths = [104 + 24 + 24 + 56 + 48, 40, 8 + 6, 0, 0, 2096, 0, 0];
    for (packet, body_length) in samples().iter().zip(body_lengths) {
        let bytes = bytes_of(packet);
        assert_eq!(bytes.len(), 2256 + body_length);
        assert_eq!(wire::packet_length(&bytes[..13]), Ok(None));
        assert_eq!(wire::packet_length(&bytes[..14]), Ok(Some(bytes.len())));
        assert_eq!(wire::decode(&bytes).as_ref(), Ok(packet));
    }
}

#[test]
fn a_position_may_lack_a_term_and_one_of_another_version_is_left_out() {
    let mut packet = samples().remove(0);
    packet.header.position = Some(Position::without_term(7));
    let mut bytes = bytes_of(&packet);
    assert_eq!(wire::decode(&bytes).as_ref(), Ok(&packet));
    packet.header.position = None;
    for version in [0, 2] {
        bytes[2232] = version;
        assert_eq!(wire::decode(&bytes).as_ref(), Ok(&packet));
    }
}

#[test]
fn an_unknown_extension_is_skipped_and_a_hostname_cannot_break_a_line() {
    let mut bytes = bytes_of(&samples()[0]);
    let hostname_at = 2256 + 104;
    bytes[hostname_at + 8] = b'\n';
    bytes[hostname_at + 24 + 5] = 4;
    let Body::Heartbeat(_, Heartbeat { extensions, .. }) = wire::decode(&bytes).unwrap().body else { panic!() };
    assert_eq!((&*extensions.hostname, &*extensions.human_name, extensions.shard), ("", "", Some(id('d'))));
}

#[test]
fn an_impossible_length_is_refused_before_the_packet_is_read() {
    for length in [0, 2255, MAX_CONTROL_BYTES + 1] {
        let mut bytes = bytes_of(&samples()[0]);
        bytes[4..8].copy_from_slice(&(length as u32).to_be_bytes());
        assert_eq!(wire::packet_length(&bytes[..14]), Err(DecodeError::Length { kind: 2, length }));
    }
    assert_eq!(wire::packet_length(b"PING\r\n"), Err(DecodeError::Signature));
}

/// A node that knows the samples' sender, so that it acts on them.
fn member() -> Cluster {
    let text = format!(
        "{} 10.0.0.1:1@2 myself,master - 0 0 1 connected 0-5\n{} 10.0.0.2:1@2 master - 0 0 2 connected 6-99\n\
         {} 10.0.0.3:1@2 master - 0 0 3 connected 100\n",
        id('b'),
        id('a'),
        id('c'),
    );
    Cluster::restore(0, Settings::default(), &text, 1).unwrap()
}

/// `KEYFLEET_FUZZ_ROUNDS` makes it run longer.
#[test]
fn a_damaged_packet_is_refused_or_leaves_a_node_that_can_restart() {
    let rounds = std::env::var("KEYFLEET_FUZZ_ROUNDS").map_or(5000, |rounds| rounds.parse().unwrap());
    let (samples, mut rng) = (samples().iter().map(bytes_of).collect::<Vec<_>>(), fastrand::Rng::with_seed(1));
    let (mut cluster, mut accepted) = (member(), 0_u64);
    for now in 0..rounds {
        let mut bytes = samples[rng.usize(..samples.len())].clone();
        for _ in 0..rng.usize(1..4) {
            let at = [rng.usize(..90), rng.usize(2128..bytes.len())][rng.usize(..2)];
            let (length, byte) = (rng.usize(1..=8).min(bytes.len() - at), [0, 0xff, b'b', rng.u8(..)][rng.usize(..4)]);
            bytes[at..at + length].fill(byte);
        }
        if rng.u8(..8) == 0 {
            let length = rng.usize(8..bytes.len() + 64);
            bytes.resize(length, 0);
            bytes[4..8].copy_from_slice(&(length as u32).to_be_bytes());
        }
        let Ok(packet) = wire::decode(&bytes) else { continue };
        accepted += 1;
        let link = cluster.handle_accepted(now, [10, 0, 0, 2].into(), [10, 0, 0, 1].into());
        cluster.handle_packet(now, link, &packet);
        cluster.handle_timeout(now);
        while cluster.poll_action().is_some() {}
        if let Some(save) = cluster.poll_save() {
            cluster.handle_saved(save.revision);
            Cluster::restore(now, Settings::default(), &save.contents, 1).expect("a file that loads");
        }
        if accepted % 20 == 0 {
            cluster = member();
        }
    }
    assert!(accepted > rounds / 20 && accepted < rounds);
}

#[test]
fn files_of_old_and_new_servers_load() {
    let (a, b, c, d) = (id('a'), id('b'), id('c'), id('d'));
    let text = format!(
        "{b} 10.0.0.2:7001 slave,fail? {a} 0 1700000000000 5 connected\n\
         {a} ::1:7000@17000,a.example,tls-port=7443,nodename=first,client-ipv4=1.2.3.4,shard-id={d} myself,master - 0 0 5 \
         connected 0-10 12 [12->-{c}] [13-<-{c}]\n\
         {c} :0@0,, master,fail,noaddr - 1 2 6 disconnected 13-16383\n\
         {d} 10.0.0.4:7003@17003 handshake - 0 0 0 disconnected\n\
         vars currentEpoch 2 lastVoteEpoch 4\n"
    );
    let cluster = Cluster::restore(0, Settings::default(), &text, 1).unwrap();
    let expected = format!(
        "{a} ::1:6379@16379,,tls-port=0,shard-id={d} myself,master - 0 0 5 connected 0-10 12 [12->-{c}] [13-<-{c}]\n\
         {b} 10.0.0.2:7001@17001,,tls-port=0,shard-id={d} slave {a} 0 0 5 disconnected\n\
         {c} :0@0,,tls-port=0,shard-id={c} master,fail,noaddr - 0 0 6 disconnected 13-16383\n\
         vars currentEpoch 6 lastVoteEpoch 4\n"
    );
    assert_eq!(cluster.nodes_file(), expected);
    assert_eq!(Cluster::restore(0, Settings::default(), &expected, 1).unwrap().nodes_file(), expected);
}

#[test]
fn a_damaged_file_is_refused_with_its_line() {
    let good = format!("{} 10.0.0.1:1@2 myself,master - 0 0 1 connected", id('a'));
    for (text, complaint) in [
        (format!("{good} 16384"), "line 1: \"16384\" is not a valid slot"),
        (format!("{good}\n{} 10.0.0.2:1@2 mas", id('b')), "line 2: a node needs 8 fields, not 3"),
        (format!("{good}\nvars currentEpoch x"), "line 2: \"x\" is not a valid epoch"),
        ("vars currentEpoch 1".into(), &NodesFileError::NoMyself.to_string()),
    ] {
        assert_eq!(Cluster::restore(0, Settings::default(), &text, 1).unwrap_err().to_string(), complaint);
    }
}

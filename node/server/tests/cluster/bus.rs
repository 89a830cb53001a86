//! Who gets onto the bus.

use std::io::{Read, Write};
use std::net::{Ipv6Addr, TcpListener, TcpStream};

use keyfleet_testkit::{PATIENCE, wait_until};

use crate::fleet::{Fleet, NODE, member, view};

#[test]
fn a_malformed_packet_closes_its_own_link_and_no_other() {
    let fleet = Fleet::start(3, 0, &["--cluster-node-timeout", "600000"]);
    let links = || {
        let text = fleet[0].run("CLUSTER LINKS").text();
        text.split("create-time, ").skip(1).map(|rest| rest[..13].to_owned()).collect::<Vec<_>>()
    };
    wait_until("all links are up", || links().len() == 4);
    let before = links();
    let preamble = |length: u32| [&b"RCmb"[..], &length.to_be_bytes(), &[0, 1, 0, 0, 0, 0]].concat();
    let nameless = [preamble(2256), vec![0; 2242]].concat();
    for bytes in [b"GET / HTTP/1.1\r\n\r\n".to_vec(), preamble(8), preamble(u32::MAX), nameless] {
        let mut stream = TcpStream::connect(("127.0.0.1", fleet[0].port + 10_000)).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(&bytes).unwrap();
        assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    }
    assert_eq!(links(), before);
    assert_eq!(fleet[0].run("SET b 1"), "OK");
}

#[test]
fn only_nodes_that_share_a_secret_can_join_and_it_can_be_replaced() {
    let mut fleet = Fleet::start(3, 0, &["--cluster-secret", "old"]);
    for options in [&[][..], &["--cluster-secret", "other"]] {
        let stranger = member(NODE, &[options, &["--cluster-node-timeout", "500"]].concat());
        assert_eq!(stranger.run(&format!("CLUSTER MEET 127.0.0.1 {}", fleet[0].port)), "OK");
        wait_until("the stranger gives up", || view(&stranger).len() == 1);
        assert_eq!(view(&fleet[0]).len(), 3);
    }
    assert!(fleet[0].log().contains("the peer has no cluster secret"));

    fleet.0.iter().for_each(|server| assert_eq!(server.run("CONFIG SET cluster-secret 'old new'"), "OK"));
    fleet.add(member(NODE, &["--cluster-secret", "new"]));
}

#[test]
fn a_cluster_forms_over_ipv6() {
    if TcpListener::bind((Ipv6Addr::LOCALHOST, 0)).is_err() {
        return keyfleet_testkit::skip("ipv6", "there is no IPv6 loopback");
    }
    let fleet = Fleet((0..2).map(|_| member(NODE, &["--bind", "127.0.0.1", "::1"])).collect());
    assert_eq!(fleet[0].run("CLUSTER ADDSLOTSRANGE 0 16383"), "OK");
    assert_eq!(fleet[1].run(&format!("CLUSTER MEET ::1 {}", fleet[0].port)), "OK");
    fleet.agree();
    assert_eq!(fleet[1].run("GET b").text(), format!("-MOVED 3300 ::1:{}", fleet[0].port));
    fleet.attach(1, 0);
}

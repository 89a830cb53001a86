use std::io::{ErrorKind, Read, Write};
use std::net::SocketAddr;

use keyfleet_platform::{Platform, Socket, Token};
use keyfleet_simulation::world::{self, Host, Process};

use crate::{SECOND, in_world};

const PORT: u16 = 7;

/// Sends back what it gets, and relies on edge-triggered events in both directions.
fn echo(platform: Platform) -> std::io::Result<()> {
    let poller = platform.network.poller()?;
    let listener = platform.network.listen(([0, 0, 0, 0], PORT).into(), 1)?;
    poller.register(listener.descriptor(), Token(0))?;
    let mut clients: Vec<(Box<dyn Socket>, Vec<u8>)> = Vec::new();
    let mut events = Vec::new();
    loop {
        poller.wait(&mut events, None)?;
        while let Ok(socket) = listener.accept() {
            poller.register(socket.descriptor(), Token(clients.len() + 1))?;
            clients.push((socket, Vec::new()));
        }
        for event in events.iter().filter(|event| event.token != Token(0)) {
            let (socket, unsent) = &mut clients[event.token.0 - 1];
            _ = socket.read_to_end(unsent);
            let count = socket.write(unsent).unwrap_or(0);
            unsent.drain(..count);
        }
    }
}

fn start_echo(host: Host) -> Process {
    let process = host.start(|platform| echo(platform).map_err(|error| error.to_string()));
    world::sleep(SECOND);
    process
}

fn connect(platform: &Platform, host: Host) -> Result<Box<dyn Socket>, ErrorKind> {
    let socket = platform.network.connect(SocketAddr::new(host.ip(), PORT), None, SECOND).map_err(|it| it.kind())?;
    socket.set_timeouts(5 * SECOND, 5 * SECOND).unwrap();
    Ok(socket)
}

fn read_byte(socket: &mut Box<dyn Socket>) -> Result<u8, ErrorKind> {
    let mut byte = [0];
    socket.read_exact(&mut byte).map(|()| byte[0]).map_err(|error| error.kind())
}

fn echo_a_megabyte(platform: Platform) {
    let host = Host::new("server");
    start_echo(host);
    let mut socket = connect(&platform, host).unwrap();
    let sent: Vec<u8> = (0..1_u32 << 20).map(|index| (index % 251) as u8).collect();
    socket.write_all(&sent).unwrap();
    let mut received = vec![0; sent.len()];
    socket.read_exact(&mut received).unwrap();
    assert!(received == sent);
}

#[test]
fn more_than_a_window_arrives_whole_and_in_order() {
    for seed in 0..10 {
        in_world(seed, echo_a_megabyte);
    }
}

#[test]
fn a_seed_gives_the_same_trace_and_another_seed_another() {
    let [first, again, other] = [1, 1, 2].map(|seed| world::run(seed, echo_a_megabyte).trace_hash);
    assert_eq!(first, again);
    assert_ne!(first, other);
}

#[test]
fn a_cut_in_one_direction_holds_its_bytes_until_it_is_mended_and_stops_new_connections() {
    in_world(0, |platform| {
        let server = Host::new("server");
        start_echo(server);
        let mut socket = connect(&platform, server).unwrap();
        let client = Host::at(socket.local_address().unwrap().ip()).unwrap();
        server.cut_path_to(client);
        socket.write_all(b"a").unwrap();
        assert_eq!(read_byte(&mut socket), Err(ErrorKind::WouldBlock));
        assert_eq!(connect(&platform, server).err(), Some(ErrorKind::TimedOut));
        server.mend_path_to(client);
        client.cut_path_to(server);
        assert_eq!(read_byte(&mut socket), Ok(b'a'));
    });
}

#[test]
fn a_killed_process_closes_its_connections_and_its_port_refuses_new_ones() {
    in_world(0, |platform| {
        let host = Host::new("server");
        let server = start_echo(host);
        let mut socket = connect(&platform, host).unwrap();
        world::sleep(SECOND);
        server.kill();
        assert_eq!(read_byte(&mut socket), Err(ErrorKind::UnexpectedEof));
        assert_eq!(connect(&platform, host).err(), Some(ErrorKind::ConnectionRefused));
    });
}

#[test]
fn a_host_without_power_is_silent_and_resets_old_connections_when_it_is_back() {
    in_world(0, |platform| {
        let host = Host::new("server");
        start_echo(host);
        let mut socket = connect(&platform, host).unwrap();
        host.cut_power();
        socket.write_all(b"a").unwrap();
        assert_eq!(read_byte(&mut socket), Err(ErrorKind::WouldBlock));
        assert_eq!(connect(&platform, host).err(), Some(ErrorKind::TimedOut));
        host.restore_power();
        assert_eq!(read_byte(&mut socket), Err(ErrorKind::ConnectionReset));
    });
}

#[test]
fn a_frozen_process_is_connected_to_and_answers_when_it_thaws() {
    in_world(0, |platform| {
        let host = Host::new("server");
        let server = start_echo(host);
        server.freeze();
        let mut socket = connect(&platform, host).unwrap();
        socket.write_all(b"a").unwrap();
        assert_eq!(read_byte(&mut socket), Err(ErrorKind::WouldBlock));
        server.thaw();
        assert_eq!(read_byte(&mut socket), Ok(b'a'));
    });
}

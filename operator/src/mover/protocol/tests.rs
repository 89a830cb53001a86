use std::net::Ipv4Addr;
use std::sync::mpsc::{self, Receiver};

use keyfleet_mover::Stage;

use super::*;

const PASSWORD: &[u8] = b"secret";
/// The two lines that a mover of version 1 takes under that password.
const VERSION_1_REPORT: &str = "report d075fcdf3effccebc022c4a76ed9d5fa360cb77a6b260a85928cfdda8244171b\n";
const VERSION_1_CUT_OVER: &str = "cut-over 1207591ffae3301a2f2e4710838ecf3933eff13ab9d082b868dc4da21ca3b219\n";

async fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

/// A mover's address, and the verbs that it has obeyed.
async fn start_mover() -> (SocketAddr, Receiver<Verb>) {
    let (listener, address) = listen().await;
    let (sender, obeyed) = mpsc::channel();
    tokio::spawn(serve(listener, PASSWORD.to_vec(), move |verb| {
        sender.send(verb).unwrap();
        Report { keys: 7, ..Report::default() }
    }));
    (address, obeyed)
}

async fn greet(address: SocketAddr) -> (Connection, String) {
    let mut connection = Connection::open(address).await.unwrap();
    connection.send(GREETING).await.unwrap();
    let challenge = connection.read_line().await.unwrap().trim_end().to_owned();
    (connection, challenge)
}

async fn is_answered(mut connection: Connection, line: &str) -> bool {
    connection.send(line).await.is_ok() && connection.read_line().await.is_ok_and(|reply| !reply.is_empty())
}

#[tokio::test]
async fn a_mover_obeys_the_operator_and_nobody_with_another_password() {
    let (address, obeyed) = start_mover().await;
    for verb in [Verb::Report, Verb::CutOver] {
        assert_eq!(ask(address, b"other", verb).await, None);
        assert_eq!(ask(address, PASSWORD, verb).await.unwrap().keys, 7);
        assert_eq!(obeyed.try_iter().collect::<Vec<_>>(), [verb]);
    }
}

#[tokio::test]
async fn a_request_that_was_obeyed_is_refused_when_it_is_sent_again_or_to_a_later_mover() {
    let (address, obeyed) = start_mover().await;
    let (connection, challenge) = greet(address).await;
    let recorded = request(Verb::CutOver, PASSWORD, &challenge);
    assert!(is_answered(connection, &recorded).await);

    let (later_address, later_obeyed) = start_mover().await;
    for address in [address, later_address] {
        assert!(!is_answered(greet(address).await.0, &recorded).await);
    }
    assert_eq!(obeyed.try_iter().count(), 1);
    assert_eq!(later_obeyed.try_iter().count(), 0);
}

#[tokio::test]
async fn the_proof_for_a_report_does_not_cut_over() {
    let (address, obeyed) = start_mover().await;
    let (connection, challenge) = greet(address).await;
    let line = request(Verb::Report, PASSWORD, &challenge).replace("report", "cut-over");
    assert!(!is_answered(connection, &line).await);
    assert_eq!(obeyed.try_iter().count(), 0);
}

#[tokio::test]
async fn a_mover_refuses_version_1_and_lines_that_are_no_request_and_goes_on_serving() {
    let (address, obeyed) = start_mover().await;
    for line in [VERSION_1_REPORT, VERSION_1_CUT_OVER, "\n", &"x".repeat(MAX_INPUT_BYTES as usize + 1)] {
        assert!(!is_answered(Connection::open(address).await.unwrap(), line).await);
        assert!(!is_answered(greet(address).await.0, line).await);
    }
    assert_eq!(obeyed.try_iter().count(), 0);
    assert!(ask(address, PASSWORD, Verb::Report).await.is_some());
}

#[tokio::test]
async fn a_mover_of_version_1_still_reports_and_cuts_over() {
    let (listener, address) = listen().await;
    tokio::spawn(async move {
        loop {
            let mut connection = Connection::new(listener.accept().await.unwrap().0);
            let stage = match connection.read_line().await.unwrap().as_str() {
                VERSION_1_REPORT => "Following",
                VERSION_1_CUT_OVER => "Done",
                _ => continue,
            };
            let report = format!(r#"{{"stage":"{stage}","message":"","keys":1,"bytes":0,"lag_bytes":0}}"#);
            connection.send(&report).await.unwrap();
        }
    });
    assert_eq!(ask(address, PASSWORD, Verb::Report).await.unwrap().stage, Stage::Following);
    assert_eq!(ask(address, PASSWORD, Verb::CutOver).await.unwrap().stage, Stage::Done);
}

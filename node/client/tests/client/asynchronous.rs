use std::pin::pin;
use std::task::{Context, Waker};

use keyfleet_client::{AsyncConnection, Command, Error, Limits};
use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

fn run(test: impl Future<Output = ()>) {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(test);
}

/// Lets the call do what it can at once, and drops it as a deadline would.
fn give_up(call: impl Future) {
    assert!(pin!(call).poll(&mut Context::from_waker(Waker::noop())).is_pending());
}

#[test]
fn a_call_that_was_given_up_does_not_disturb_the_next() {
    const REQUESTS: &[u8] = b"*1\r\n$5\r\nFIRST\r\n*1\r\n$6\r\nSECOND\r\n";
    // With the small pipe, the first call is dropped in the middle of its request.
    for pipe_bytes in [8, 100] {
        run(async {
            let (client, mut server) = duplex(pipe_bytes);
            let mut connection = AsyncConnection::new(client, Limits::DEFAULT);
            server.write_all(b"+la").await.unwrap();
            give_up(connection.call(&Command::new("FIRST")));

            let server = tokio::spawn(async move {
                let mut requests = [0; REQUESTS.len()];
                server.write_all(b"te\r\n").await.unwrap();
                server.read_exact(&mut requests).await.unwrap();
                server.write_all(b"+second\r\n").await.unwrap();
                requests
            });
            assert_eq!(connection.call(&Command::new("SECOND")).await.unwrap().text(), "second");
            assert_eq!(server.await.unwrap(), REQUESTS);
        });
    }
}

#[test]
fn a_server_that_ends_within_a_pipeline_has_closed_the_connection() {
    run(async {
        let (client, mut server) = duplex(100);
        server.write_all(b"+one\r\n").await.unwrap();
        server.shutdown().await.unwrap();
        let commands = [Command::new("A"), Command::new("B")];
        assert!(matches!(AsyncConnection::new(client, Limits::DEFAULT).call_all(&commands).await, Err(Error::Closed)));
    });
}

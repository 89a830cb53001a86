//! The thread that carries an export to its target, so that the executor never encodes or waits.

use std::io;
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::{Arc, OnceLock, mpsc};
use std::time::Duration;

use keyfleet_store::snapshot::Record;

use super::rebuild::Script;
use crate::outbound::Outbound;
use crate::process::{self, Waker};
use crate::tls::Dialer;

pub enum Parcel {
    Records(Vec<Record>),
    Effects(Vec<u8>),
    /// One request, whose answer is awaited.
    Question(Vec<u8>),
}

pub enum Trouble {
    /// The target answered with an error.
    Refused(String),
    Broken(io::Error),
}

/// Dropping it ends the connection and the thread.
pub struct Courier {
    socket: Arc<OnceLock<TcpStream>>,
    parcels: mpsc::Sender<Parcel>,
    receipts: mpsc::Receiver<Result<(), Trouble>>,
    /// Parcels that have been handed over and not yet delivered. Senders keep it small.
    pub undelivered: usize,
}

impl Courier {
    pub fn start(target: SocketAddr, dialer: Dialer, timeout: Duration, waker: Waker) -> io::Result<Self> {
        let ((parcels, queue), (reports, receipts)) = (mpsc::channel(), mpsc::channel());
        let socket = Arc::new(OnceLock::new());
        let shared_socket = socket.clone();
        process::spawn("slot-export", move || {
            let report = |receipt| reports.send(receipt).map(|()| waker.wake()).is_ok();
            let mut connection = match Outbound::connect(&target.ip().to_string(), target.port(), &dialer, timeout) {
                Ok(connection) => connection,
                Err(error) => {
                    report(Err(Trouble::Broken(error)));
                    return;
                }
            };
            _ = connection.socket().map(|socket| shared_socket.set(socket));
            for parcel in queue {
                let receipt = deliver(&mut connection, parcel);
                if receipt.is_err() | !report(receipt) {
                    return;
                }
            }
        })?;
        Ok(Self { socket, parcels, receipts, undelivered: 0 })
    }

    pub fn send(&mut self, parcel: Parcel) {
        self.undelivered += 1;
        // If the thread has ended, its last receipt says why.
        _ = self.parcels.send(parcel);
    }

    /// Takes in the receipts. Returns whether there were any.
    pub fn poll(&mut self) -> Result<bool, Trouble> {
        let before = self.undelivered;
        for receipt in self.receipts.try_iter() {
            receipt?;
            self.undelivered -= 1;
        }
        Ok(self.undelivered < before)
    }
}

impl Drop for Courier {
    fn drop(&mut self) {
        _ = self.socket.get().map(|socket| socket.shutdown(Shutdown::Both));
    }
}

fn deliver(connection: &mut Outbound, parcel: Parcel) -> Result<(), Trouble> {
    let sent = match &parcel {
        Parcel::Records(records) => {
            let mut script = Script::new(|bytes: &[u8]| connection.send(bytes));
            records.iter().try_for_each(|record| script.rebuild(&record.entry)).and_then(|()| script.flush())
        }
        Parcel::Effects(bytes) | Parcel::Question(bytes) => connection.send(bytes),
    };
    match (sent, parcel) {
        (Ok(()), Parcel::Question(_)) => {
            connection.answer().map_err(Trouble::Broken)?.map(drop).map_err(Trouble::Refused)
        }
        (Ok(()), _) => Ok(()),
        // A target that hangs up says why first.
        (Err(error), _) => match connection.answer() {
            Ok(Err(refusal)) => Err(Trouble::Refused(refusal)),
            _ => Err(Trouble::Broken(error)),
        },
    }
}

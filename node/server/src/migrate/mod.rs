//! MIGRATE. Redis stops everything until the target has answered. Here only writes wait, which is
//! enough for a key to be in one place at a time; reads, pings and the cluster bus go on.

mod carrier;

use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use keyfleet_engine::prelude::*;
use keyfleet_engine::{HandlerOf, PauseReason};
use keyfleet_platform::Background;

use self::carrier::{Receipt, Shipment};
use crate::dialer::Dialer;

const DEFAULT_TIMEOUT_MS: u64 = 1000;

/// The row of MIGRATE, whose handler calls [`Migrations::start`].
pub fn command<H>(handlers: &mut HostHandlers<H>, handler: HandlerOf<H>) -> Spec {
    let flags = RW | ACCESS | DELETE;
    let spec = handlers
        .spec("migrate", -6, WRITE, handler)
        .key(3, flags)
        .keys(KeySpec { find: KeySpec::range(0, -1, 1, flags).find, ..KeySpec::after("KEYS", -2, flags | INCOMPLETE) })
        .key_finder(|args| {
            Some(
                Options::parse(args)
                    .map_or(3..4, |options| options.keys)
                    .map(|at| (at, RW | ACCESS | DELETE))
                    .collect(),
            )
        })
        .acl(Categories::DANGEROUS)
        .tips(&["nondeterministic_output"])
        .doc(
            "host port key|\"\" db timeout [COPY] [REPLACE] [AUTH password|AUTH2 user password] [KEYS key [key ...]]",
            "Moves keys to another server.",
        );
    Spec { group: Group::GENERIC, ..spec }
}

struct Options<'a> {
    copies: bool,
    replaces: bool,
    credentials: Args<'a>,
    keys: Range<usize>,
}

impl<'a> Options<'a> {
    fn parse(args: Args<'a>) -> Outcome<Self> {
        let (mut options, mut rest) =
            (Self { copies: false, replaces: false, credentials: &[], keys: 3..4 }, &args[6..]);
        while let Some(word) = rest.split_off_first() {
            match &*keyword(word) {
                b"COPY" => options.copies = true,
                b"REPLACE" => options.replaces = true,
                b"AUTH" => options.credentials = rest.split_off(..1).ok_or(Error::SYNTAX)?,
                b"AUTH2" => options.credentials = rest.split_off(..2).ok_or(Error::SYNTAX)?,
                b"KEYS" if args[3].is_empty() => {
                    options.keys = args.len() - std::mem::take(&mut rest).len()..args.len()
                }
                b"KEYS" => {
                    return Err(Error::new(
                        "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string",
                    ));
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(options)
    }
}

struct Pending {
    client: ClientId,
    db: usize,
    copies: bool,
}

pub struct Migrations {
    background: Background,
    dialer: Dialer,
    /// The connections that the carrier keeps open.
    pub cached_count: Arc<AtomicUsize>,
    /// Started at the first use.
    carrier: Option<(mpsc::Sender<Shipment>, mpsc::Receiver<Receipt>)>,
    /// There is at most one, since MIGRATE is itself a write and so waits for the one before.
    pending: Option<Pending>,
}

impl Migrations {
    pub fn new(background: Background, dialer: Dialer) -> Self {
        Self { background, dialer, cached_count: Arc::default(), carrier: None, pending: None }
    }

    pub fn start(&mut self, engine: &mut Engine, Call { client, args, reply }: Call) -> Outcome {
        let options = Options::parse(args)?;
        let Some(shipment) = pack(engine, client, args, &options, &self.dialer)? else {
            reply.status("NOKEY");
            return Ok(());
        };
        let threads = self.background.threads.clone();
        let (shipments, receipts) = self.carrier()?;
        _ = shipments.send(shipment);
        let pending = Pending { client, db: engine.clients()[client].db, copies: options.copies };
        if engine.can_suspend(client) {
            engine.suspend(client);
            engine.hold_writes(PauseReason::Migrate, true);
            self.pending = Some(pending);
            return Ok(());
        }
        // A transaction cannot be interrupted, so there the executor does wait.
        let receipt = threads.receive(receipts).ok_or(Error::new("IOERR the thread that sends keys has ended"))?;
        settle(engine, &pending, receipt).map(|()| reply.ok())
    }

    /// Call it in every turn of the loop.
    pub fn turn(&mut self, engine: &mut Engine) {
        // A primary that is handing over has promised that its data is final.
        let (Some(_), Some((_, receipts)), false) =
            (&self.pending, &self.carrier, engine.is_paused_for(PauseReason::Failover))
        else {
            return;
        };
        let Ok(receipt) = receipts.try_recv() else { return };
        let Some(pending) = self.pending.take() else { return };
        let outcome = match engine.conditions().is_replica() && engine.config().replica_read_only && !pending.copies {
            true => Err(Error::new(
                "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
            )),
            false => settle(engine, &pending, receipt),
        };
        engine.finish_changes();
        let offsets = engine.log().offsets();
        if let Some(client) = engine.clients_mut().get_mut(pending.client) {
            client.write_offsets = offsets;
        }
        engine.answer(pending.client, |reply| match &outcome {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(error.text()),
        });
        engine.end_pause(PauseReason::Migrate);
    }

    fn carrier(&mut self) -> Outcome<&(mpsc::Sender<Shipment>, mpsc::Receiver<Receipt>)> {
        if let Some(carrier) = self.carrier.take() {
            return Ok(self.carrier.insert(carrier));
        }
        let (shipments, queue) = mpsc::channel();
        let (reports, receipts) = mpsc::channel();
        let cached_count = self.cached_count.clone();
        let thread = self.background.spawn("migrate", move |background| {
            carrier::run(&background.threads, &queue, &cached_count, |receipt| {
                _ = reports.send(receipt);
                background.wake();
            });
        });
        thread.map_err(|error| error!("IOERR can't start a thread to send keys: {error}"))?;
        Ok(self.carrier.insert((shipments, receipts)))
    }
}

/// `None` when none of the keys exists.
fn pack(
    engine: &mut Engine,
    client: ClientId,
    args: Args,
    options: &Options,
    dialer: &Dialer,
) -> Outcome<Option<Shipment>> {
    let (timeout_ms, db_index) = (args::integer(args[5])?, args::integer(args[4])?);
    let (is_cluster, dialer) = (engine.config().cluster_enabled, dialer.with_tls(engine.config().tls_cluster));
    let mut db = engine.db(client);
    let now_ms = db.now_ms();
    let copy = |entry: &Entry| (entry.clone(), entry.expires_at_ms().map_or(0, |at_ms| (at_ms - now_ms).max(1)));
    let entries: Vec<_> = args[options.keys.clone()].iter().filter_map(|key| db.read(key).map(copy)).collect();
    let login =
        (!options.credentials.is_empty()).then(|| args::to_owned(&[&[&b"AUTH"[..]], options.credentials].concat()));
    let select = (!is_cluster || db_index != 0).then(|| args::to_owned(&[b"SELECT", args[4]]));
    Ok((!entries.is_empty()).then(|| Shipment {
        // A port that is none fails to connect, as in Redis.
        target: (String::from_utf8_lossy(args[1]).into_owned(), args::shown(args[2]).parse().unwrap_or(0)),
        dialer,
        timeout: Duration::from_millis(timeout_ms.try_into().ok().filter(|ms| *ms > 0).unwrap_or(DEFAULT_TIMEOUT_MS)),
        preamble: login.into_iter().chain(select).collect(),
        restore: if is_cluster { "RESTORE-ASKING" } else { "RESTORE" },
        replaces: options.replaces,
        entries,
    }))
}

/// Deletes the keys that the target has taken.
fn settle(engine: &mut Engine, pending: &Pending, receipt: Receipt) -> Outcome {
    let mut db = engine.own_db(pending.db);
    let moved: Vec<_> =
        receipt.delivered.iter().filter(|key| !pending.copies && db.delete(key)).map(Vec::as_slice).collect();
    if !moved.is_empty() {
        db.propagate(&[&[&b"DEL"[..]], &moved[..]].concat());
    }
    receipt.error.map_or(Ok(()), Err)
}

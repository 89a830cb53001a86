//! The commands of client-side caching.

use crate::prelude::*;
use crate::tracking::{Mode, Tracker};

#[derive(Default)]
struct Request<'a> {
    redirect: Option<ClientId>,
    prefixes: Vec<&'a [u8]>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
}

fn parse<'a>(engine: &Engine, mut rest: Args<'a>) -> Outcome<Request<'a>> {
    let mut request = Request::default();
    while let Some(word) = rest.split_off_first() {
        let mut value = || rest.split_off_first().copied().ok_or(Error::SYNTAX);
        match &*keyword(word) {
            b"REDIRECT" if request.redirect.is_some() => {
                return Err(Error::new("ERR A client can only redirect to a single other client"));
            }
            b"REDIRECT" => {
                let target = engine.clients.find(args::integer(value()?)? as u64);
                request.redirect =
                    Some(target.ok_or(Error::new("ERR The client ID you want redirect to does not exist"))?);
            }
            b"PREFIX" => request.prefixes.push(value()?),
            b"BCAST" => request.broadcast = true,
            b"OPTIN" => request.opt_in = true,
            b"OPTOUT" => request.opt_out = true,
            b"NOLOOP" => request.no_loop = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(request)
}

fn choose_mode(request: &Request, old: Option<Mode>) -> Outcome<Mode> {
    let refusal = if !request.broadcast && !request.prefixes.is_empty() {
        "ERR PREFIX option requires BCAST mode to be enabled"
    } else if old.is_some_and(|old| (old == Mode::Broadcast) != request.broadcast) {
        "ERR You can't switch BCAST mode on/off before disabling tracking for this client, and then re-enabling it with a different mode."
    } else if request.broadcast && (request.opt_in || request.opt_out) {
        "ERR OPTIN and OPTOUT are not compatible with BCAST"
    } else if request.opt_in && request.opt_out {
        "ERR You can't use both OPTIN and OPTOUT"
    } else if request.opt_in && old == Some(Mode::OptOut) || request.opt_out && old == Some(Mode::OptIn) {
        "ERR You can't switch OPTIN/OPTOUT mode before disabling tracking for this client, and then re-enabling it with a different mode."
    } else {
        let modes =
            [(request.broadcast, Mode::Broadcast), (request.opt_in, Mode::OptIn), (request.opt_out, Mode::OptOut)];
        return Ok(modes.into_iter().find_map(|(is_asked, mode)| is_asked.then_some(mode)).unwrap_or_default());
    };
    Err(Error::new(refusal))
}

fn check_overlaps(new: &[&[u8]], old: &Tracker) -> Outcome {
    for (index, prefix) in new.iter().enumerate() {
        let existing = old.prefixes.iter().map(|other| ("an existing", &other[..]));
        let mut others = existing.chain(new[index + 1..].iter().map(|&other| ("another provided", other)));
        if let Some((kind, other)) = others.find(|(_, other)| prefix.starts_with(other) || other.starts_with(prefix)) {
            let (prefix, other) = (args::shown(prefix), args::shown(other));
            return Err(error!(
                "ERR Prefix '{prefix}' overlaps with {kind} prefix '{other}'. Prefixes for a single client must not overlap."
            ));
        }
    }
    Ok(())
}

pub(super) fn tracking(engine: &mut Engine, Call { client, args, reply }: Call) -> Outcome {
    let request = parse(engine, &args[3..])?;
    let client = &mut engine.clients[client];
    if super::on_or_off(args[2])? {
        let mode = choose_mode(&request, client.tracker.as_ref().map(|tracker| tracker.mode))?;
        check_overlaps(&request.prefixes, client.tracker.as_deref().unwrap_or(&Tracker::default()))?;
        let mut prefixes = client.tracker.take().unwrap_or_default().prefixes;
        prefixes.extend(request.prefixes.iter().map(|prefix| prefix.to_vec()));
        prefixes.extend((mode == Mode::Broadcast && request.prefixes.is_empty()).then(Vec::new));
        engine.tracking.start(
            client,
            Tracker { mode, prefixes, redirect: request.redirect, no_loop: request.no_loop, ..Tracker::default() },
        );
    } else {
        engine.tracking.stop(client);
    }
    engine.refresh_interest();
    reply.ok();
    Ok(())
}

pub(super) fn caching(engine: &mut Engine, Call { client, args, reply }: Call) -> Outcome {
    let tracker = engine.clients[client].tracker.as_mut().ok_or(Error::new(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
    ))?;
    match (&*keyword(args[2]), tracker.mode) {
        (b"YES", Mode::OptIn) | (b"NO", Mode::OptOut) => tracker.is_exception = true,
        (b"YES", _) => {
            return Err(Error::new("ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode."));
        }
        (b"NO", _) => {
            return Err(Error::new("ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode."));
        }
        _ => return Err(Error::SYNTAX),
    }
    reply.ok();
    Ok(())
}

/// -1 without tracking, and 0 without redirection.
pub(super) fn redirect_number(client: &Client) -> i64 {
    client.tracker.as_ref().map_or(-1, |tracker| tracker.redirect.map_or(0, |id| id.number() as i64))
}

pub(super) fn getredir(engine: &mut Engine, Call { client, reply, .. }: Call) -> Outcome {
    reply.integer(redirect_number(&engine.clients[client]));
    Ok(())
}

pub(super) fn trackinginfo(engine: &mut Engine, Call { client, reply, .. }: Call) -> Outcome {
    let (client, off) = (&engine.clients[client], Tracker::default());
    let tracker = client.tracker.as_deref().unwrap_or(&off);
    let mut flags = vec![if client.tracker.is_some() { "on" } else { "off" }];
    flags.extend_from_slice(match (tracker.mode, tracker.is_exception) {
        (Mode::Reads, _) => &[],
        (Mode::Broadcast, _) => &["bcast"],
        (Mode::OptIn, false) => &["optin"],
        (Mode::OptIn, true) => &["optin", "caching-yes"],
        (Mode::OptOut, false) => &["optout"],
        (Mode::OptOut, true) => &["optout", "caching-no"],
    });
    flags.extend(tracker.no_loop.then_some("noloop"));
    flags.extend(tracker.has_broken_redirect.then_some("broken_redirect"));
    reply.map(3);
    reply.field("flags").set(flags.len());
    flags.into_iter().for_each(|flag| reply.bulk(flag));
    reply.field("redirect").integer(redirect_number(client));
    reply.field("prefixes").bulks(&tracker.prefixes);
    Ok(())
}

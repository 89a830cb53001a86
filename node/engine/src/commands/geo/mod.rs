//! Places, which are members of a sorted set with their position for a score.

mod area;
mod cell;
mod query;
mod search;

use keyfleet_store::types::SortedSet;
use keyfleet_store::types::sorted_set::Scored;

use self::cell::Point;
use self::query::Form;
use self::search::search;
use super::sorted_set::{self, AddOptions};
use crate::prelude::*;
use crate::table::{DataHandler, KeyPositions};

pub(super) fn commands() -> Vec<Spec> {
    let reader = |name, arity, handler: DataHandler| Spec::data(name, arity, READONLY, handler).key(1, RO | ACCESS);
    let storer = |name, fixed: isize, handler: DataHandler| {
        let destination = |word| KeySpec::after(word, fixed, OW | UPDATE);
        Spec::data(name, -fixed as i32, WRITE | DENYOOM, handler)
            .key(1, RO | ACCESS)
            .keys(destination("STORE"))
            .keys(destination("STOREDIST"))
    };
    Group::GEO.of([
        Spec::data("geoadd", -5, WRITE | DENYOOM, geoadd).key(1, RW | UPDATE).doc("key [NX|XX] [CH] longitude latitude member [longitude latitude member ...]", "Adds places, or moves them."),
        reader("geopos", -2, geopos).doc("key [member [member ...]]", "Returns places' coordinates."),
        reader("geohash", -2, geohash).doc("key [member [member ...]]", "Returns places' geohashes."),
        reader("geodist", -4, geodist).doc("key member1 member2 [M|KM|FT|MI]", "Returns the distance between two places."),
        reader("geosearch", -7, |db, args, reply| search(db, args, Form::Search, reply)).doc(
            "key FROMMEMBER member|FROMLONLAT longitude latitude BYRADIUS radius unit|BYBOX width height unit [ASC|DESC] [COUNT count [ANY]] [WITHCOORD] [WITHDIST] [WITHHASH]",
            "Finds the places inside a circle or a box.",
        ),
        Spec::data("geosearchstore", -8, WRITE | DENYOOM, |db, args, reply| search(db, args, Form::SearchStore, reply)).key(1, OW | UPDATE).key(2, RO | ACCESS).doc(
            "destination source FROMMEMBER member|FROMLONLAT longitude latitude BYRADIUS radius unit|BYBOX width height unit [ASC|DESC] [COUNT count [ANY]] [STOREDIST]",
            "Stores the result of GEOSEARCH.",
        ),
        storer("georadius", 6, |db, args, reply| search(db, args, Form::AroundPoint { may_store: true }, reply)).key_finder(|args| keys_of_radius(args, 6)).doc(
            "key longitude latitude radius M|KM|FT|MI [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC|DESC] [STORE key|STOREDIST key]",
            "The old form of GEOSEARCH around a point.",
        ),
        storer("georadiusbymember", 5, |db, args, reply| search(db, args, Form::AroundMember { may_store: true }, reply)).key_finder(|args| keys_of_radius(args, 5)).doc(
            "key member radius M|KM|FT|MI [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC|DESC] [STORE key|STOREDIST key]",
            "The old form of GEOSEARCH around a place.",
        ),
        reader("georadius_ro", -6, |db, args, reply| search(db, args, Form::AroundPoint { may_store: false }, reply))
            .doc("key longitude latitude radius M|KM|FT|MI [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC|DESC]", "GEORADIUS for replicas."),
        reader("georadiusbymember_ro", -5, |db, args, reply| search(db, args, Form::AroundMember { may_store: false }, reply))
            .doc("key member radius M|KM|FT|MI [WITHCOORD] [WITHDIST] [WITHHASH] [COUNT count [ANY]] [ASC|DESC]", "GEORADIUSBYMEMBER for replicas."),
    ])
}

/// The last destination is the one that is written, so it is the one that ACL and routing must see.
fn keys_of_radius(args: Args, fixed: usize) -> Option<KeyPositions> {
    let (mut index, mut destination) = (fixed, None);
    while index + 1 < args.len() {
        if matches!(&*keyword(args[index]), b"STORE" | b"STOREDIST") {
            index += 1;
            destination = Some((index, OW | UPDATE));
        }
        index += 1;
    }
    Some([(1, RO | ACCESS)].into_iter().chain(destination).collect())
}

fn parse_point(longitude: &[u8], latitude: &[u8]) -> Outcome<Point> {
    let point = Point { longitude: args::double(longitude)?, latitude: args::double(latitude)? };
    if !point.is_on_the_map() {
        return Err(error!("ERR invalid longitude,latitude pair {:.6},{:.6}", point.longitude, point.latitude));
    }
    Ok(point)
}

fn parse_unit_meters(arg: &[u8]) -> Outcome<f64> {
    match &*keyword(arg) {
        b"M" => Ok(1.0),
        b"KM" => Ok(1000.0),
        b"FT" => Ok(0.3048),
        b"MI" => Ok(1609.34),
        _ => Err(Error::new("ERR unsupported unit provided. please use M, KM, FT, MI")),
    }
}

fn place(set: Option<&SortedSet>, member: &[u8]) -> Option<Point> {
    set?.score(member).map(Point::of_score)
}

fn write_distance(distance: f64, reply: &mut Replies) {
    reply.bulk(format!("{distance:.4}"));
}

fn write_point(point: Point, reply: &mut Replies) {
    reply.array(2);
    for degrees in [point.longitude, point.latitude] {
        reply.double_text(format!("{degrees:.17}").trim_end_matches('0').trim_end_matches('.').as_bytes());
    }
}

fn geoadd(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let (mut rest, exclusive) = (&args[2..], AddOptions::NX | AddOptions::XX);
    let options = (exclusive | AddOptions::CH).parse(&mut rest);
    let (places @ [_, ..], []) = rest.as_chunks() else { return Err(Error::SYNTAX) };
    if options.contains(exclusive) {
        return Err(Error::SYNTAX);
    }
    let items = places
        .iter()
        .map(|[longitude, latitude, member]| Ok(Scored { score: parse_point(longitude, latitude)?.score(), member }));
    sorted_set::add(db, args[1], options, &items.collect::<Outcome<Vec<_>>>()?, reply)
}

fn geopos(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let set = db.read_as(args[1])?;
    reply.array(args.len() - 2);
    for member in &args[2..] {
        match place(set, member) {
            Some(point) => write_point(point, reply),
            None => reply.null_array(),
        }
    }
    Ok(())
}

fn geohash(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let set = db.read_as(args[1])?;
    reply.array(args.len() - 2);
    args[2..].iter().for_each(|member| reply.bulk_or_null(place(set, member).map(Point::geohash)));
    Ok(())
}

fn geodist(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    let unit_meters = match &args[4..] {
        [] => 1.0,
        [unit] => parse_unit_meters(unit)?,
        _ => return Err(Error::SYNTAX),
    };
    let set = db.read_as(args[1])?;
    match place(set, args[2]).zip(place(set, args[3])) {
        Some((a, b)) => write_distance(area::meters_between(a, b) / unit_meters, reply),
        None => reply.null(),
    }
    Ok(())
}

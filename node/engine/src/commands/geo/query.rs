//! The arguments of GEOSEARCH and of the older commands that it replaces.

use keyfleet_resp::parse_double;
use keyfleet_store::types::SortedSet;
use keyfleet_store::types::sorted_set::Order;

use super::area::Shape;
use super::cell::Point;
use super::{parse_point, parse_unit_meters, place};
use crate::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    AroundPoint { may_store: bool },
    AroundMember { may_store: bool },
    Search,
    SearchStore,
}

#[derive(Default)]
pub struct Query<'a> {
    /// These two may be missing when the key is.
    pub center: Option<Point>,
    pub shape: Option<Shape>,
    pub unit_meters: f64,
    pub order: Option<Order>,
    pub count: Option<usize>,
    /// Stop at `count` places, even if nearer ones exist.
    pub takes_any: bool,
    pub with_distance: bool,
    pub with_hash: bool,
    pub with_point: bool,
    pub destination: Option<&'a [u8]>,
    pub stores_distance: bool,
}

fn length(arg: &[u8], name: &str) -> Outcome<f64> {
    parse_double(arg).ok_or_else(|| error!("ERR need numeric {name}"))
}

fn center_of(set: Option<&SortedSet>, member: &[u8]) -> Outcome<Option<Point>> {
    set.map(|_| place(set, member).ok_or(Error::new("ERR could not decode requested zset member"))).transpose()
}

impl<'a> Query<'a> {
    pub fn parse(args: Args<'a>, form: Form, set: Option<&SortedSet>) -> Outcome<Self> {
        let mut query = Self::default();
        let mut rest = match form {
            Form::AroundPoint { .. } => {
                query.center = Some(parse_point(args[2], args[3])?);
                query.set_circle(args[4], args[5])?;
                &args[6..]
            }
            Form::AroundMember { .. } => {
                query.center = center_of(set, args[2])?;
                if set.is_some() {
                    query.set_circle(args[3], args[4])?;
                }
                &args[5..]
            }
            Form::Search => &args[2..],
            Form::SearchStore => {
                query.destination = Some(args[1]);
                &args[3..]
            }
        };
        let is_search = matches!(form, Form::Search | Form::SearchStore);
        let may_store = matches!(form, Form::AroundPoint { may_store: true } | Form::AroundMember { may_store: true });
        let (mut from_member, mut from_point) = (false, false);
        while let Some(word) = rest.split_off_first() {
            match (&*keyword(word), rest) {
                (b"WITHDIST", _) => query.with_distance = true,
                (b"WITHHASH", _) => query.with_hash = true,
                (b"WITHCOORD", _) => query.with_point = true,
                (b"ANY", _) => query.takes_any = true,
                (b"ASC", _) => query.order = Some(Order::Ascending),
                (b"DESC", _) => query.order = Some(Order::Descending),
                (b"COUNT", [count, more @ ..]) => {
                    let count = usize::try_from(args::integer(count)?).ok().filter(|&count| count > 0);
                    (query.count, rest) = (Some(count.ok_or(Error::new("ERR COUNT must be > 0"))?), more);
                }
                (word @ (b"STORE" | b"STOREDIST"), [key, more @ ..]) if may_store => {
                    (query.destination, query.stores_distance, rest) = (Some(*key), word == b"STOREDIST", more);
                }
                (b"STOREDIST", _) if form == Form::SearchStore => query.stores_distance = true,
                (b"FROMMEMBER", [member, more @ ..]) if is_search && !from_point => {
                    (query.center, from_member, rest) = (center_of(set, member)?, true, more);
                }
                (b"FROMLONLAT", [longitude, latitude, more @ ..]) if is_search && !from_member => {
                    (query.center, from_point, rest) = (Some(parse_point(longitude, latitude)?), true, more);
                }
                (b"BYRADIUS", [radius, unit, more @ ..])
                    if is_search && !matches!(query.shape, Some(Shape::Box { .. })) =>
                {
                    query.set_circle(radius, unit)?;
                    rest = more;
                }
                (b"BYBOX", [width, height, unit, more @ ..])
                    if is_search && !matches!(query.shape, Some(Shape::Circle { .. })) =>
                {
                    query.set_box(width, height, unit)?;
                    rest = more;
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        query.check(args::shown(args[0]).as_ref(), form, from_member || from_point)?;
        Ok(query)
    }

    fn check(&self, command: &str, form: Form, has_center: bool) -> Outcome {
        let is_search = matches!(form, Form::Search | Form::SearchStore);
        if self.destination.is_some() && (self.with_distance || self.with_hash || self.with_point) {
            let what = if is_search { "GEOSEARCHSTORE" } else { "STORE option in GEORADIUS" };
            return Err(error!("ERR {what} is not compatible with WITHDIST, WITHHASH and WITHCOORD options"));
        }
        if is_search && !has_center {
            return Err(error!("ERR exactly one of FROMMEMBER or FROMLONLAT can be specified for {command}"));
        }
        if is_search && self.shape.is_none() {
            return Err(error!("ERR exactly one of BYRADIUS and BYBOX can be specified for {command}"));
        }
        if self.takes_any && self.count.is_none() {
            return Err(Error::new("ERR the ANY argument requires COUNT argument"));
        }
        Ok(())
    }

    fn set_circle(&mut self, radius: &[u8], unit: &[u8]) -> Outcome {
        let radius = length(radius, "radius")?;
        if radius < 0.0 {
            return Err(Error::new("ERR radius cannot be negative"));
        }
        self.unit_meters = parse_unit_meters(unit)?;
        self.shape = Some(Shape::Circle { radius_meters: radius * self.unit_meters });
        Ok(())
    }

    fn set_box(&mut self, width: &[u8], height: &[u8], unit: &[u8]) -> Outcome {
        let (width, height) = (length(width, "width")?, length(height, "height")?);
        if width < 0.0 || height < 0.0 {
            return Err(Error::new("ERR height or width cannot be negative"));
        }
        self.unit_meters = parse_unit_meters(unit)?;
        self.shape =
            Some(Shape::Box { width_meters: width * self.unit_meters, height_meters: height * self.unit_meters });
        Ok(())
    }
}

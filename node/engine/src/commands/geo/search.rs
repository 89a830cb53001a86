//! Finding the places inside an area.

use keyfleet_store::types::SortedSet;
use keyfleet_store::types::sorted_set::{Order, Scored};

use super::area::Area;
use super::cell::Point;
use super::query::{Form, Query};
use super::{write_distance, write_point};
use crate::commands::sorted_set::{build, store};
use crate::prelude::*;

struct Found<'a> {
    item: Scored<'a>,
    /// In the query's unit.
    distance: f64,
}

fn find<'a>(set: Option<&'a SortedSet>, query: &Query) -> Vec<Found<'a>> {
    let (Some(set), Some(center), Some(shape)) = (set, query.center, query.shape) else { return Vec::new() };
    let (area, count) = (Area { center, shape }, query.count.unwrap_or(usize::MAX));
    let candidates = area.cells().into_iter().flat_map(|cell| {
        let rank_of = |bound| set.count_scores_while(|score| score < bound);
        set.range(rank_of(cell.scores().start)..rank_of(cell.scores().end), Order::Ascending)
    });
    let inside = candidates.filter_map(|item| {
        Some(Found { item, distance: area.meters_to(Point::of_score(item.score))? / query.unit_meters })
    });
    let mut found: Vec<_> = inside.take(if query.takes_any { count } else { usize::MAX }).collect();
    match query.order.or((query.count.is_some() && !query.takes_any).then_some(Order::Ascending)) {
        Some(Order::Ascending) => found.sort_by(|a, b| a.distance.total_cmp(&b.distance)),
        Some(Order::Descending) => found.sort_by(|a, b| b.distance.total_cmp(&a.distance)),
        None => {}
    }
    found.truncate(count);
    found
}

fn write_found(found: &Found<'_>, query: &Query, reply: &mut Replies) {
    let details = usize::from(query.with_distance) + usize::from(query.with_hash) + usize::from(query.with_point);
    if details > 0 {
        reply.array(1 + details);
    }
    reply.bulk(found.item.member);
    if query.with_distance {
        write_distance(found.distance, reply);
    }
    if query.with_hash {
        reply.integer(found.item.score as i64);
    }
    if query.with_point {
        write_point(Point::of_score(found.item.score), reply);
    }
}

pub fn search(db: &mut Db, args: Args, form: Form, reply: &mut Replies) -> Outcome {
    let key = if form == Form::SearchStore { args[2] } else { args[1] };
    db.read(key);
    let set = db.get_as::<SortedSet>(key)?;
    let query = Query::parse(args, form, set)?;
    let found = find(set, &query);
    let Some(destination) = query.destination else {
        reply.array(found.len());
        found.iter().for_each(|found| write_found(found, &query, reply));
        return Ok(());
    };
    let items = found
        .iter()
        .map(|found| if query.stores_distance { Scored { score: found.distance, ..found.item } } else { found.item });
    let result = build(db, items);
    store(db, destination, result, if form == Form::SearchStore { "geosearchstore" } else { "georadiusstore" }, reply);
    Ok(())
}

//! SORT, on lists, sets and sorted sets.

mod options;
mod pattern;

use keyfleet_store::types::{End, List};

use self::options::{Options, PatternRules};
use super::collection;
use super::sorted_set::lenient_double;
use crate::prelude::*;

pub(super) fn commands() -> Vec<Spec> {
    let categories = Categories::SET | Categories::SORTEDSET | Categories::LIST | Categories::DANGEROUS;
    let row = |spec: Spec| spec.key(1, RO | ACCESS).keys(KeySpec::unknown(RO | ACCESS)).acl(categories);
    Group::new(Group::GENERIC.name, Categories::empty()).of([
        row(Spec::engine("sort", -2, WRITE | DENYOOM, |engine, call| sort(engine, call, true))).keys(KeySpec::unknown(OW | UPDATE)).key_finder(options::keys_of_sort).doc(
            "key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC|DESC] [ALPHA] [STORE destination]",
            "Sorts the elements of a list, set or sorted set.",
        ),
        row(Spec::engine("sort_ro", -2, READONLY, |engine, call| sort(engine, call, false))).doc("key [BY pattern] [LIMIT offset count] [GET pattern [GET pattern ...]] [ASC|DESC] [ALPHA]", "SORT for replicas."),
    ])
}

fn sort(engine: &mut Engine, Call { client, args, reply }: Call<'_>, may_store: bool) -> Outcome {
    let (reads_every_key, is_nested) = (crate::acl::reads_every_key(engine, client, args), engine.nesting > 0);
    let mut db = engine.db(client);
    let outcome = Options::parse(&db, args, may_store, PatternRules { reads_every_key })
        .and_then(|options| run(&mut db, args[1], &options, is_nested, reply));
    db.finish_command(args);
    outcome
}

fn run(db: &mut Db, key: &[u8], options: &Options, is_nested: bool, reply: &mut Replies) -> Outcome {
    let elements = ordered_elements(db, key, options, is_nested)?;
    let row_len = options.gets.len().max(1);
    let mut row = |element: Vec<u8>| match &options.gets[..] {
        [] => vec![Some(element)],
        patterns => patterns.iter().map(|pattern| pattern::look_up(db, pattern, &element)).collect(),
    };
    let Some(destination) = options.destination else {
        reply.array(elements.len() * row_len);
        elements.into_iter().flat_map(row).for_each(|value| reply.bulk_or_null(value));
        return Ok(());
    };
    let values: Vec<_> = elements.into_iter().flat_map(&mut row).collect();
    let (mut list, limit) = (List::default(), db.limits().list);
    values.into_iter().for_each(|value| list.push(End::Back, &value.unwrap_or_default(), limit));
    collection::store(db, destination, Object::List(list), Events::LIST, "sortstore", reply);
    Ok(())
}

/// The elements that LIMIT selects, in their final order.
fn ordered_elements(db: &mut Db, key: &[u8], options: &Options, is_nested: bool) -> Outcome<Vec<Vec<u8>>> {
    use keyfleet_store::types::sorted_set::Order::{Ascending, Descending};
    let Some(entry) = db.read(key) else { return Ok(Vec::new()) };
    let object = entry.object().ok_or(Error::WRONG_TYPE)?;
    let (len, order) = (object.element_count(), if options.is_descending { Descending } else { Ascending });
    let is_set = matches!(object, Object::Set(_));
    // A set has no order of its own, and what is stored or scripted must be the same everywhere.
    let keeps_order = options.keeps_order && !(is_set && (is_nested || options.destination.is_some()));
    let wanted = if keeps_order { options.window(len) } else { 0..len };
    let is_reversed = keeps_order && options.is_descending && !is_set;
    let span = if is_reversed { len - wanted.end..len - wanted.start } else { wanted };
    let mut elements: Vec<_> = match object {
        Object::List(list) if is_reversed => list.range(span).rev().map(<[u8]>::to_vec).collect(),
        Object::List(list) => list.range(span).map(<[u8]>::to_vec).collect(),
        Object::Set(set) => set.iter().skip(span.start).take(span.len()).map(|member| member.to_vec()).collect(),
        Object::SortedSet(set) => set.range(span, order).map(|item| item.member.to_vec()).collect(),
        _ => return Err(Error::WRONG_TYPE),
    };
    if !keeps_order {
        elements = match options.by {
            _ if options.keeps_order => sort_by_weight(elements, options, |_| Ok(()))?,
            None if options.is_alphabetic => sort_by_weight(elements, options, |_| Ok(()))?,
            None => sort_by_weight(elements, options, number)?,
            Some(by) if options.is_alphabetic => {
                sort_by_weight(elements, options, |element| Ok(pattern::look_up(db, by, element)))?
            }
            Some(by) => sort_by_weight(elements, options, |element| {
                number(&pattern::look_up(db, by, element).unwrap_or_default())
            })?,
        };
    }
    Ok(elements)
}

fn number(text: &[u8]) -> Outcome<f64> {
    lenient_double(text.trim_ascii_start()).ok_or(Error::new("ERR One or more scores can't be converted into double"))
}

/// Equal weights are ordered by the elements themselves, so that a replica stores the same list.
fn sort_by_weight<W: PartialOrd>(
    elements: Vec<Vec<u8>>,
    options: &Options,
    mut weigh: impl FnMut(&[u8]) -> Outcome<W>,
) -> Outcome<Vec<Vec<u8>>> {
    let weighed = elements.into_iter().map(|element| Ok((weigh(&element)?, element)));
    let mut weighed = weighed.collect::<Outcome<Vec<_>>>()?;
    let compare = |a: &(W, Vec<u8>), b: &(W, Vec<u8>)| {
        let order = a.partial_cmp(b).expect("no weight is NaN");
        if options.is_descending { order.reverse() } else { order }
    };
    let window = options.window(weighed.len());
    if window.end < weighed.len() {
        weighed.select_nth_unstable_by(window.end, compare);
        weighed.truncate(window.end);
    }
    weighed.sort_unstable_by(compare);
    Ok(weighed.into_iter().skip(window.start).map(|(_, element)| element).collect())
}

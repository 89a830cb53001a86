//! Random elements, for HRANDFIELD, SRANDMEMBER, SPOP and ZRANDMEMBER.

use fastrand::Rng;
use foldhash::HashSet;

use super::collection::Layout;
use crate::prelude::*;

/// A negative count asks for a reply of any size from a tiny value, so the reply has a bound.
const MAX_REPEATED_REPLY_BYTES: usize = 512 << 20;
/// Up to this size a collection may be packed, where each random pick is a scan.
const LISTED_LEN: usize = 512;

pub trait Population {
    type Item: Copy;

    fn len(&self) -> usize;
    fn all(&self) -> impl Iterator<Item = Self::Item>;
    /// Any one item, or `None` when the pick should be made again.
    fn pick(&self, rng: &mut Rng) -> Option<Self::Item>;
    fn name(item: &Self::Item) -> &[u8];
    fn write_value(_item: &Self::Item, _reply: &mut Replies) {}
}

/// `count` different items, or all if there are no more.
pub fn distinct<P: Population>(population: &P, count: usize, rng: &mut Rng) -> Vec<P::Item> {
    let len = population.len();
    if count >= len {
        return population.all().collect();
    }
    if len <= LISTED_LEN || count > len / 4 {
        let mut items: Vec<_> = population.all().collect();
        (0..count).for_each(|index| items.swap(index, rng.usize(index..len)));
        items.truncate(count);
        return items;
    }
    let mut seen = HashSet::default();
    let picks = std::iter::repeat_with(|| population.pick(rng)).flatten();
    picks.filter(|item| seen.insert(P::name(item).to_vec())).take(count).collect()
}

pub struct Sample {
    /// `None` asks for one item outside an array. A negative count allows repeats.
    count: Option<i64>,
    with_values: bool,
    rng: Rng,
    /// A reply of this size closes its connection, so the rest of it need not be made.
    fatal_bytes: usize,
}

impl Sample {
    /// Takes the arguments after the key. `values_word` is the option that adds values or scores.
    pub fn parse(db: &mut Db, args: Args, values_word: Option<&str>) -> Outcome<Self> {
        if values_word.is_none() && args.len() > 1 {
            return Err(Error::SYNTAX);
        }
        let count = args.first().map(|count| args::integer_in(count, -i64::MAX..=i64::MAX)).transpose()?;
        let with_values = match (args, values_word) {
            ([] | [_], _) => false,
            ([_, word], Some(wanted)) if word.eq_ignore_ascii_case(wanted.as_bytes()) => true,
            _ => return Err(Error::SYNTAX),
        };
        if with_values && count.is_some_and(|count| count.abs() > i64::MAX / 2) {
            return Err(Error::new("ERR value is out of range"));
        }
        let limits = db.config.client_output_buffer_limit.map(|limit| limit.hard_bytes as usize);
        let [normal, _replica, subscriber] = limits.map(|bytes| if bytes == 0 { usize::MAX } else { bytes });
        // Inside a script or a transaction, the reply does not go straight to a connection.
        let fatal_bytes = if db.can_block() { normal.max(subscriber) } else { usize::MAX };
        Ok(Self { count, with_values, rng: db.rng(), fatal_bytes })
    }

    pub fn reply<P: Population>(mut self, population: Option<P>, reply: &mut Replies) -> Outcome {
        let layout = Layout::new(self.with_values, reply);
        match (population.filter(|population| population.len() > 0), self.count) {
            (None, None) => reply.null(),
            (None, Some(_)) => reply.array(0),
            (Some(population), None) => {
                let item = std::iter::repeat_with(|| population.pick(&mut self.rng)).flatten().next();
                reply.bulk_or_null(item.as_ref().map(P::name));
            }
            (Some(population), Some(count @ 0..)) => {
                let items = distinct(&population, count as usize, &mut self.rng);
                layout.start(items.len(), reply);
                items.iter().for_each(|item| write::<P>(item, layout, reply));
            }
            (Some(population), Some(count)) => {
                let mut whole = Replies::new(reply.protocol());
                self.write_repeats(&population, count.unsigned_abs() as usize, layout, &mut whole)?;
                reply.append(&mut whole);
            }
        }
        Ok(())
    }

    fn write_repeats<P: Population>(
        &mut self,
        population: &P,
        count: usize,
        layout: Layout,
        reply: &mut Replies,
    ) -> Outcome {
        let listed: Vec<_> = if population.len() <= LISTED_LEN { population.all().collect() } else { Vec::new() };
        let picks =
            std::iter::repeat_with(|| self.rng.choice(&listed).copied().or_else(|| population.pick(&mut self.rng)));
        layout.start(count, reply);
        for item in picks.flatten().take(count) {
            if reply.len() > self.fatal_bytes {
                break;
            }
            if reply.len() > MAX_REPEATED_REPLY_BYTES {
                return Err(error!(
                    "ERR value is out of range, the reply would exceed {} MB",
                    MAX_REPEATED_REPLY_BYTES >> 20
                ));
            }
            write::<P>(&item, layout, reply);
        }
        Ok(())
    }
}

fn write<P: Population>(item: &P::Item, layout: Layout, reply: &mut Replies) {
    layout.write(P::name(item), reply, |reply| P::write_value(item, reply));
}

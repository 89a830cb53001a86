//! Keeps the primaries spread over zones and hosts. Only they vote, so a place that has most of
//! them takes the majority with it when it is lost.

use std::collections::BTreeMap;

use crate::change::Copies;
use crate::model::Member;
use crate::{Action, Promotion, Step};

/// The next handover that helps, with the name of its heir.
pub(super) fn next_handover<'a>(shards: &[Copies<'a>]) -> Option<(&'a str, Action)> {
    let over_zones = relieve(shards, |member| member.zone.as_deref(), |_, _| true);
    let heir =
        over_zones.or_else(|| relieve(shards, |member| member.host.as_deref(), |from, to| from.zone == to.zone))?;
    Some((&heir.name, heir.does(Step::Promote(Promotion::Handover))))
}

/// Looks for the shortest chain of handovers that takes a primary from one domain to another which
/// has at least two fewer. Returns the heir of its last link, after which the chain is shorter.
fn relieve<'a>(
    shards: &[Copies<'a>],
    domain: impl Fn(&'a Member) -> Option<&'a str>,
    is_allowed: impl Fn(&Member, &Member) -> bool,
) -> Option<&'a Member> {
    let (mut load, mut links) = (BTreeMap::<&str, usize>::new(), Vec::new());
    for shard in shards {
        let Some((primary, from)) = shard.primary.and_then(|primary| Some((primary, domain(primary)?))) else {
            continue;
        };
        *load.entry(from).or_default() += 1;
        let heirs = shard.heirs.iter().filter(|heir| is_allowed(primary, heir));
        links.extend(heirs.filter_map(|&heir| Some((from, domain(heir)?, heir))));
    }
    // For each domain, the greatest load from which a chain of the present length leads to it.
    let mut pressure = load.clone();
    loop {
        let before = pressure.clone();
        for &(from, to, heir) in &links {
            if before[from] >= load.get(to).unwrap_or(&0) + 2 {
                return Some(heir);
            }
            let passed_on = pressure.entry(to).or_default();
            *passed_on = before[from].max(*passed_on);
        }
        if pressure == before {
            return None;
        }
    }
}

//! `keys`: the biggest keys by a scan of each primary, and the hottest by a sample of its commands.

mod biggest;
mod hottest;

use std::time::Duration;

use anyhow::{Context, Result};
use keyfleet_resp::Frame;
use serde_json::json;

use crate::arguments::{self, Output};
use crate::connection::{Access, Account};
use crate::resource::Resource;
use crate::{in_parallel, text};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    database: u32,
    name: Vec<u8>,
}

pub fn run(resource: &Resource, options: &arguments::Keys) -> Result<()> {
    let (access, top) = (Access::of(resource, Account::Operator)?, usize::from(options.top));
    let shards = resource.status.shards.iter().enumerate();
    let shards: Vec<_> = shards.filter(|(_, shard)| !shard.slots.is_empty()).map(|(number, _)| number).collect();
    let surveys = in_parallel(&shards, |&shard| {
        let pod = resource.primary(shard)?;
        let mut connection = access.connect(pod)?;
        let hot = hottest::sample(&access, &mut connection, Duration::from_secs(options.sample), top);
        let both = hot.and_then(|hot| Ok((hot, biggest::scan(&mut connection, top)?)));
        both.with_context(|| format!("cannot survey {pod}"))
    });
    let (mut hot, mut big, mut scanned) = (Vec::new(), Vec::new(), 0);
    for (shard, survey) in shards.into_iter().zip(surveys) {
        let (hottest, (biggest, count)) = survey?;
        hot.extend(hottest.into_iter().map(|it| (it, shard)));
        big.extend(biggest.into_iter().map(|it| (it, shard)));
        scanned += count;
    }
    hot.sort_by(|a, b| b.0.per_second.total_cmp(&a.0.per_second));
    big.sort_by_key(|it| std::cmp::Reverse(it.0.bytes));
    hot.truncate(top);
    big.truncate(top);

    if options.output == Output::Json {
        let entry = |key: &Key, shard, mut figures: serde_json::Value| {
            figures["key"] = String::from_utf8(key.name.clone()).unwrap_or_else(|_| text::word(&key.name)).into();
            (figures["database"], figures["shard"]) = (json!(key.database), json!(shard));
            figures
        };
        let big: Vec<_> =
            big.iter().map(|(it, at)| entry(&it.key, at, json!({"bytes": it.bytes, "type": it.kind}))).collect();
        let hot: Vec<_> = hot.iter().map(|(it, at)| entry(&it.key, at, json!({"perSecond": it.per_second}))).collect();
        return text::print(format!("{:#}\n", json!({"scanned": scanned, "biggest": big, "hottest": hot})));
    }
    let name = |key: &Key| match key.database {
        0 => text::word(&key.name),
        database => format!("{} (database {database})", text::word(&key.name)),
    };
    let rows = big.iter().map(|(it, at)| [text::size(it.bytes), it.kind.clone(), at.to_string(), name(&it.key)]);
    text::print(format!("The biggest keys, of {scanned}\n{}", text::table(["SIZE", "TYPE", "SHARD", "KEY"], rows)))?;
    let rows = hot.iter().map(|(it, at)| [format!("{:.1}", it.per_second), at.to_string(), name(&it.key)]);
    text::print(match options.sample {
        0 => String::new(),
        seconds if hot.is_empty() => format!("\nNo key was used in {seconds} s\n"),
        seconds => format!("\nThe hottest in {seconds} s\n{}", text::table(["USES/S", "SHARD", "KEY"], rows)),
    })
}

fn strings<'a>(items: &[Frame<'a>]) -> impl Iterator<Item = &'a [u8]> {
    items.iter().filter_map(|item| if let Frame::Bulk(bytes) = item { Some(*bytes) } else { None })
}

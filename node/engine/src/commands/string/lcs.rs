//! The longest common subsequence of two strings.

use crate::prelude::*;

#[derive(Default)]
struct Options {
    len_only: bool,
    indexes: bool,
    with_match_len: bool,
    min_match_len: usize,
}

/// A stretch that both strings share: where it starts in each, and its length.
struct Run {
    starts: [usize; 2],
    len: usize,
}

pub(super) fn lcs(db: &mut Db, args: Args, reply: &mut Replies) -> Outcome {
    for key in &args[1..3] {
        db.read_string(key).map_err(|_| Error::new("ERR The specified keys must contain string values"))?;
    }
    let [a, b] = [args[1], args[2]].map(|key| db.get(key).and_then(Entry::string).unwrap_or_default());
    let options = parse_options(&args[3..])?;
    if (a.len() + 1).saturating_mul(b.len() + 1).saturating_mul(size_of::<u32>()) > db.config.proto_max_bulk_len {
        return Err(Error::new("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len"));
    }
    let [a, b] = [a, b].map(|string| string.contiguous());
    let runs = common_runs(&a, &b);
    let total = runs.iter().map(|run| run.len).sum();
    if options.indexes {
        let long_enough: Vec<_> = runs.iter().filter(|run| run.len >= options.min_match_len).collect();
        reply.map(2);
        reply.bulk("matches");
        reply.array(long_enough.len());
        for run in long_enough {
            reply.array(2 + usize::from(options.with_match_len));
            for start in run.starts {
                reply.array(2);
                reply.count(start);
                reply.count(start + run.len - 1);
            }
            if options.with_match_len {
                reply.count(run.len);
            }
        }
        reply.bulk("len");
        reply.count(total);
    } else if options.len_only {
        reply.count(total);
    } else {
        reply.bulk(runs.iter().rev().flat_map(|run| &a[run.starts[0]..][..run.len]).copied().collect::<Vec<u8>>());
    }
    Ok(())
}

fn parse_options(mut rest: Args) -> Outcome<Options> {
    let mut options = Options::default();
    while let Some(word) = rest.split_off_first() {
        match &*keyword(word) {
            b"LEN" => options.len_only = true,
            b"IDX" => options.indexes = true,
            b"WITHMATCHLEN" => options.with_match_len = true,
            b"MINMATCHLEN" => {
                options.min_match_len = args::integer(rest.split_off_first().ok_or(Error::SYNTAX)?)?.max(0) as usize
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    if options.len_only && options.indexes {
        return Err(Error::new("ERR If you want both the length and indexes, please just use IDX."));
    }
    Ok(options)
}

/// The runs of the subsequence, last first.
fn common_runs(a: &[u8], b: &[u8]) -> Vec<Run> {
    let cell = |i: usize, j: usize| i * (b.len() + 1) + j;
    let mut lengths = vec![0_u32; cell(a.len(), b.len()) + 1];
    for i in 1..=a.len() {
        for j in 1..=b.len() {
            lengths[cell(i, j)] = match a[i - 1] == b[j - 1] {
                true => lengths[cell(i - 1, j - 1)] + 1,
                false => lengths[cell(i - 1, j)].max(lengths[cell(i, j - 1)]),
            };
        }
    }
    let (mut runs, mut i, mut j) = (Vec::<Run>::new(), a.len(), b.len());
    while i > 0 && j > 0 {
        if a[i - 1] == b[j - 1] {
            let longer = runs.pop_if(|run| run.starts == [i, j]).map_or(0, |run| run.len);
            (i, j) = (i - 1, j - 1);
            runs.push(Run { starts: [i, j], len: longer + 1 });
        } else if lengths[cell(i - 1, j)] > lengths[cell(i, j - 1)] {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    runs
}

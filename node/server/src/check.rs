//! `check-rdb` and `check-aof`: reading files as a start would, without starting.

use std::ffi::OsString;
use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use keyfleet_rdb::{Reader, Record};

use crate::os;
use keyfleet_disk::aof::{AofReader, Fault, Item, Manifest, decode_time, trim};

#[derive(Clone, Copy, PartialEq)]
enum Job {
    Check,
    Fix,
    /// Drop what was written after this second.
    CutAfter(i64),
}

pub fn rdb(arguments: &[OsString]) -> anyhow::Result<()> {
    let [path] = arguments else { bail!("Usage: keyfleet-node check-rdb FILE") };
    let checked = File::open(path).map_err(Into::into).and_then(|file| read_snapshot(&mut BufReader::new(file)));
    checked.with_context(|| format!("--- RDB ERROR DETECTED --- in {}", path.display()))?;
    println!("RDB looks OK");
    Ok(())
}

fn read_snapshot(source: &mut impl BufRead) -> anyhow::Result<()> {
    let mut reader = Reader::new(source, Default::default(), keyfleet_modules::value_types())?;
    let (mut keys, mut volatile_keys) = (0_u64, 0_u64);
    while let Some(record) = reader.next_record()? {
        match record {
            Record::Entry(entry) => {
                (keys, volatile_keys) = (keys + 1, volatile_keys + u64::from(entry.expires_at_ms.is_some()))
            }
            Record::Skipped(what) => println!("It has {what}, which would not be loaded"),
            _ => {}
        }
    }
    println!("RDB version {}: {keys} keys read, {volatile_keys} with an expiry time", reader.dialect().version());
    Ok(())
}

pub fn aof(arguments: &[OsString]) -> anyhow::Result<()> {
    const USAGE: &str = "Usage: keyfleet-node check-aof [--fix | --truncate-to-timestamp SECONDS] MANIFEST-OR-FILE";
    let (path, job) = match arguments {
        [path] => (Path::new(path), Job::Check),
        [option, path] if option == "--fix" => (Path::new(path), Job::Fix),
        [option, seconds, path] if option == "--truncate-to-timestamp" => {
            (Path::new(path), Job::CutAfter(seconds.to_string_lossy().parse().context(USAGE)?))
        }
        _ => bail!(USAGE),
    };
    let files: Vec<PathBuf> = match path.extension().is_some_and(|extension| extension == "manifest") {
        true => {
            let manifest =
                Manifest::read(&os::files(), path)?.with_context(|| format!("Cannot open file {}", path.display()))?;
            manifest.parts().map(|part| path.with_file_name(&part.name)).collect()
        }
        false => vec![path.to_owned()],
    };
    for (index, file) in files.iter().enumerate() {
        check_file(file, job, index + 1 == files.len())
            .with_context(|| format!("AOF {} is not valid", file.display()))?;
    }
    println!("All AOF files and manifest are valid");
    Ok(())
}

fn check_file(path: &Path, job: Job, is_last: bool) -> anyhow::Result<()> {
    let mut reader = AofReader::open(&os::files(), path).context("Cannot open file")?;
    if reader.starts_with_snapshot()? {
        read_snapshot(&mut reader.source).context("its RDB preamble is damaged, which cannot be fixed")?;
        reader.skip_snapshot()?;
    }
    let fault = loop {
        let valid = reader.valid_len;
        match reader.next_item() {
            Ok(Some(Item::Note(note))) if matches!(job, Job::CutAfter(last) if decode_time(note) > Some(last)) => {
                anyhow::ensure!(is_last, "Failed to truncate AOF to timestamp because it is not the last file");
                trim(&os::files(), path, valid)?;
                println!("Successfully truncated AOF {} to {valid} bytes", path.display());
                return Ok(());
            }
            Ok(Some(_)) => {}
            Ok(None) => break None,
            Err(Fault::Io(error)) => return Err(error.into()),
            Err(fault) => break Some(fault),
        }
    };
    let (len, valid) = (reader.len, reader.valid_len);
    println!("AOF analyzed: filename={}, size={len}, ok_up_to={valid}, diff={}", path.display(), len - valid);
    match fault {
        None => println!("AOF {} is valid", path.display()),
        Some(fault) if !is_last => bail!("{fault}. Failed to truncate AOF because it is not the last file"),
        Some(fault) if job != Job::Fix => {
            bail!("{fault}. Use the --fix option to cut off the last {} bytes", len - valid)
        }
        Some(fault) => {
            print!("{fault}. This will drop the last {} of {len} bytes for good. Continue? [y/N]: ", len - valid);
            std::io::stdout().flush()?;
            let answer = std::io::stdin().lines().next().transpose()?.unwrap_or_default();
            anyhow::ensure!(answer.starts_with(['y', 'Y']), "nothing was changed");
            trim(&os::files(), path, valid)?;
            println!("Successfully truncated AOF {}", path.display());
        }
    }
    Ok(())
}

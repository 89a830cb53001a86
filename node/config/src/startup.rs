//! The config that a node starts with: a file, standard input, then the command line.

use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use keyfleet_resp::words::quote;

use crate::file::{LoadError, decode_text, lines, split_line};
use crate::sentinel::{self, SentinelLine};
use crate::{Config, Directive, Traits};

const SENTINEL_PORT: u16 = 26379;
const COMMAND_LINE: &str = "command line";
const MAX_INCLUDE_DEPTH: usize = 16;
const MAX_FILE_BYTES: u64 = 16 << 20;

#[derive(Default)]
pub struct Startup {
    pub config: Config,
    /// The absolute path of the file that CONFIG REWRITE writes.
    pub file: Option<PathBuf>,
    /// Each `user` line: its place, and its words after `user`.
    pub users: Vec<(String, Vec<Vec<u8>>)>,
    /// Each `rename-command` line: its place, the command and its new name.
    pub renames: Vec<(String, Vec<u8>, Vec<u8>)>,
    pub sentinel_lines: Vec<SentinelLine>,
    /// The first `save` line replaces the default rules, and later ones add to it.
    has_save_line: bool,
}

/// Reads the arguments of `redis-server`: `[file] [-] [--directive value ...] [--sentinel]`.
pub fn load(arguments: &[impl AsRef<OsStr>]) -> Result<Startup, LoadError> {
    let mut arguments: Vec<&[u8]> = arguments.iter().map(|argument| argument.as_ref().as_bytes()).collect();
    let mut startup = Startup::default();
    if sentinel::take_flag(&mut arguments) {
        let config = &mut startup.config;
        (config.is_sentinel, config.port, config.protected_mode) = (true, SENTINEL_PORT, false);
    }
    if let Some(&file) = arguments.first().filter(|first| !first.starts_with(b"-")) {
        let path = Path::new(OsStr::from_bytes(arguments.remove(0)));
        startup.read_text(&path.display().to_string(), &read_path(path)?, 0)?;
        startup.file = Some(std::path::absolute(path).map_err(|error| fault(&quote(file), error))?);
    }
    if let Some(dash) =
        [0, arguments.len().saturating_sub(1)].into_iter().find(|&at| arguments.get(at) == Some(&&b"-"[..]))
    {
        arguments.remove(dash);
        let text = read_bounded(std::io::stdin()).map_err(|error| fault("standard input", error))?;
        startup.read_text("standard input", &text, 0)?;
    }
    for words in group_options(&arguments)? {
        startup.apply(COMMAND_LINE, &words, 0)?;
    }
    sentinel::drop_outdated_monitors(&mut startup.sentinel_lines);
    startup.read_password_files()?;
    Ok(startup)
}

/// Reads the text of a config file.
pub fn load_text(text: &[u8]) -> Result<Startup, LoadError> {
    let mut startup = Startup::default();
    startup.read_text("config", text, 0)?;
    Ok(startup)
}

fn fault(place: &str, cause: impl ToString) -> LoadError {
    LoadError { place: place.to_owned(), cause: cause.to_string() }
}

fn read_bounded(source: impl Read) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(std::io::Error::other(format!("it is larger than {} MiB", MAX_FILE_BYTES >> 20)));
    }
    Ok(bytes)
}

fn read_path(path: &Path) -> Result<Vec<u8>, LoadError> {
    let bytes = std::fs::File::open(path).and_then(read_bounded);
    bytes.map_err(|error| fault(&path.display().to_string(), format!("cannot read the file: {error}")))
}

/// The word after `--name` is its value even when it starts with `--`, except for `--save`.
fn group_options(arguments: &[&[u8]]) -> Result<Vec<Vec<Vec<u8>>>, LoadError> {
    let mut groups: Vec<Vec<Vec<u8>>> = Vec::new();
    for &argument in arguments {
        let needs_value =
            groups.last().is_some_and(|words| words.len() == 1 && !words[0].eq_ignore_ascii_case(b"save"));
        match (argument.strip_prefix(b"--"), groups.last_mut()) {
            (Some(option), _) if !needs_value => {
                groups.push(split_line(option).map_err(|error| fault(COMMAND_LINE, error))?)
            }
            (_, Some(words)) => words.push(argument.to_vec()),
            (_, None) => groups.push(vec![argument.to_vec()]),
        }
    }
    Ok(groups)
}

impl Startup {
    fn include_file(&mut self, place: &str, path: &Path, depth: usize) -> Result<(), LoadError> {
        let bytes = read_path(path).map_err(|error| fault(place, format!("include: {error}")))?;
        self.read_text(&path.display().to_string(), &bytes, depth)
    }

    fn read_text(&mut self, source: &str, bytes: &[u8], depth: usize) -> Result<(), LoadError> {
        for (index, line) in lines(&decode_text(bytes)).enumerate() {
            let place = format!("{source}, line {}", index + 1);
            let words = split_line(line).map_err(|_| fault(&place, "Unbalanced quotes in configuration line"))?;
            self.apply(&place, &words, depth)?;
        }
        Ok(())
    }

    fn apply(&mut self, place: &str, words: &[Vec<u8>], depth: usize) -> Result<(), LoadError> {
        let Some((name, values)) = words.split_first() else {
            return Ok(());
        };
        match (&name.to_ascii_lowercase()[..], values) {
            (b"include", [pattern]) => return self.include(place, pattern, depth + 1),
            (b"user", [_, ..]) => self.users.push((place.to_owned(), values.to_vec())),
            (b"rename-command", [old, new]) => self.renames.push((place.to_owned(), old.clone(), new.clone())),
            (b"sentinel", [_, ..]) if self.config.is_sentinel => {
                let is_in_main_file = depth == 0 && place != COMMAND_LINE && self.file.is_none();
                self.sentinel_lines.push(SentinelLine {
                    place: place.to_owned(),
                    words: values.to_vec(),
                    is_in_main_file,
                })
            }
            (b"sentinel", [_, ..]) => return Err(fault(place, "sentinel directive while not in sentinel mode")),
            (b"loadmodule", _) => return Err(fault(place, "loadmodule: modules are not supported")),
            _ => self.set(name, values).map_err(|cause| fault(place, cause))?,
        }
        Ok(())
    }

    fn set(&mut self, name: &[u8], values: &[Vec<u8>]) -> Result<(), String> {
        let directive = Directive::find(name)
            .ok_or_else(|| format!("{}: Bad directive or wrong number of arguments", quote(name)))?;
        let mut value = values.join(&b' ');
        let refuse = |value: &[u8], cause: &str| match directive.traits.contains(Traits::SECRET) || value.is_empty() {
            true => format!("'{}': {cause}", directive.name()),
            false => format!("'{} {}': {cause}", directive.name(), quote(value)),
        };
        if values.is_empty() && directive.name() != "save"
            || values.len() > 1 && !directive.traits.contains(Traits::WORDS)
        {
            return Err(refuse(&value, "wrong number of arguments"));
        }
        let shown = value.clone();
        if directive.name() == "save" && std::mem::replace(&mut self.has_save_line, true) && !value.is_empty() {
            value = [directive.get(&self.config), value].join(&b' ');
        }
        directive.set(&mut self.config, &value).map_err(|cause| refuse(&shown, &cause))
    }

    fn include(&mut self, place: &str, pattern: &[u8], depth: usize) -> Result<(), LoadError> {
        if depth > MAX_INCLUDE_DEPTH {
            return Err(fault(place, format!("include: nested more than {MAX_INCLUDE_DEPTH} deep")));
        }
        // As in Redis, a relative path starts from the `dir` that is set so far.
        let in_dir = |dir: &Path| dir.join(OsStr::from_bytes(pattern));
        if !pattern.iter().any(|byte| b"*?[".contains(byte)) {
            return self.include_file(place, &in_dir(&self.config.dir), depth);
        }
        let pattern = in_dir(Path::new(&glob::Pattern::escape(&self.config.dir.to_string_lossy())));
        for path in glob::glob(&pattern.to_string_lossy()).map_err(|error| fault(place, format!("include: {error}")))? {
            self.include_file(place, &path.map_err(|error| fault(place, format!("include: {error}")))?, depth)?;
        }
        Ok(())
    }

    fn read_password_files(&mut self) -> Result<(), LoadError> {
        let config = &mut self.config;
        for (password, path) in [
            (&mut config.requirepass, &config.requirepass_file),
            (&mut config.masterauth, &config.masterauth_file),
            (&mut config.cluster_secret, &config.cluster_secret_file),
        ] {
            if path.as_os_str().is_empty() {
                continue;
            }
            let bytes = read_path(path)?;
            *password = bytes.strip_suffix(b"\n").unwrap_or(&bytes).to_vec();
            // An empty password would silently open the node to everyone.
            if password.is_empty() {
                return Err(fault(&path.display().to_string(), "the password file is empty"));
            }
        }
        Ok(())
    }
}

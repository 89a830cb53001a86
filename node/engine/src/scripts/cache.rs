//! The compiled scripts of EVAL and SCRIPT LOAD.

use std::cell::Cell;
use std::rc::Rc;

use foldhash::HashMap;
use keyfleet_lua::{Function, Purpose, ScriptFlags, Vm};

use super::shebang;
use crate::{Error, Outcome, REDIS_VERSION, error};

/// How many scripts that only EVAL has seen are kept. Some programs make a new one for every request.
const MAX_EVICTABLE: usize = 500;
/// Their text may take this fraction of `script-memory-limit`.
const EVICTABLE_SHARE: usize = 16;

pub(crate) struct Script {
    pub digest: [u8; 40],
    pub source: Rc<[u8]>,
    /// `None` without a shebang.
    pub flags: Option<ScriptFlags>,
    pub function: Function,
    last_use: Cell<u64>,
}

#[derive(Default)]
pub struct Cache {
    /// Made for the first script.
    vm: Option<Rc<Vm>>,
    by_digest: HashMap<[u8; 40], Rc<Script>>,
    /// Spares EVAL the digest, which costs more than a short script does.
    by_source: HashMap<Rc<[u8]>, Rc<Script>>,
    evictable: Vec<Rc<Script>>,
    source_bytes: usize,
    uses: u64,
    pub evicted: u64,
}

impl Cache {
    pub fn script_count(&self) -> usize {
        self.by_digest.len()
    }

    pub fn vm_bytes(&self) -> usize {
        self.vm.as_ref().map_or(0, |vm| vm.used_bytes())
    }

    /// The memory that the scripts take outside the interpreter.
    pub fn overhead_bytes(&self) -> usize {
        self.source_bytes + self.by_digest.len() * size_of::<Script>()
    }

    pub(crate) fn flush(&mut self) {
        *self = Self { evicted: self.evicted, ..Self::default() };
    }

    pub(crate) fn find(&self, digest: &[u8]) -> Option<&Rc<Script>> {
        let mut digest = <[u8; 40]>::try_from(digest).ok()?;
        digest.make_ascii_lowercase();
        self.by_digest.get(&digest)
    }

    pub(crate) fn note_use(&mut self, script: &Script) {
        self.uses += 1;
        script.last_use.set(self.uses);
    }

    /// For EVAL. It stays until others crowd it out.
    pub(crate) fn compile(&mut self, source: &[u8], limit_bytes: usize) -> Outcome<Rc<Script>> {
        if let Some(script) = self.by_source.get(source) {
            return Ok(script.clone());
        }
        let script = self.add(source, limit_bytes)?;
        let mut bytes = source.len() + self.evictable.iter().map(|script| script.source.len()).sum::<usize>();
        while self.evictable.len() >= MAX_EVICTABLE || bytes > limit_bytes / EVICTABLE_SHARE {
            let Some(oldest) = (0..self.evictable.len()).min_by_key(|&at| self.evictable[at].last_use.get()) else {
                break;
            };
            let oldest = self.evictable.swap_remove(oldest);
            self.by_digest.remove(&oldest.digest);
            self.by_source.remove(&oldest.source);
            bytes -= oldest.source.len();
            self.source_bytes -= oldest.source.len();
            self.evicted += 1;
        }
        self.evictable.push(script.clone());
        Ok(script)
    }

    /// For SCRIPT LOAD. It stays until a flush.
    pub(crate) fn load(&mut self, source: &[u8], limit_bytes: usize) -> Outcome<Rc<Script>> {
        let Some(script) = self.by_source.get(source) else { return self.add(source, limit_bytes) };
        self.evictable.retain(|other| !Rc::ptr_eq(other, script));
        Ok(script.clone())
    }

    fn add(&mut self, source: &[u8], limit_bytes: usize) -> Outcome<Rc<Script>> {
        let (flags, code) = shebang::of_script(source)?;
        if self.source_bytes + source.len() > limit_bytes {
            return Err(Error::new("ERR The script cache would exceed script-memory-limit. SCRIPT FLUSH empties it."));
        }
        let vm = self.vm.get_or_insert_with(|| Vm::new(Purpose::Scripts, REDIS_VERSION));
        let function = vm.compile(code, limit_bytes).map_err(|cause| error!("ERR {cause}"))?;
        let digest = keyfleet_lua::sha1_hex(source);
        // SHA-1 collisions can be made, and must not swap the code behind a digest that is in use.
        if self.by_digest.contains_key(&digest) {
            return Err(Error::new("ERR Another script has the same SHA1 digest"));
        }
        let script = Rc::new(Script { digest, source: source.into(), flags, function, last_use: Cell::new(0) });
        self.source_bytes += source.len();
        self.by_digest.insert(digest, script.clone());
        self.by_source.insert(script.source.clone(), script.clone());
        Ok(script)
    }
}

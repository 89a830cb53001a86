//! Function libraries. Unlike scripts they are data: they are saved and replicated, as source code.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use keyfleet_lua::{MAX_MEMORY_BYTES, Purpose, Registered, Vm};
use smallvec::SmallVec;

use super::shebang;
use crate::{Error, Outcome, REDIS_VERSION, error};

/// As much as a main thread has, which Lua's own limit on nested calls is made for.
const CHECKER_STACK_BYTES: usize = 8 << 20;

/// What a library's code may use while it loads.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub memory_bytes: usize,
    pub time: Option<Duration>,
}

impl Limits {
    /// For code that some node has accepted already, and that must not be lost to a slower one.
    pub const REPLAY: Self = Self { memory_bytes: MAX_MEMORY_BYTES, time: None };
}

pub(crate) struct Library {
    pub name: String,
    pub source: Arc<[u8]>,
    pub functions: Vec<Rc<Registered>>,
}

#[derive(Default)]
pub struct Libraries {
    /// Made for the first library.
    vm: Option<Rc<Vm>>,
    by_name: BTreeMap<String, Library>,
    /// By name in lower case.
    functions: HashMap<Vec<u8>, Rc<Registered>>,
}

fn key_of(function: &Registered) -> Vec<u8> {
    function.name.to_ascii_lowercase().into_bytes()
}

impl Libraries {
    /// The libraries of a file or a full sync.
    pub fn from_sources(sources: &[Vec<u8>]) -> Outcome<Self> {
        let mut libraries = Self::default();
        libraries.add_sources(sources, false)?;
        Ok(libraries)
    }

    pub fn add_sources(&mut self, sources: &[Vec<u8>], replaces: bool) -> Outcome {
        self.restore(sources, replaces, Limits::REPLAY)
    }

    /// Whether [`Self::from_sources`] would succeed. Any thread may ask.
    pub fn check(sources: &[Vec<u8>]) -> Outcome {
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().name("libraries".into()).stack_size(CHECKER_STACK_BYTES);
            let checker = thread.spawn_scoped(scope, || Self::from_sources(sources).map(drop));
            checker.map_err(|cause| error!("ERR {cause}"))?.join().unwrap_or(Err(Error::new("ERR The check failed")))
        })
    }

    pub fn sources(&self) -> impl Iterator<Item = &Arc<[u8]>> {
        self.by_name.values().map(|library| &library.source)
    }

    pub fn library_count(&self) -> usize {
        self.by_name.len()
    }

    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    pub fn vm_bytes(&self) -> usize {
        self.vm.as_ref().map_or(0, |vm| vm.used_bytes())
    }

    /// The memory that the libraries take outside the interpreter.
    pub fn overhead_bytes(&self) -> usize {
        self.sources().map(|source| size_of::<Library>() + source.len()).sum::<usize>()
            + self.functions.len() * size_of::<Registered>()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Library> {
        self.by_name.values()
    }

    pub(crate) fn function(&self, name: &[u8]) -> Option<&Rc<Registered>> {
        let mut name = SmallVec::<[u8; 64]>::from_slice(name);
        name.make_ascii_lowercase();
        self.functions.get(&name[..])
    }

    /// Returns the library's name.
    pub(crate) fn load(&mut self, source: &[u8], replaces: bool, limits: Limits) -> Outcome<String> {
        let (name, _) = shebang::of_library(source)?;
        if !replaces && self.by_name.contains_key(&name) {
            return Err(error!("ERR Library '{name}' already exists"));
        }
        self.restore(&[source], true, limits).map(|()| name)
    }

    /// Adds all the libraries or none.
    pub(crate) fn restore(&mut self, sources: &[impl AsRef<[u8]>], replaces: bool, limits: Limits) -> Outcome {
        let mut added = BTreeMap::new();
        for source in sources {
            let library = self.compile(source.as_ref(), limits)?;
            if added.contains_key(&library.name) || !replaces && self.by_name.contains_key(&library.name) {
                return Err(error!("ERR Library {} already exists", library.name));
            }
            added.insert(library.name.clone(), library);
        }
        let replaced = added.keys().filter_map(|name| self.by_name.get(name));
        let freed: HashSet<_> =
            replaced.flat_map(|library| &library.functions).map(|function| key_of(function)).collect();
        let mut claimed = HashSet::default();
        for function in added.values().flat_map(|library| &library.functions) {
            let key = key_of(function);
            if self.functions.contains_key(&key) && !freed.contains(&key) || !claimed.insert(key) {
                return Err(error!("ERR Function {} already exists", function.name));
            }
        }
        freed.iter().for_each(|key| drop(self.functions.remove(key)));
        for (name, library) in added {
            self.functions.extend(library.functions.iter().map(|function| (key_of(function), function.clone())));
            self.by_name.insert(name, library);
        }
        Ok(())
    }

    pub(crate) fn delete(&mut self, name: &[u8]) -> Outcome {
        let library = str::from_utf8(name).ok().and_then(|name| self.by_name.remove(name));
        for function in library.ok_or(Error::new("ERR Library not found"))?.functions {
            self.functions.remove(&key_of(&function));
        }
        Ok(())
    }

    fn compile(&mut self, source: &[u8], limits: Limits) -> Outcome<Library> {
        let (name, code) = shebang::of_library(source)?;
        let vm = self.vm.get_or_insert_with(|| Vm::new(Purpose::Libraries, REDIS_VERSION));
        let functions =
            vm.load_library(code, limits.memory_bytes, limits.time).map_err(|cause| error!("ERR {cause}"))?;
        if functions.is_empty() {
            return Err(Error::new("ERR No functions registered"));
        }
        Ok(Library { name, source: source.into(), functions: functions.into_iter().map(Rc::new).collect() })
    }
}

//! Compiling and running scripts and libraries.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use keyfleet_resp::{Protocol, Replies};

use crate::raw::{Args, GLOBALS, Index, Interpreter, Kind, Outcome, REGISTRY, Stack};
use crate::registration::Registration;
use crate::{Debugger, ScriptFlags, Server, Unchecked, read_only, sandbox, to_reply};

/// Lua collects only as it allocates, so after a script that has grown it by this much, and doubled
/// it, everything is collected at once.
const TOLERATED_GROWTH_BYTES: usize = 4 << 20;

pub(crate) const SCRIPT_CHUNK: &[u8] = b"@user_script";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// For EVAL: keys and arguments are the globals `KEYS` and `ARGV`.
    Scripts,
    /// For FCALL: they are a function's two parameters.
    Libraries,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum LoadError {
    #[error("Error compiling script (new function): {0}")]
    Script(String),
    #[error("Error compiling function: {0}")]
    Library(String),
    #[error("Error registering functions: {0}")]
    Registration(String),
}

/// One interpreter. It lasts while it or any of its functions does.
pub struct Vm {
    interpreter: Interpreter,
    purpose: Purpose,
    /// Positions in the registry.
    globals: i32,
    loading_globals: i32,
    error_handler: i32,
    /// The positions of functions that were dropped, perhaps while another was running.
    dropped: RefCell<Vec<i32>>,
    live_bytes: Cell<usize>,
    /// A result is put together here, since it may turn out too large.
    result: RefCell<Replies>,
}

/// A compiled script, or a function of a library.
pub struct Function {
    vm: Rc<Vm>,
    position: i32,
}

pub struct Registered {
    pub name: String,
    pub description: Option<Vec<u8>>,
    pub flags: ScriptFlags,
    pub function: Function,
}

pub struct Invocation<'a> {
    /// What errors call the script: its digest, or the function's name.
    pub name: &'a [u8],
    pub keys: &'a [&'a [u8]],
    pub args: &'a [&'a [u8]],
    pub memory_limit_bytes: usize,
}

impl Vm {
    pub fn new(purpose: Purpose, redis_version: &str) -> Rc<Self> {
        let interpreter = Interpreter::new();
        let (globals, loading_globals, error_handler) = interpreter.enter(None, |stack| {
            sandbox::build(stack, redis_version);
            let globals = stack.keep();
            sandbox::build_for_loading(stack, redis_version);
            let loading_globals = stack.keep();
            stack.push_native(locate_error);
            let error_handler = stack.keep();
            stack.collect_garbage();
            (globals, loading_globals, error_handler)
        });
        let (live_bytes, dropped, result) = (interpreter.used_bytes().into(), RefCell::default(), RefCell::default());
        Rc::new(Self { interpreter, purpose, globals, loading_globals, error_handler, dropped, live_bytes, result })
    }

    pub fn used_bytes(&self) -> usize {
        self.interpreter.used_bytes()
    }

    /// Has every script of this interpreter run under a debugger.
    pub fn attach(&self, debugger: Debugger) -> &Debugger {
        self.interpreter.attach(debugger)
    }

    pub fn compile(self: &Rc<Self>, source: &[u8], memory_limit_bytes: usize) -> Result<Function, LoadError> {
        self.enter(None, memory_limit_bytes, |stack| match stack.compile(source, SCRIPT_CHUNK) {
            true => Ok(Function { vm: self.clone(), position: stack.keep() }),
            false => Err(LoadError::Script(error_text(stack))),
        })
    }

    /// Runs a library's code, which can do little but register functions.
    pub fn load_library(
        self: &Rc<Self>,
        source: &[u8],
        memory_limit_bytes: usize,
        time_limit: Option<Duration>,
    ) -> Result<Vec<Registered>, LoadError> {
        let mut server = Loading { deadline: time_limit.map(|limit| Instant::now() + limit) };
        self.enter(Some(&mut server), memory_limit_bytes, |stack| {
            if !stack.compile(source, b"@user_function") {
                return Err(LoadError::Library(error_text(stack)));
            }
            stack.shared().registrations.replace(Some(Vec::new()));
            show_globals(stack, self.loading_globals);
            let has_succeeded = stack.call(0, Some(0), None);
            show_globals(stack, self.globals);
            let registrations = stack.shared().registrations.take().into_iter().flatten();
            let adopt = |Registration { name, description, flags, position }| Registered {
                name,
                description,
                flags,
                function: Function { vm: self.clone(), position },
            };
            let functions = registrations.map(adopt).collect();
            if has_succeeded { Ok(functions) } else { Err(LoadError::Registration(error_text(stack))) }
        })
    }

    fn enter<T>(
        &self,
        server: Option<&mut dyn Server>,
        limit_bytes: usize,
        work: impl FnOnce(&mut Stack<'_>) -> T,
    ) -> T {
        self.interpreter.set_memory_limit(limit_bytes);
        self.interpreter.enter(server, |stack| {
            self.dropped.borrow_mut().drain(..).for_each(|position| stack.release(position));
            let result = work(stack);
            self.tidy(stack);
            result
        })
    }

    fn tidy(&self, stack: &mut Stack<'_>) {
        if stack.shared().has_tuned_collector.take() {
            stack.reset_collector();
        }
        if self.interpreter.take_refusal() || self.used_bytes() > 2 * self.live_bytes.get() + TOLERATED_GROWTH_BYTES {
            stack.truncate(0);
            stack.push_item(REGISTRY, self.globals);
            for name in ["KEYS", "ARGV"] {
                stack.push_nil();
                stack.set_field(1, name);
            }
            stack.collect_garbage();
            self.live_bytes.set(self.used_bytes());
        }
    }
}

impl Function {
    /// Runs it, and writes its result or its error.
    pub fn run(&self, server: &mut dyn Server, invocation: Invocation<'_>, reply: &mut Replies) {
        const HANDLER: Index = 1;
        const RESULT: Index = 2;
        let vm = &*self.vm;
        vm.enter(Some(server), invocation.memory_limit_bytes, |stack| {
            stack.shared().command_reply.borrow_mut().set_protocol(Protocol::Resp2);
            stack.push_item(REGISTRY, vm.error_handler);
            stack.push_item(REGISTRY, self.position);
            if vm.purpose == Purpose::Scripts {
                stack.push_item(REGISTRY, vm.globals);
                for (name, words) in [("KEYS", invocation.keys), ("ARGV", invocation.args)] {
                    push_words(stack, words);
                    stack.set_field(RESULT + 1, name);
                }
                stack.pop(1);
            } else {
                push_words(stack, invocation.keys);
                push_words(stack, invocation.args);
            }
            if !stack.call(stack.top() - RESULT, Some(1), Some(HANDLER)) {
                return write_failure(stack, RESULT, invocation.name, reply);
            }
            let mut result = vm.result.borrow_mut();
            result.set_protocol(reply.protocol());
            if to_reply::write(stack, RESULT, &mut result).is_ok() {
                reply.append(&mut result);
            } else {
                result.clear();
                to_reply::send_error(
                    stack,
                    b"ERR The script's reply does not fit in script-memory-limit",
                    false,
                    reply,
                );
            }
        });
    }
}

impl Drop for Function {
    fn drop(&mut self) {
        self.vm.dropped.borrow_mut().push(self.position);
    }
}

fn show_globals(stack: &mut Stack<'_>, position: i32) {
    stack.push_item(REGISTRY, position);
    read_only::redirect(stack, GLOBALS, stack.top());
    stack.pop(1);
}

fn push_words(stack: &mut Stack<'_>, words: &[&[u8]]) {
    stack.push_table(words.len(), 0);
    let table = stack.top();
    for (position, word) in (1..).zip(words) {
        stack.push_bytes(word);
        stack.set_item(table, position);
    }
}

/// Turns any error into `{error table, position}` while the frames that raised it still exist.
fn locate_error(args: Args<'_>, stack: &mut Stack<'_>) -> Outcome {
    let located = stack.new_table();
    match args.kind(1) {
        Kind::Table => stack.push_copy(1),
        Kind::Boolean => stack.push_wrapped("err", format!("ERR {}", stack.is_true(1)).as_bytes()),
        kind => stack.push_wrapped("err", &[b"ERR ", args.as_bytes(1).unwrap_or(kind.name().as_bytes())].concat()),
    }
    stack.set_item(located, 1);
    if let Some((chunk, line)) = stack.position() {
        stack.push_bytes(format!("{chunk}:{line}"));
        stack.set_item(located, 2);
    }
    Ok(1)
}

#[cold]
fn write_failure(stack: &mut Stack<'_>, error: Index, name: &[u8], reply: &mut Replies) {
    let name = String::from_utf8_lossy(name);
    // Running out of memory bypasses the handler.
    if stack.kind(error) != Kind::Table {
        let text = format!("ERR Error running script {name}, {}", error_text(stack));
        return to_reply::send_error(stack, text.as_bytes(), false, reply);
    }
    stack.push_item(error, 1);
    stack.push_item(error, 2);
    let place = stack.bytes(-1).map(|place| format!(" script: {name}, on {}.", String::from_utf8_lossy(place)));
    to_reply::write_error(stack, error + 1, &place.unwrap_or_default(), reply);
}

/// The text of the error on top, which no handler has seen.
pub(crate) fn error_text(stack: &mut Stack<'_>) -> String {
    if stack.kind(-1) == Kind::Table {
        stack.push_field(stack.top(), "err");
    }
    String::from_utf8_lossy(stack.bytes(-1).unwrap_or(b"unknown error")).into_owned()
}

/// The server while a library loads. Its commands are out of the library's reach then.
struct Loading {
    deadline: Option<Instant>,
}

impl Server for Loading {
    fn call(&mut self, _: &[&[u8]], reply: &mut Replies) {
        reply.error("ERR A library cannot run commands while it loads");
    }

    fn permits(&mut self, _: &[&[u8]]) -> Result<bool, Unchecked> {
        Ok(false)
    }

    fn set_replication(&mut self, _: bool, _: bool) {}

    fn check_in(&mut self) -> Result<(), &'static str> {
        let is_late = self.deadline.is_some_and(|deadline| Instant::now() > deadline);
        if is_late { Err("ERR FUNCTION LOAD timeout") } else { Ok(()) }
    }

    fn note_error(&mut self, _: &[u8], _: bool) {}
}

//! Scripts in an interpreter, with a server that only echoes.

mod conversions;
mod libraries;
mod limits;
mod sandbox;

use std::rc::Rc;

use keyfleet_lua::{Function, Invocation, Purpose, Server, Unchecked, Vm};
use keyfleet_resp::{Protocol, Replies};

const MEMORY_LIMIT_BYTES: usize = 4 << 20;
const STOPPED: &str = "ERR stopped";

/// Its command `raw` replies with its argument as it is, and any other with its words.
struct Echo {
    check_ins_left: usize,
}

impl Server for Echo {
    fn call(&mut self, args: &[&[u8]], reply: &mut Replies) {
        match args {
            [b"raw", bytes] => reply.raw(bytes),
            _ => reply.bulks(args),
        }
    }

    fn permits(&mut self, _: &[&[u8]]) -> Result<bool, Unchecked> {
        Ok(true)
    }

    fn set_replication(&mut self, _: bool, _: bool) {}

    fn check_in(&mut self) -> Result<(), &'static str> {
        self.check_ins_left.checked_sub(1).map(|left| self.check_ins_left = left).ok_or(STOPPED)
    }

    fn note_error(&mut self, _: &[u8], _: bool) {}
}

struct Lua {
    vm: Rc<Vm>,
    protocol: Protocol,
    check_ins: usize,
}

impl Lua {
    fn new() -> Self {
        Self { vm: Vm::new(Purpose::Scripts, "7.4.0"), protocol: Protocol::Resp2, check_ins: usize::MAX }
    }

    fn call(&self, function: &Function, args: &[&[u8]]) -> String {
        let mut reply = Replies::new(self.protocol);
        let invocation = Invocation { name: b"test", keys: &[], args, memory_limit_bytes: MEMORY_LIMIT_BYTES };
        function.run(&mut Echo { check_ins_left: self.check_ins }, invocation, &mut reply);
        String::from_utf8_lossy(reply.contiguous()).trim_end().replace("\r\n", " ")
    }

    /// The reply's lines, with spaces between them.
    #[track_caller]
    fn run(&self, source: &str) -> String {
        self.call(&self.vm.compile(source.as_bytes(), MEMORY_LIMIT_BYTES).unwrap(), &[])
    }

    /// The value of an expression, as Lua prints it.
    #[track_caller]
    fn show(&self, expression: &str) -> String {
        let reply = self.run(&format!("return {{ok = tostring({expression})}}"));
        reply.strip_prefix('+').unwrap_or(&reply).to_owned()
    }

    #[track_caller]
    fn assert_fails(&self, source: &str, cause: &str) {
        let reply = self.run(source);
        assert!(reply.starts_with('-') && reply.contains(cause), "{source} gave {reply:.200}");
    }
}

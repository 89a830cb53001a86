//! What can be typed at the console.

use super::{Debugger, MAX_VALUE_BYTES, Mode};
use crate::raw::{GLOBALS, Kind, Outcome, Stack};
use crate::{read_only, vm};

const LISTED_CONTEXT: usize = 5;
const MIN_VALUE_BYTES: usize = 60;

const HELP: &str = "\
Each command can be cut to its first letter.
help                  This list.
step, next            Run one line.
continue              Run until a breakpoint.
list [line [around]]  The source near a line; 0 is the current one.
whole                 All of the source.
print [name]          The local variables, or one variable, KEYS or ARGV.
break                 The breakpoints.
break line ...        Add a breakpoint; -line removes one, and 0 removes all.
trace                 The calls that led here.
eval code             Run Lua code, which does not see the local variables.
redis command ...     Run a command as the script would.
maxlen [bytes]        Where values and replies are cut; 0 is 1 MB, the most.
abort                 End the script. In sync mode, what it wrote so far stays.
In a script, redis.debug(...) prints values here, and redis.breakpoint() stops before the next line.";

/// Lua calls no hook inside a hook, so the console's code gets a thread in which it can be stopped.
const IN_COROUTINE: &[u8] = b"return coroutine.resume(coroutine.create(...))";

fn number(word: &[u8]) -> Option<i64> {
    keyfleet_resp::parse_integer(word)
}

impl Debugger {
    pub(super) fn obey(&self, stack: &mut Stack<'_>, words: &[Vec<u8>]) -> Outcome<()> {
        let top = stack.top();
        match (&words[0].to_ascii_lowercase()[..], &words[1..]) {
            (b"h" | b"help", _) => HELP.lines().for_each(|line| self.say(line)),
            (b"s" | b"step" | b"n" | b"next", _) => self.mode.set(Mode::Stepping),
            (b"c" | b"continue", _) => self.mode.set(Mode::Running),
            (b"l" | b"list", args) => {
                let given = |at: usize| usize::try_from(number(args.get(at)?)?).ok();
                let line = given(0).filter(|&line| line > 0).unwrap_or(self.line.get());
                self.list(line, given(1).unwrap_or(LISTED_CONTEXT));
            }
            (b"w" | b"whole", _) => self.list(1, usize::MAX),
            (b"p" | b"print", []) => self.print_locals(stack),
            (b"p" | b"print", [name]) => self.print(stack, &String::from_utf8_lossy(name)),
            (b"b" | b"break", []) => self.list_breakpoints(),
            (b"b" | b"break", lines) => lines.iter().for_each(|line| self.change_breakpoint(line)),
            (b"t" | b"trace", _) => self.trace(stack),
            (b"e" | b"eval", code @ [_, ..]) => self.eval(stack, &code.join(&b' ')),
            (b"r" | b"redis" | b"v" | b"valkey" | b"server", command @ [_, ..]) => {
                let command: Vec<&[u8]> = command.iter().map(Vec::as_slice).collect();
                let mut reply = keyfleet_resp::Replies::new(stack.shared().command_reply.borrow().protocol());
                stack.shared().with_server(|server| server.call(&command, &mut reply))?;
                self.after_command(&command, reply.contiguous());
            }
            (b"m" | b"maxlen", args) => self.limit_values(args.first()),
            (b"a" | b"abort", _) => return stack.shared().halt("ERR script aborted for user request"),
            _ => self.say("<error> Unknown Lua debugger command or wrong number of arguments."),
        }
        stack.truncate(top);
        Ok(())
    }

    fn list(&self, line: usize, context: usize) {
        let last = line.saturating_add(context).min(self.source.len());
        (line.saturating_sub(context)..=last).for_each(|line| self.say_source(line));
    }

    fn print_locals(&self, stack: &mut Stack<'_>) {
        let mut has_any = false;
        for position in 1.. {
            let Some(name) = stack.push_local(0, position) else { break };
            if name != "(*temporary)" {
                self.say_top(stack, &format!("<value> {name} = "));
                has_any = true;
            }
            stack.pop(1);
        }
        if !has_any {
            self.say("No local variables in the current context.");
        }
    }

    fn print(&self, stack: &mut Stack<'_>, wanted: &str) {
        for level in 0.. {
            if stack.frame(level).is_none() {
                break;
            }
            let names = (1..).map_while(|position| stack.push_local(level, position).inspect(|_| stack.pop(1)));
            // A later variable hides an earlier one of the same name.
            if let Some((position, _)) = (1..).zip(names).filter(|(_, name)| name == wanted).last() {
                stack.push_local(level, position);
                return self.say_top(stack, "<value> ");
            }
        }
        if !matches!(wanted, "KEYS" | "ARGV") {
            return self.say("No such variable.");
        }
        read_only::push_original_of(stack, GLOBALS);
        stack.push_field(stack.top(), wanted);
        self.say_top(stack, "<value> ");
    }

    fn say_top(&self, stack: &mut Stack<'_>, label: &str) {
        self.say_cut(label, |text| text.value(stack, stack.top()));
    }

    fn list_breakpoints(&self) {
        let lines = self.breakpoints.borrow();
        match lines.len() {
            0 => self.say("No breakpoints set. Use 'b <line>' to add one."),
            count => self.say(format!("{count} breakpoints set:")),
        }
        lines.iter().for_each(|&line| self.say_source(line));
    }

    fn change_breakpoint(&self, word: &[u8]) {
        let Some(given) = number(word) else {
            return self.say(format!("Invalid argument:'{}'", String::from_utf8_lossy(word)));
        };
        let line = given.unsigned_abs() as usize;
        match given {
            0 => {
                self.breakpoints.take();
                self.say("All breakpoints removed.");
            }
            ..0 if self.breakpoints.borrow_mut().remove(&line) => self.say("Breakpoint removed."),
            ..0 => self.say("No breakpoint in the specified line."),
            _ if line > self.source.len() => self.say("Wrong line number."),
            _ => {
                self.breakpoints.borrow_mut().insert(line);
                self.list(line, 1);
            }
        }
    }

    fn trace(&self, stack: &Stack<'_>) {
        let frames = (0..).map_while(|level| stack.frame(level));
        for (depth, (name, line)) in frames.filter_map(|frame| Some((frame.name, frame.line?))).enumerate() {
            self.say(format!("{} {}:", if depth == 0 { "In" } else { "From" }, name.as_deref().unwrap_or("top level")));
            self.say_source(line);
        }
    }

    /// The code is an expression, or else statements.
    fn eval(&self, stack: &mut Stack<'_>, code: &[u8]) {
        const CHUNK: &[u8] = b"@ldb_eval";
        let is_compiled = stack.compile(IN_COROUTINE, CHUNK)
            && (stack.compile(&[b"return ", code].concat(), CHUNK) || {
                stack.pop(1);
                stack.compile(code, CHUNK)
            });
        if is_compiled && stack.call(1, Some(2), None) && stack.kind(-2) == Kind::Boolean && stack.is_true(-2) {
            self.say_top(stack, "<retval> ");
        } else {
            self.say(format!("<error> {}", vm::error_text(stack)));
        }
    }

    fn limit_values(&self, given: Option<&Vec<u8>>) {
        match given.map(|word| number(word).and_then(|bytes| usize::try_from(bytes).ok())) {
            None => {}
            Some(None) => return self.say("<error> maxlen takes a number of bytes."),
            Some(Some(0)) => self.value_bytes.set(MAX_VALUE_BYTES),
            Some(Some(bytes)) => self.value_bytes.set(bytes.clamp(MIN_VALUE_BYTES, MAX_VALUE_BYTES)),
        }
        self.say(format!("<value> replies are truncated at {} bytes.", self.value_bytes.get()));
    }
}

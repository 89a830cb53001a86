//! A script's result as a reply.

use keyfleet_resp::Replies;

use crate::MAX_NESTING;
use crate::from_reply::COUNTED;
use crate::raw::{Index, Kind, Outcome, Stack};

/// Fails if the reply would not fit in the memory that the script has left: a small table that
/// holds another many times over can stand for a reply of any size.
pub fn write(stack: &mut Stack<'_>, value: Index, reply: &mut Replies) -> Outcome<()> {
    let has_booleans = stack.shared().command_reply.borrow().is_resp3();
    Writer { reply, has_booleans }.value(stack, value, 0)
}

/// Sends the `err` of the table at `table`, with something after it, and has the server count it.
pub fn write_error(stack: &mut Stack<'_>, table: Index, suffix: &str, reply: &mut Replies) {
    stack.push_field(table, COUNTED);
    stack.push_field(table, "err");
    let text = stack.bytes(-1).unwrap_or(b"ERR unknown error");
    send_error(stack, &[text, suffix.as_bytes()].concat(), stack.is_true(-2), reply);
    stack.pop(2);
}

pub fn send_error(stack: &Stack<'_>, text: &[u8], is_from_command: bool, reply: &mut Replies) {
    reply.error(text);
    _ = stack.shared().with_server(|server| server.note_error(text, is_from_command));
}

struct Writer<'a> {
    reply: &'a mut Replies,
    /// The script has chosen RESP3, in which `false` is not the null.
    has_booleans: bool,
}

impl Writer<'_> {
    fn value(&mut self, stack: &mut Stack<'_>, value: Index, depth: usize) -> Outcome<()> {
        if depth > 0 {
            stack.check_memory(self.reply.len())?;
        }
        match stack.kind(value) {
            Kind::String => self.reply.bulk(stack.bytes(value).unwrap_or_default()),
            Kind::Number => self.reply.integer(stack.number(value) as i64),
            Kind::Boolean if self.has_booleans => self.reply.boolean(stack.is_true(value)),
            Kind::Boolean if stack.is_true(value) => self.reply.integer(1),
            Kind::Table if depth >= MAX_NESTING => self.reply.error("ERR reached lua stack limit"),
            Kind::Table => {
                stack.reserve(6)?;
                let top = stack.top();
                if !self.tagged(stack, value, depth)? {
                    self.array(stack, value, depth)?;
                }
                stack.truncate(top);
            }
            _ => self.reply.null(),
        }
        Ok(())
    }

    /// Writes a table that stands for something other than an array, if it does.
    fn tagged(&mut self, stack: &mut Stack<'_>, table: Index, depth: usize) -> Outcome<bool> {
        let field = stack.top() + 1;
        let has = |stack: &mut Stack<'_>, name, kind| {
            stack.truncate(field - 1);
            stack.push_field(table, name) == kind
        };
        if has(stack, "err", Kind::String) {
            write_error(stack, table, "", self.reply);
        } else if has(stack, "ok", Kind::String) {
            self.reply.status(stack.bytes(field).unwrap_or_default());
        } else if has(stack, "double", Kind::Number) {
            self.reply.double(stack.number(field));
        } else if has(stack, "big_number", Kind::String) {
            let digits = stack.bytes(field).unwrap_or_default().iter();
            let one_line = digits.map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte });
            self.reply.big_number(&one_line.collect::<Vec<_>>());
        } else if has(stack, "verbatim_string", Kind::Table)
            && stack.push_field(field, "format") == Kind::String
            && stack.push_field(field, "string") == Kind::String
        {
            let format = stack.bytes(-2).unwrap_or_default();
            let format = std::array::from_fn(|at| format.get(at).copied().unwrap_or(b' '));
            self.reply.verbatim(&format, stack.bytes(-1).unwrap_or_default());
        } else if has(stack, "map", Kind::Table) {
            self.reply.map(count_fields(stack, field)?);
            stack.for_each(field, |stack, key| {
                self.value(stack, key, depth + 1)?;
                self.value(stack, key + 1, depth + 1)
            })?;
        } else if has(stack, "set", Kind::Table) {
            self.reply.set(count_fields(stack, field)?);
            stack.for_each(field, |stack, key| self.value(stack, key, depth + 1))?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// An array ends before its first nil.
    fn array(&mut self, stack: &mut Stack<'_>, table: Index, depth: usize) -> Outcome<()> {
        let (item, mut len) = (stack.top() + 1, 0);
        while stack.push_item(table, len + 1) != Kind::Nil {
            stack.truncate(item - 1);
            len += 1;
        }
        self.reply.array(len as usize);
        for position in 1..=len {
            stack.truncate(item - 1);
            stack.push_item(table, position);
            self.value(stack, item, depth + 1)?;
        }
        Ok(())
    }
}

fn count_fields(stack: &mut Stack<'_>, table: Index) -> Outcome<usize> {
    let mut count = 0;
    stack.for_each(table, |_, _| {
        count += 1;
        Ok(())
    })?;
    Ok(count)
}

//! A command's reply as a Lua value, read straight from its bytes.

use keyfleet_resp::{parse_double, parse_integer};

use crate::raw::{Outcome, Raise, Stack};

/// Marks an error table as a command's, whose error has been counted already. The name is Redis's.
pub const COUNTED: &str = "ignore_error_stats_update";

/// A command that has written nothing gives `false`, as a null does.
pub fn push(stack: &mut Stack<'_>, mut reply: &[u8]) -> Outcome<()> {
    if reply.is_empty() {
        stack.push_boolean(false);
        return Ok(());
    }
    stack.check_memory(reply.len())?;
    push_next(stack, &mut reply)
}

fn malformed() -> Raise {
    Raise::reply("ERR The command's reply is not valid RESP")
}

fn take_line<'a>(rest: &mut &'a [u8], len: usize) -> Outcome<&'a [u8]> {
    let (line, after) = rest.split_at_checked(len).ok_or_else(malformed)?;
    *rest = after.get(2..).ok_or_else(malformed)?;
    Ok(line)
}

/// Commands' replies are only a few levels deep.
fn push_next(stack: &mut Stack<'_>, rest: &mut &[u8]) -> Outcome<()> {
    let end = rest.iter().position(|&byte| byte == b'\r').ok_or_else(malformed)?;
    let (&kind, line) = take_line(rest, end)?.split_first().ok_or_else(malformed)?;
    let len = || parse_integer(line).and_then(|len| usize::try_from(len).ok()).ok_or_else(malformed);
    match (kind, line) {
        (b'$' | b'*', b"-1") => stack.push_boolean(false),
        (b'$', _) => stack.push_bytes(take_line(rest, len()?)?),
        (b':', _) => stack.push_number(parse_integer(line).ok_or_else(malformed)? as f64),
        (b'+', _) => stack.push_wrapped("ok", line),
        (b'-', _) => {
            stack.push_wrapped("err", line);
            stack.push_boolean(true);
            stack.set_field(stack.top() - 1, COUNTED);
        }
        (b'_', _) => stack.push_nil(),
        (b'#', _) => stack.push_boolean(line == b"t"),
        (b'(', _) => stack.push_wrapped("big_number", line),
        (b',', _) => {
            let wrapper = stack.new_table();
            stack.push_number(parse_double(line).unwrap_or(f64::NAN));
            stack.set_field(wrapper, "double");
        }
        (b'=', _) => {
            let (format, text) = take_line(rest, len()?)?.split_at_checked(4).ok_or_else(malformed)?;
            let wrapper = stack.new_table();
            stack.push_wrapped("string", text);
            stack.push_bytes(&format[..3]);
            stack.set_field(wrapper + 1, "format");
            stack.set_field(wrapper, "verbatim_string");
        }
        (b'*' | b'>', _) => push_array(stack, rest, len()?)?,
        (b'%', _) => push_fields(stack, rest, len()?, "map")?,
        (b'~', _) => push_fields(stack, rest, len()?, "set")?,
        // Scripts do not see attributes.
        (b'|', _) => {
            push_fields(stack, rest, len()?, "map")?;
            stack.pop(1);
            push_next(stack, rest)?;
        }
        _ => return Err(malformed()),
    }
    Ok(())
}

fn push_array(stack: &mut Stack<'_>, rest: &mut &[u8], len: usize) -> Outcome<()> {
    stack.reserve(5)?;
    stack.push_table(len, 0);
    let table = stack.top();
    for position in (1..).take(len) {
        stack.check_memory(0)?;
        push_next(stack, rest)?;
        stack.set_item(table, position);
    }
    Ok(())
}

/// A map or a set, inside a table that says which it is.
fn push_fields(stack: &mut Stack<'_>, rest: &mut &[u8], len: usize, kind: &str) -> Outcome<()> {
    stack.reserve(7)?;
    let wrapper = stack.new_table();
    stack.push_table(0, len);
    for _ in 0..len {
        stack.check_memory(0)?;
        push_next(stack, rest)?;
        match kind {
            "set" => stack.push_boolean(true),
            _ => push_next(stack, rest)?,
        }
        stack.set(wrapper + 1)?;
    }
    stack.set_field(wrapper, kind);
    Ok(())
}

//! `redis.register_function`.

use crate::raw::{Args, Index, Kind, Outcome, Raise, Stack};
use crate::{ScriptFlags, api};

/// A function of the library that is being loaded.
pub struct Registration {
    pub name: String,
    pub description: Option<Vec<u8>>,
    pub flags: ScriptFlags,
    /// Where the registry keeps it.
    pub position: i32,
}

/// Whether a library or a function may have this name.
pub fn is_valid_name(name: &[u8]) -> bool {
    !name.is_empty() && name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

/// The arguments, in either form. The callback is on top of the stack.
#[derive(Default)]
struct Request {
    name: Vec<u8>,
    description: Option<Vec<u8>>,
    flags: ScriptFlags,
}

pub fn register_function(args: Args<'_>, stack: &mut Stack<'_>) -> Outcome {
    let this = format!("{}.register_function", api::table_name(stack));
    let mut registrations = stack.shared().registrations.borrow_mut();
    let Some(registrations) = registrations.as_mut() else {
        return refuse(format!("{this} can only be called on FUNCTION LOAD command"));
    };
    let Request { name, description, flags } = match args.count() {
        1 => read_named(args, stack, &this)?,
        2 => read_positional(args, stack, &this)?,
        _ => return refuse(format!("wrong number of arguments to {this}")),
    };
    if !is_valid_name(&name) {
        return refuse(
            "Function names can only contain letters, numbers, or underscores(_) and must be at least one character long",
        );
    }
    if registrations.iter().any(|known| known.name.as_bytes().eq_ignore_ascii_case(&name)) {
        return refuse("Function already exists in the library");
    }
    // The copies live outside the interpreter, and many can be made from one string.
    let copied_bytes =
        |name: &[u8], description: &Option<Vec<u8>>| name.len() + description.as_ref().map_or(0, Vec::len);
    let earlier_bytes: usize =
        registrations.iter().map(|known| copied_bytes(known.name.as_bytes(), &known.description)).sum();
    stack.check_memory(earlier_bytes + copied_bytes(&name, &description))?;
    let name = String::from_utf8_lossy(&name).into_owned();
    registrations.push(Registration { name, description, flags, position: stack.keep() });
    Ok(0)
}

fn refuse<T>(text: impl AsRef<str>) -> Outcome<T> {
    Err(Raise::reply(format!("ERR {}", text.as_ref())))
}

fn read_positional(args: Args<'_>, stack: &mut Stack<'_>, this: &str) -> Outcome<Request> {
    let Some(name) = args.as_bytes(1) else { return refuse(format!("first argument to {this} must be a string")) };
    if args.kind(2) != Kind::Function {
        return refuse(format!("second argument to {this} must be a function"));
    }
    stack.push_copy(2);
    Ok(Request { name: name.to_vec(), ..Request::default() })
}

fn read_named(args: Args<'_>, stack: &mut Stack<'_>, this: &str) -> Outcome<Request> {
    if args.kind(1) != Kind::Table {
        return refuse(format!(
            "calling {this} with a single argument is only applicable to Lua table (representing named arguments)."
        ));
    }
    let (mut name, mut request) = (None, Request::default());
    stack.push_nil();
    let callback = stack.top();
    stack.for_each(1, |stack, key| {
        if stack.kind(key) != Kind::String {
            return refuse(format!("named argument key given to {this} is not a string"));
        }
        let field = String::from_utf8_lossy(stack.bytes(key).unwrap_or_default()).to_ascii_lowercase();
        match (&field[..], stack.kind(-1)) {
            ("function_name", Kind::String | Kind::Number) => name = stack.bytes(-1).map(<[u8]>::to_vec),
            ("description", Kind::String | Kind::Number) => request.description = stack.bytes(-1).map(<[u8]>::to_vec),
            ("callback", Kind::Function) => stack.replace(callback),
            ("flags", Kind::Table) => request.flags = read_flags(stack, key + 1)?,
            ("function_name" | "description", _) => {
                return refuse(format!("{field} argument given to {this} must be a string"));
            }
            ("callback", _) => return refuse(format!("callback argument given to {this} must be a function")),
            ("flags", _) => {
                return refuse(format!("flags argument to {this} must be a table representing function flags"));
            }
            _ => return refuse(format!("unknown argument given to {this}")),
        }
        Ok(())
    })?;
    match name {
        None => refuse(format!("{this} must get a function name argument")),
        Some(_) if stack.kind(callback) == Kind::Nil => refuse(format!("{this} must get a callback argument")),
        Some(name) => Ok(Request { name, ..request }),
    }
}

fn read_flags(stack: &mut Stack<'_>, table: Index) -> Outcome<ScriptFlags> {
    let (mut flags, mut position) = (ScriptFlags::empty(), 1);
    while stack.push_item(table, position) != Kind::Nil {
        match stack.bytes(-1).and_then(|name| ScriptFlags::named(&name.to_ascii_lowercase())) {
            Some(flag) => flags |= flag,
            None => return refuse("unknown flag given"),
        }
        stack.pop(1);
        position += 1;
    }
    Ok(flags)
}

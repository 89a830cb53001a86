//! Tables that scripts cannot change, so that no script affects the next.
//!
//! Stock Lua has none, so a script gets an empty proxy whose metatable, which it cannot reach, leads
//! to the real table. The functions that bypass metatables get a guard.

use crate::raw::{Args, Index, Kind, Outcome, REGISTRY, Raise, Stack};

/// In the registry: a table from each proxy to its real table.
const ORIGINALS: &str = "originals";
/// In the registry: what `getmetatable` gives for a proxy.
const DECOY: &str = "decoy";

const REFUSAL: &str = "Attempt to modify a readonly table";

pub fn prepare(stack: &mut Stack<'_>) {
    stack.new_table();
    stack.set_field(REGISTRY, ORIGINALS);
    stack.push_boolean(false);
    stack.set_field(REGISTRY, DECOY);
    stack.new_table();
    wrap(stack);
    stack.set_field(REGISTRY, DECOY);
}

/// Replaces the table on top with a proxy.
pub fn wrap(stack: &mut Stack<'_>) {
    let (original, proxy, metatable) = (stack.top(), stack.new_table(), stack.new_table());
    stack.set_natives(metatable, &[("__newindex", |_, _| Err(Raise::message(REFUSAL)))]);
    stack.push_field(REGISTRY, DECOY);
    stack.set_field(metatable, "__metatable");
    stack.set_metatable(proxy);
    redirect(stack, proxy, original);
    stack.replace(original);
}

/// Makes a proxy show another table.
pub fn redirect(stack: &mut Stack<'_>, proxy: Index, original: Index) {
    let top = stack.top();
    stack.push_metatable(proxy);
    stack.push_copy(original);
    stack.set_field(top + 1, "__index");
    stack.push_field(REGISTRY, ORIGINALS);
    stack.push_copy(proxy);
    stack.push_copy(original);
    stack.set(top + 2).expect("a table is a valid key");
    stack.truncate(top);
}

/// Pushes a proxy's real table, or nil for any other value, and one value below.
#[inline]
pub fn push_original_of(stack: &mut Stack<'_>, proxy: Index) -> Kind {
    stack.push_field(REGISTRY, ORIGINALS);
    stack.push_copy(proxy);
    stack.look_up(stack.top() - 1)
}

/// If the first argument is a proxy, pushes its real table and one value below.
#[inline]
fn push_original(args: Args<'_>, stack: &mut Stack<'_>) -> bool {
    if args.kind(1) != Kind::Table || !stack.push_metatable(1) {
        return false;
    }
    stack.pop(1);
    let is_proxy = push_original_of(stack, 1) == Kind::Table;
    if !is_proxy {
        stack.pop(2);
    }
    is_proxy
}

/// Guards a function that changes its first argument.
pub fn refuse_proxy(args: Args<'_>, stack: &mut Stack<'_>) -> Outcome<()> {
    if push_original(args, stack) { Err(Raise::message(REFUSAL)) } else { Ok(()) }
}

/// Guards a function that reads its first argument, and neither returns it nor passes it on.
pub fn see_through_proxy(args: Args<'_>, stack: &mut Stack<'_>) -> Outcome<()> {
    if push_original(args, stack) {
        stack.replace(1);
        stack.pop(1);
    }
    Ok(())
}

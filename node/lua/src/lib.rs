//! Lua 5.1 in a sandbox, with the libraries that Redis scripts expect. It knows no command and no
//! key: a [`Server`] runs what a script asks for.
//!
//! | Modules | Job |
//! |---|---|
//! | `raw` | The interpreter's C interface behind a safe face, and its memory limit |
//! | `vm` | Compiling and running scripts and libraries |
//! | `sandbox`, `read_only` | What a script can reach, and what it cannot change |
//! | `api`, `registration` | The `redis` table |
//! | `from_reply`, `to_reply` | RESP to Lua values, and back |
//! | `debugger` | Stepping through a script from `redis-cli --ldb` |
//! | `libraries` | cjson, cmsgpack, struct, bit and math.random |

mod api;
mod args;
mod debugger;
mod flags;
mod from_reply;
mod libraries;
mod raw;
mod read_only;
mod registration;
mod sandbox;
mod server;
mod to_reply;
mod vm;

pub use debugger::{Console, Debugger};
pub use flags::ScriptFlags;
pub use registration::is_valid_name;
pub use server::{Server, Unchecked};
pub use vm::{Function, Invocation, LoadError, Purpose, Registered, Vm};

/// The most that an interpreter may be allowed. Below it, no table or string reaches the sizes at
/// which Lua's own `int` counters give out.
pub const MAX_MEMORY_BYTES: usize = 2 << 30;

/// How deep tables may nest in a reply, in JSON and in MessagePack.
pub const MAX_NESTING: usize = 1000;

/// A SHA-1 digest, in lower-case hexadecimal.
pub fn sha1_hex(bytes: &[u8]) -> [u8; 40] {
    let digest = sha1_smol::Sha1::from(bytes).digest().bytes();
    std::array::from_fn(|at| b"0123456789abcdef"[usize::from(digest[at / 2] >> (4 - at % 2 * 4) & 15)])
}

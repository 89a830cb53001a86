//! The flags of commands and of their keys, under the names that COMMAND gives them.

/// Declares a set of flags, and each as a bare constant so that table rows stay short.
macro_rules! flag_set {
    ($(#[$doc:meta])* $set:ident { $($(#[$flag_doc:meta])* $flag:ident = $bit:literal,)* }) => {
        bitflags::bitflags! {
            $(#[$doc])*
            #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
            pub struct $set: u32 { $(const $flag = 1 << $bit;)* }
        }
        $($(#[$flag_doc])* pub const $flag: $set = $set::$flag;)*
    };
}

flag_set! {
    Flags {
        WRITE = 0,
        READONLY = 1,
        /// May use more memory, so it is refused above `maxmemory`.
        DENYOOM = 2,
        ADMIN = 3,
        PUBSUB = 4,
        NOSCRIPT = 5,
        BLOCKING = 6,
        /// Allowed while data is loading.
        LOADING = 7,
        /// Allowed on a replica whose link is down.
        STALE = 8,
        SKIP_MONITOR = 9,
        SKIP_SLOWLOG = 10,
        /// Acts as if ASKING came before it.
        ASKING = 11,
        FAST = 12,
        NO_AUTH = 13,
        NO_MANDATORY_KEYS = 14,
        NO_ASYNC_LOADING = 15,
        NO_MULTI = 16,
        MOVABLEKEYS = 17,
        /// Allowed while a script is running too long.
        ALLOW_BUSY = 18,
        /// No write, but may add to the stream of effects.
        MAY_REPLICATE = 24,
        /// Subject to `enable-debug-command`.
        PROTECTED = 25,
        /// Run at once between MULTI and EXEC.
        UNQUEUED = 26,
        /// Allowed to a RESP2 client that has subscriptions.
        SUBSCRIBED = 27,
        /// Its first argument names a script, whose own flags may stand in for these.
        RUNS_SCRIPT = 31,
    }
}

impl Flags {
    /// Those that COMMAND shows.
    pub const PUBLIC: Self = Self::from_bits_truncate((1 << 24) - 1);
}

flag_set! {
    KeyFlags {
        RO = 0,
        RW = 1,
        /// Overwritten without being read.
        OW = 2,
        /// Removed.
        RM = 3,
        /// The value reaches the client.
        ACCESS = 4,
        UPDATE = 5,
        INSERT = 6,
        DELETE = 7,
        /// Routed like a key, but a shard channel.
        NOT_KEY = 8,
        INCOMPLETE = 9,
        VARIABLE_FLAGS = 10,
    }
}

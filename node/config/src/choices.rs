//! The values of directives that take one of a few words.

pub use crate::kinds::Choice;

macro_rules! choices {
    ($($(#[$doc:meta])* $name:ident { $first:ident = $first_text:literal $(, $variant:ident = $text:literal)* $(,)? })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
        pub enum $name {
            #[default]
            $first,
            $($variant,)*
        }

        impl Choice for $name {
            const NAMES: &'static [(&'static str, Self)] = &[($first_text, Self::$first) $(, ($text, Self::$variant))*];
        }
    )*};
}

choices! {
    LogLevel { Debug = "debug", Verbose = "verbose", Notice = "notice", Warning = "warning", Nothing = "nothing" }
    EvictionPolicy {
        VolatileLru = "volatile-lru",
        VolatileLfu = "volatile-lfu",
        VolatileRandom = "volatile-random",
        VolatileTtl = "volatile-ttl",
        AllKeysLru = "allkeys-lru",
        AllKeysLfu = "allkeys-lfu",
        AllKeysRandom = "allkeys-random",
        NoEviction = "noeviction",
    }
    FsyncPolicy { EverySecond = "everysec", Always = "always", No = "no" }
    /// Who may do something dangerous.
    Permission { No = "no", Yes = "yes", Local = "local" }
    ClientCertificates { No = "no", Yes = "yes", Optional = "optional" }
    ChannelDefault { AllChannels = "allchannels", ResetChannels = "resetchannels" }
    EndpointType { Ip = "ip", Hostname = "hostname", Unknown = "unknown-endpoint" }
    /// What a replica does when a command from its primary or its AOF fails.
    PropagationErrors { Ignore = "ignore", Panic = "panic", PanicOnReplicas = "panic-on-replicas" }
    DisklessLoad { Disabled = "disabled", OnEmptyDb = "on-empty-db", SwapDb = "swapdb", FlushBeforeLoad = "flush-before-load" }
    OomAdjustment { No = "no", Yes = "yes", Relative = "relative", Absolute = "absolute" }
    Supervision { Upstart = "upstart", Systemd = "systemd", Auto = "auto", No = "no" }
}

impl EvictionPolicy {
    #[inline]
    pub fn counts_frequency(self) -> bool {
        matches!(self, Self::VolatileLfu | Self::AllKeysLfu)
    }

    pub fn is_volatile_only(self) -> bool {
        matches!(self, Self::VolatileLru | Self::VolatileLfu | Self::VolatileRandom | Self::VolatileTtl)
    }
}

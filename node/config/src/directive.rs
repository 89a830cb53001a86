//! A directive: a name that reaches one field of the [`Config`].

use keyfleet_resp::words::quote;

use crate::Config;
use crate::directives::DIRECTIVES;
use crate::inert::INERT;
use crate::kinds::Refusal;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Traits: u8 {
        /// Set at start only.
        const FIXED = 1;
        /// Changed only under `enable-protected-configs`.
        const PROTECTED = 1 << 1;
        /// Kept out of logs and error messages.
        const SECRET = 1 << 2;
        /// Takes several words on its line.
        const WORDS = 1 << 3;
        /// Tunes something that Keyfleet does not have.
        const NO_EFFECT = 1 << 4;
        /// Turns on something that Keyfleet does not have, so any other value is refused.
        const ONLY_DEFAULT = 1 << 5;
        /// For tests, so CONFIG GET gives it only by its whole name.
        const HIDDEN = 1 << 6;
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ConfigError {
    #[error("unknown directive {}", quote(.0.as_bytes()))]
    Unknown(String),
    #[error("{name}: {cause}")]
    Refused { name: &'static str, cause: String },
}

pub struct Directive {
    /// The usual name, then older or newer ones.
    pub names: &'static [&'static str],
    pub traits: Traits,
    pub default: &'static str,
    pub(crate) summary: &'static str,
    pub(crate) store: fn(&mut Config, &[u8]) -> Result<(), Refusal>,
    pub(crate) show: fn(&Config) -> Vec<u8>,
}

impl Directive {
    pub fn all() -> impl Iterator<Item = &'static Self> {
        DIRECTIVES.iter().chain(INERT)
    }

    pub fn find(name: &[u8]) -> Option<&'static Self> {
        Self::all().find(|directive| directive.names.iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes())))
    }

    pub fn name(&self) -> &'static str {
        self.names[0]
    }

    /// The value as CONFIG GET gives it.
    pub fn get(&self, config: &Config) -> Vec<u8> {
        (self.show)(config)
    }

    /// Takes the value as CONFIG SET does. A refusal gives the cause and changes nothing.
    pub fn set(&self, config: &mut Config, value: &[u8]) -> Result<(), String> {
        let before = self.get(config);
        (self.store)(config, value)?;
        if self.traits.contains(Traits::ONLY_DEFAULT) && self.get(config) != before {
            (self.store)(config, &before)?;
            return Err(format!("only {} is supported", quote(&before)));
        }
        Ok(())
    }

    /// The line of a config file that gives this value.
    pub(crate) fn line(&self, value: &[u8]) -> String {
        let word = |word: &[u8]| {
            let is_plain =
                !word.is_empty() && word.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:*%".contains(byte));
            if is_plain { String::from_utf8_lossy(word).into_owned() } else { quote(word) }
        };
        let takes_words = self.traits.contains(Traits::WORDS);
        let words: Vec<String> = value.split(|&byte| takes_words && byte == b' ').map(word).collect();
        format!("{} {}", self.name(), words.join(" "))
    }
}

fn checked(name: &str, value: &str) -> Result<&'static Directive, ConfigError> {
    let directive = Directive::find(name.as_bytes()).ok_or_else(|| ConfigError::Unknown(name.to_owned()))?;
    let result = directive.set(&mut Config::default(), value.as_bytes());
    result.map(|()| directive).map_err(|cause| ConfigError::Refused { name: directive.name(), cause })
}

/// Whether a node would take this value, given as to CONFIG SET.
pub fn check_directive(name: &str, value: &str) -> Result<(), ConfigError> {
    checked(name, value).map(drop)
}

/// One line of a config file, without its line break. Nothing in the value can add another.
pub fn render_line(name: &str, value: &str) -> Result<String, ConfigError> {
    Ok(checked(name, value)?.line(value.as_bytes()))
}

/// Declares the config's fields and the directives that reach them, so that each stands once.
macro_rules! directives {
    ($(
        #[doc = $summary:literal]
        $($name:literal)|+ => $field:ident: $type:ty = $default:literal, $kind:expr $(, $trait:ident)*;
    )*) => {
        #[derive(Clone)]
        pub struct Config {
            $(#[doc = $summary] pub $field: $type,)*
            /// The process runs as a sentinel, which only its command line can ask for.
            pub is_sentinel: bool,
            /// The directives that nothing reads, as they were last set.
            pub(crate) inert: std::collections::BTreeMap<&'static str, Vec<u8>>,
        }

        impl Default for Config {
            fn default() -> Self {
                Self {
                    $($field: Kind::<$type>::parse(&$kind, $default.as_bytes(), &Default::default()).expect("a default is valid"),)*
                    is_sentinel: false,
                    inert: Default::default(),
                }
            }
        }

        pub(crate) static DIRECTIVES: &[Directive] = &[$(Directive {
            names: &[$($name),+],
            traits: Traits::empty()$(.union(Traits::$trait))*,
            default: $default,
            summary: $summary,
            store: |config, text| {
                config.$field = $kind.parse(text, &config.$field)?;
                Ok(())
            },
            show: |config| $kind.show(&config.$field),
        }),*];
    };
}
pub(crate) use directives;

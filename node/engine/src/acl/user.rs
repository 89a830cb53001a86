//! A user: passwords, and the selectors of which any one may allow a request.

use sha2::{Digest, Sha256};

use super::selector::{Denial, Selector};
use crate::args::{Args, shown};
use crate::table::{Command, Table};

const MAX_SELECTORS: usize = 1024;

/// What rules are read against.
#[derive(Clone, Copy)]
pub struct Vocabulary<'a> {
    pub table: &'a Table,
    /// `acl-pubsub-default allchannels`
    pub has_all_channels: bool,
}

#[derive(Clone)]
pub struct User {
    pub name: Vec<u8>,
    pub is_enabled: bool,
    pub takes_any_password: bool,
    /// Only shown, since payloads are always checked in full.
    pub skips_sanitizing: bool,
    /// SHA-256 in hexadecimal. Comparing digests lets no timing tell anything of a password.
    pub password_digests: Vec<String>,
    /// The root selector, then the others.
    pub selectors: Vec<Selector>,
    is_unrestricted: bool,
}

pub fn hexadecimal(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn digest_of(password: &[u8]) -> String {
    hexadecimal(&Sha256::digest(password))
}

fn checked_digest(text: &[u8]) -> Result<String, &'static str> {
    let is_digest = text.len() == 64 && text.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    let cause = "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters";
    is_digest.then(|| String::from_utf8_lossy(text).into_owned()).ok_or(cause)
}

/// A rule that was refused, and why.
pub struct BadRule {
    pub rule: String,
    pub cause: &'static str,
}

pub const UNMATCHED_PARENTHESIS: &str = "Unmatched parenthesis in acl selector";

impl User {
    /// One who may do nothing.
    pub fn new(name: &[u8], vocabulary: Vocabulary<'_>) -> Self {
        Self {
            name: name.to_vec(),
            is_enabled: false,
            takes_any_password: false,
            skips_sanitizing: false,
            password_digests: Vec::new(),
            selectors: vec![Selector::new(vocabulary.table, vocabulary.has_all_channels)],
            is_unrestricted: false,
        }
    }

    /// A copy with the rules applied. A selector in parentheses may span several of them.
    pub fn with_rules(&self, mut rules: Args<'_>, vocabulary: Vocabulary<'_>) -> Result<Self, BadRule> {
        let mut user = self.clone();
        while let Some(&first) = rules.first() {
            let last =
                if first.starts_with(b"(") { rules.iter().position(|rule| rule.ends_with(b")")) } else { Some(0) };
            let last = last.ok_or_else(|| BadRule { rule: shown(first).into(), cause: UNMATCHED_PARENTHESIS })?;
            let rule = rules[..=last].join(&b' ');
            // A password must not reach a reply or a log.
            let public = if rule.starts_with(b"<") { &b"<(redacted)"[..] } else { &rule };
            user.apply(&rule, vocabulary).map_err(|cause| BadRule { rule: shown(public).into(), cause })?;
            rules = &rules[last + 1..];
        }
        user.is_unrestricted = user.selectors.iter().any(Selector::allows_everything);
        Ok(user)
    }

    fn apply(&mut self, rule: &[u8], vocabulary: Vocabulary<'_>) -> Result<(), &'static str> {
        match (&rule.to_ascii_lowercase()[..], rule) {
            (b"", _) => {}
            (b"on", _) => self.is_enabled = true,
            (b"off", _) => self.is_enabled = false,
            (b"sanitize-payload", _) => self.skips_sanitizing = false,
            (b"skip-sanitize-payload", _) => self.skips_sanitizing = true,
            (b"nopass", _) => self.set_only_password(b""),
            (b"resetpass", _) => (self.takes_any_password, self.password_digests) = (false, Vec::new()),
            (b"clearselectors", _) => self.selectors.truncate(1),
            (b"reset", _) => *self = Self::new(&self.name, vocabulary),
            (_, [b'>', password @ ..]) => self.add_digest(digest_of(password)),
            (_, [b'#', digest @ ..]) => self.add_digest(checked_digest(digest)?),
            (_, [b'<', password @ ..]) => self.remove_digest(&digest_of(password))?,
            (_, [b'!', digest @ ..]) => self.remove_digest(&checked_digest(digest)?)?,
            (_, [b'(', .., b')']) if self.selectors.len() > MAX_SELECTORS => {
                return Err("A user can have at most 1024 selectors");
            }
            (_, [b'(', inner @ .., b')']) => {
                let mut selector = Selector::new(vocabulary.table, vocabulary.has_all_channels);
                let mut rules = inner.split(u8::is_ascii_whitespace).filter(|rule| !rule.is_empty());
                rules.try_for_each(|rule| selector.apply(rule, vocabulary.table))?;
                self.selectors.push(selector);
            }
            _ => self.selectors[0].apply(rule, vocabulary.table)?,
        }
        Ok(())
    }

    /// An empty one lets any password in.
    pub fn set_only_password(&mut self, password: &[u8]) {
        (self.takes_any_password, self.password_digests) = (true, Vec::new());
        if !password.is_empty() {
            self.add_digest(digest_of(password));
        }
    }

    fn add_digest(&mut self, digest: String) {
        self.takes_any_password = false;
        if !self.password_digests.contains(&digest) {
            self.password_digests.push(digest);
        }
    }

    fn remove_digest(&mut self, digest: &str) -> Result<(), &'static str> {
        let index = self.password_digests.iter().position(|known| known == digest);
        self.password_digests
            .remove(index.ok_or("The password you are trying to remove from the user does not exist")?);
        Ok(())
    }

    pub fn accepts(&self, password: &[u8]) -> bool {
        self.is_enabled && (self.takes_any_password || self.password_digests.contains(&digest_of(password)))
    }

    pub fn flag_names(&self) -> Vec<&'static str> {
        let mut names = vec![if self.is_enabled { "on" } else { "off" }];
        names.extend(self.takes_any_password.then_some("nopass"));
        names.push(if self.skips_sanitizing { "skip-sanitize-payload" } else { "sanitize-payload" });
        names
    }

    /// The line of ACL LIST and of an ACL file.
    pub fn describe(&self) -> Vec<u8> {
        let mut parts = vec![b"user".to_vec(), self.name.clone()];
        parts.extend(self.flag_names().into_iter().map(Vec::from));
        parts.extend(self.password_digests.iter().map(|digest| format!("#{digest}").into()));
        parts.push(self.selectors[0].describe());
        parts.extend(self.selectors[1..].iter().map(|selector| [b"(", &selector.describe()[..], b")"].concat()));
        parts.join(&b' ')
    }

    #[inline]
    pub fn check(&self, command: &Command, args: Args<'_>) -> Result<(), Denial> {
        if self.is_unrestricted { Ok(()) } else { self.check_selectors(command, args) }
    }

    #[inline(never)]
    fn check_selectors(&self, command: &Command, args: Args<'_>) -> Result<(), Denial> {
        let mut closest = Denial::Command;
        for selector in &self.selectors {
            match selector.check(command, args) {
                Ok(()) => return Ok(()),
                Err(denial) => closest = closest.max(denial),
            }
        }
        Err(closest)
    }
}

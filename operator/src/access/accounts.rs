//! The users that a node should have, as a file to start from and as rules for a node that runs.
//! Of a user's password only the hash gets there, so no character needs quoting and no error can show it.

use std::collections::BTreeSet;

use keyfleet_resp::words::quote;
use ring::digest::{SHA256, digest};
use ring::hmac;
use serde::{Deserialize, Serialize};

use super::{Credentials, without_line_ending};
use crate::digest::hex;

pub const DEFAULT_USER: &str = "default";
pub const OPERATOR_USER: &str = "keyfleet-operator";
/// For replication, slot moves and sentinels.
pub const REPLICATION_USER: &str = "keyfleet-replication";
pub const FULL_RULES: &str = "~* &* +@all";

/// Enough to find the primary and to hear of a failover.
const SENTINEL_RULES: &str = "&* +@connection -@dangerous +info +role +subscribe +unsubscribe +psubscribe +punsubscribe \
    +sentinel|get-master-addr-by-name +sentinel|get-primary-addr-by-name +sentinel|master +sentinel|masters \
    +sentinel|primary +sentinel|primaries +sentinel|replicas +sentinel|slaves +sentinel|sentinels";
const CLOSING_RULES: &str = "clearselectors -@write";
/// The hash of no known password. It tells the users that the operator made, and may remove, from others.
const MANAGED: &str = "#0000000000000000000000000000000000000000000000000000000000000000";
const MAX_OLD_HASHES: usize = 8;

#[derive(Clone, PartialEq, Deserialize, Serialize)]
pub struct Account {
    /// A node has accepted them.
    pub rules: String,
    /// None if it needs no password.
    hashes: BTreeSet<String>,
    /// Those of earlier passwords, newest first, each with the second at which it stops working.
    old_hashes: Vec<(String, i64)>,
}

/// A Secret made from a file often ends in a line break, which some clients send and others drop.
fn hashes(password: &[u8]) -> BTreeSet<String> {
    let forms = [password, without_line_ending(password)].into_iter().filter(|form| !form.is_empty());
    forms.map(|form| format!("#{}", hex(digest(&SHA256, form).as_ref()))).collect()
}

impl Account {
    pub fn new(rules: &str, password: &[u8]) -> Self {
        Self { rules: rules.to_owned(), hashes: hashes(password), old_hashes: Vec::new() }
    }

    pub fn set_password(&mut self, password: &[u8], overlap_ends: i64) {
        let replaced = std::mem::replace(&mut self.hashes, hashes(password));
        self.old_hashes.splice(..0, replaced.into_iter().map(|hash| (hash, overlap_ends)));
        self.old_hashes.retain(|(hash, _)| !self.hashes.is_empty() && !self.hashes.contains(hash));
        self.old_hashes.truncate(MAX_OLD_HASHES);
    }

    /// An overlap that was shortened since, as after a leak, counts for them too.
    pub fn forget_old_passwords(&mut self, now: i64, latest_end: i64) {
        self.old_hashes.retain_mut(|(_, end)| {
            *end = latest_end.min(*end);
            *end > now
        });
    }

    pub fn overlap_end(&self) -> Option<i64> {
        self.old_hashes.iter().map(|(_, end)| *end).max()
    }
}

/// A user's name, and the rules that make it from any state.
pub type Declaration = (String, Vec<String>);

fn declare<'a>(name: &str, passwords: impl IntoIterator<Item = &'a str>, rules: &'a str) -> Declaration {
    let words = ["reset", "on"].into_iter().chain(passwords).chain(rules.split_whitespace());
    (name.to_owned(), words.map(str::to_owned).collect())
}

impl Credentials {
    /// For the operator's own accounts.
    pub fn own_password(&self, purpose: &str) -> String {
        hex(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, self.bus_secret.as_bytes()), purpose.as_bytes()).as_ref())
    }

    /// The operator's account comes first.
    pub fn users(&self, is_sentinel: bool) -> Vec<Declaration> {
        let own =
            |name| declare(name, hashes(self.own_password(name).as_bytes()).iter().map(String::as_str), FULL_RULES);
        let mut users = vec![own(OPERATOR_USER), own(REPLICATION_USER)];
        for (name, account) in &self.state.accounts {
            let is_off = account.rules.split_whitespace().any(|rule| rule.eq_ignore_ascii_case("off"));
            let rules = match is_sentinel {
                true if name == DEFAULT_USER && account.rules == FULL_RULES => FULL_RULES.to_owned(),
                true => format!("{SENTINEL_RULES} {}", if is_off { "off" } else { "" }),
                false if self.state.is_closed => format!("{} {CLOSING_RULES}", account.rules),
                false => account.rules.clone(),
            };
            let hashes =
                account.hashes.iter().chain(account.old_hashes.iter().map(|(hash, _)| hash)).map(String::as_str);
            let marks = [account.hashes.is_empty().then_some("nopass"), (name != DEFAULT_USER).then_some(MANAGED)];
            users.push(declare(name, hashes.chain(marks.into_iter().flatten()), &rules));
        }
        users
    }

    pub fn client_addresses(&self) -> String {
        self.state.addresses.iter().map(|(inside, outside)| format!("{inside}={outside}")).collect::<Vec<_>>().join(" ")
    }

    /// A node rewords rules, so they cannot be compared. It keeps this digest of all that it was given instead,
    /// as one more hash of the operator's account.
    pub fn fingerprint(&self, is_sentinel: bool) -> String {
        format!("#{}", self.own_password(&format!("{:?} {}", self.users(is_sentinel), self.client_addresses())))
    }

    pub(super) fn config_file(&self, is_sentinel: bool) -> String {
        let mut users = self.users(is_sentinel);
        users[0].1.push(self.fingerprint(is_sentinel));
        let mut file = String::new();
        for (name, rules) in users {
            let words: Vec<_> = [name].iter().chain(&rules).map(|word| quote(word.as_bytes())).collect();
            file += &format!("user {}\n", words.join(" "));
        }
        let password = self.own_password(REPLICATION_USER);
        file += &format!("masteruser {REPLICATION_USER}\nmasterauth {password}\n");
        if is_sentinel {
            file += &format!("sentinel sentinel-user {REPLICATION_USER}\nsentinel sentinel-pass {password}\n");
        }
        if !self.state.addresses.is_empty() {
            let addresses = quote(self.client_addresses().as_bytes());
            file += &format!("client-addresses {addresses}\nclient-addresses-except {OPERATOR_USER}\n");
        }
        file
    }

    /// Judges a node's reply to ACL LIST.
    pub fn are_on_node(&self, is_sentinel: bool, list: &[String]) -> bool {
        let is_password = |word: &&str| word.starts_with('#') || *word == "nopass";
        let mut users = self.users(is_sentinel);
        users[0].1.push(self.fingerprint(is_sentinel));
        let has_passwords = |(name, rules): &Declaration| {
            let wanted: BTreeSet<_> = rules.iter().map(String::as_str).filter(is_password).collect();
            let line = list.iter().find(|line| line.split(' ').nth(1) == Some(name));
            line.is_some_and(|line| line.split(' ').skip(2).filter(is_password).collect::<BTreeSet<_>>() == wanted)
        };
        users.iter().all(has_passwords) && self.removed_users(list).next().is_none()
    }

    /// Those in a reply to ACL LIST that the operator made, and the spec no longer has.
    pub fn removed_users<'a>(&self, list: &'a [String]) -> impl Iterator<Item = &'a str> {
        let managed = list.iter().filter(|line| line.split(' ').skip(2).any(|word| word == MANAGED));
        let is_removed = |name: &&str| !self.state.accounts.keys().chain(&self.state.pending).any(|kept| kept == name);
        managed.filter_map(|line| line.split(' ').nth(1)).filter(is_removed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::access::Keys;

    fn old(account: &Account) -> Vec<i64> {
        account.old_hashes.iter().map(|(_, end)| *end).collect()
    }

    #[test]
    fn an_old_password_lasts_until_its_own_overlap_ends_or_is_cut_short() {
        let mut account = Account::new("", b"a");
        for (password, overlap_ends) in [("b", 100), ("b", 150), ("c", 200)] {
            account.set_password(password.as_bytes(), overlap_ends);
        }
        assert_eq!(old(&account), [200, 100]);
        account.forget_old_passwords(100, 400);
        assert_eq!(old(&account), [200]);
        account.forget_old_passwords(101, 101);
        assert_eq!(account.overlap_end(), None);
    }

    #[test]
    fn the_secret_of_an_earlier_operator_keeps_its_password_and_its_bus_secret() {
        let keys = [("password", "now"), ("earlier", "then\n"), ("bus-secret", "bus")];
        let read = Credentials::read(&Keys::from(keys.map(|(key, value)| (key.into(), value.into()))));
        assert_eq!((&read.earlier, &*read.bus_secret), (&vec![b"now".to_vec(), b"then".to_vec()], "bus"));
        assert_eq!(read.state.accounts[DEFAULT_USER].hashes, hashes(b"now"));
        assert!(Credentials::read(&read.keys()) == read);
    }
}

//! What lets the operator, the nodes and their clients in: passwords, users and certificates.
//!
//! The nodes mount one Secret, which the operator fills from the spec and from the Secrets that it
//! names. Only what has been checked gets there, so a bad or missing Secret changes nothing that runs.

pub mod accounts;
mod authority;
pub mod certificates;

use std::collections::BTreeMap;

use k8s_openapi::jiff::Timestamp;
use keyfleet_client::tls::Identity;
use keyfleet_crds::{Common, Invalid, Status, User};
use keyfleet_planner::{Finding, Reason};
use ring::rand::{SecureRandom, SystemRandom};
use serde::{Deserialize, Serialize};

use crate::nodes::{self, Nodes};
use accounts::{Account, DEFAULT_USER, FULL_RULES};

pub const PASSWORD_KEY: &str = "password";
pub const OPERATOR_PASSWORD_KEY: &str = "operator-password";
pub const BUS_SECRET_KEY: &str = "bus-secret";
pub const AUTH_CONFIG_KEY: &str = "auth.conf";
pub const SENTINEL_AUTH_CONFIG_KEY: &str = "sentinel-auth.conf";
/// One password to a line.
const EARLIER_KEY: &str = "earlier";
pub const STATE_KEY: &str = "accounts.json";
const MAX_PASSWORD_BYTES: usize = 512;

/// The contents of a Secret.
pub type Keys = BTreeMap<String, Vec<u8>>;

/// The Secrets of one resource's namespace.
pub trait Secrets {
    async fn get(&self, name: &str) -> Result<Option<Keys>, Finding>;

    /// Writes one that belongs to the resource, and never another.
    async fn put(&self, name: &str, keys: Keys) -> Result<(), Finding>;

    /// `field` is the one that names it.
    async fn require(&self, field: &str, name: &str) -> Result<Keys, Finding> {
        self.get(name)
            .await?
            .ok_or_else(|| Reason::SecretUnusable.because(format!("{field}: create the Secret {name}")))
    }
}

/// What the nodes have been given. Deliberately not `Debug`.
#[derive(Clone, Default, PartialEq)]
pub struct Credentials {
    /// The default user's. Empty if clients need none.
    pub password: Vec<u8>,
    /// Those that a node which has no account for the operator yet may still have.
    pub earlier: Vec<Vec<u8>>,
    /// What nodes prove to each other on the bus. The operator's own passwords are derived from it.
    pub bus_secret: String,
    pub tls: Option<Identity>,
    pub state: State,
}

#[derive(Clone, Default, PartialEq, Deserialize, Serialize)]
#[serde(default, rename_all = "camelCase")]
pub struct State {
    pub accounts: BTreeMap<String, Account>,
    /// The users of the spec that have no account yet. A node that has one of them keeps it.
    pub pending: Vec<String>,
    /// No client may write.
    pub is_closed: bool,
    /// Where clients reach each node from outside, by the address that it has within.
    pub addresses: BTreeMap<String, String>,
    /// In seconds since 1970.
    pub certificate_changed_at: i64,
}

/// What the spec and the platform ask for.
pub struct Wanted<'a> {
    pub name: &'a str,
    pub common: &'a Common,
    pub status: &'a Status,
    /// As its Secret has it, and empty if clients need none.
    pub password: Result<Vec<u8>, Finding>,
    pub addresses: BTreeMap<String, String>,
    /// The names by which clients reach the nodes within the platform.
    pub hostnames: Vec<String>,
}

impl Credentials {
    pub fn read(keys: &Keys) -> Self {
        let bytes = |key: &str| keys.get(key).cloned().unwrap_or_default();
        let (password, earlier) = (bytes(PASSWORD_KEY), bytes(EARLIER_KEY));
        let mut earlier: Vec<_> = String::from_utf8_lossy(&earlier).lines().map(Vec::from).collect();
        let state = serde_json::from_slice(&bytes(STATE_KEY)).unwrap_or_else(|_| {
            // Written by an operator that knew one password only.
            earlier.insert(0, password.clone());
            State { accounts: [(DEFAULT_USER.into(), Account::new(FULL_RULES, &password))].into(), ..State::default() }
        });
        let bus_secret = String::from_utf8_lossy(&bytes(BUS_SECRET_KEY)).into_owned();
        let tls = Some(Identity::read(bytes)).filter(|identity| !identity.certificate.is_empty());
        Self { password, earlier, bus_secret, tls, state }
    }

    pub fn keys(&self) -> Keys {
        let earlier: Vec<u8> = self.earlier.iter().flat_map(|password| [password, &b"\n"[..]].concat()).collect();
        let keys = [
            (PASSWORD_KEY, self.password.clone()),
            (EARLIER_KEY, earlier),
            (BUS_SECRET_KEY, self.bus_secret.clone().into()),
            (OPERATOR_PASSWORD_KEY, self.own_password(accounts::OPERATOR_USER).into()),
            (AUTH_CONFIG_KEY, self.config_file(false).into()),
            (SENTINEL_AUTH_CONFIG_KEY, self.config_file(true).into()),
            (STATE_KEY, serde_json::to_vec(&self.state).expect("it is plain data")),
        ];
        let files = self.tls.iter().flat_map(Identity::files).map(|(key, file)| (key, file.to_vec()));
        keys.into_iter().chain(files).map(|(key, value)| (key.to_owned(), value)).collect()
    }

    /// What `old` becomes, and what stands in the way. None while no node could start with it.
    pub async fn refresh(
        old: Option<&Self>,
        wanted: Wanted<'_>,
        secrets: &impl Secrets,
        nodes: &mut Nodes,
    ) -> (Option<Self>, Vec<Finding>) {
        let (mut new, mut findings, now) = (old.cloned().unwrap_or_default(), Vec::new(), Timestamp::now().as_second());
        if new.bus_secret.is_empty() {
            new.bus_secret = generate();
        }
        if wanted.status.is("Ready") && nodes.all_know_the_operator() {
            new.earlier.clear();
        }
        new.state.is_closed = crate::transfer::bootstrap::is_closed(wanted.common, wanted.status);
        let overlap_ends = now + i64::from(wanted.common.overlap_seconds());
        match &wanted.password {
            Ok(password) => {
                new.password = without_line_ending(password).to_vec();
                let default = new.state.accounts.entry(DEFAULT_USER.into());
                default.or_insert_with(|| Account::new(FULL_RULES, password)).set_password(password, overlap_ends);
            }
            Err(finding) => findings.push(finding.clone()),
        }
        let is_listed = |name: &str| wanted.common.users.iter().any(|user| user.name == name);
        new.state.accounts.retain(|name, _| name == DEFAULT_USER || is_listed(name));
        if let Some(default) = new.state.accounts.get_mut(DEFAULT_USER).filter(|_| !is_listed(DEFAULT_USER)) {
            default.rules = FULL_RULES.to_owned();
        }
        for user in &wanted.common.users {
            findings.extend(new.take_user(user, overlap_ends, secrets, nodes).await.err());
        }
        let names = wanted.common.users.iter().map(|user| user.name.clone());
        new.state.pending = names.filter(|name| !new.state.accounts.contains_key(name)).collect();
        new.state.accounts.values_mut().for_each(|account| account.forget_old_passwords(now, overlap_ends));

        // A node that does not know the directive could not start from a file that has it.
        if wanted.addresses.is_empty() || !new.state.addresses.is_empty() || nodes.all_know("client-addresses").await {
            new.state.addresses.clone_from(&wanted.addresses);
        } else {
            findings
                .push(Reason::Reconfiguring.because("spec.externalAccess waits for nodes that have client-addresses"));
        }
        if let Some(tls) = wanted.common.tls.as_ref().filter(|tls| tls.enabled) {
            findings.extend(new.take_certificate(tls, &wanted, secrets, nodes, now).await.err());
        }
        let is_whole = new.state.accounts.contains_key(DEFAULT_USER) && new.tls.is_some() == wanted.common.has_tls();
        if is_whole && old != Some(&new) {
            findings.push(Reason::Settling.because("the nodes have yet to take the new credentials"));
        }
        (is_whole.then_some(new), findings)
    }

    /// A user whose rules are refused keeps the old ones, and still takes a new password.
    async fn take_user(
        &mut self,
        user: &User,
        overlap_ends: i64,
        secrets: &impl Secrets,
        nodes: &mut Nodes,
    ) -> Result<(), Finding> {
        let field = format!("spec.users[{}]", user.name);
        user.validate().map_err(|invalid| Reason::InvalidSpec.because(invalid))?;
        let password = match &user.secret_name {
            Some(name) => {
                Some(async { password_in(name, &secrets.require(&format!("{field}.secretName"), name).await?) }.await)
            }
            None => None,
        };
        let mut known = self.state.accounts.get_mut(&user.name);
        if let (Some(account), Some(Ok(password))) = (&mut known, &password) {
            account.set_password(password, overlap_ends);
        }
        if known.as_ref().is_none_or(|account| account.rules != user.rules) {
            // A node would not start from a file with a rule that it refuses.
            nodes.try_rules(&user.rules).await.map_err(|error| match (error, &password) {
                (nodes::Error::Refused(why), _) => {
                    Reason::InvalidSpec.because(Invalid::new(format!("{field}.rules"), why))
                }
                (_, Some(Err(finding))) => finding.clone(),
                _ => Reason::Reconfiguring.because(format!("{field} waits for a node that can check its rules")),
            })?;
        }
        match (known, &password) {
            (Some(account), _) => account.rules.clone_from(&user.rules),
            (None, Some(Ok(password))) => {
                _ = self.state.accounts.insert(user.name.clone(), Account::new(&user.rules, password))
            }
            (None, _) => {}
        }
        password.transpose().map(drop)
    }

    pub fn note(&self, status: &mut Status) {
        let time = |second| Timestamp::from_second(second).ok().map(|time| time.to_string());
        status.old_passwords_expire_time =
            self.state.accounts.values().filter_map(Account::overlap_end).max().and_then(time);
        status.certificate_expire_time =
            self.tls.as_ref().and_then(|it| certificates::expiry(&it.certificate)).and_then(time);
    }
}

/// Any bytes, as the Secret has them.
pub fn password_in(name: &str, keys: &Keys) -> Result<Vec<u8>, Finding> {
    let refuse = |why: &str| Err(Reason::SecretUnusable.because(format!("Secret {name} {why}")));
    match keys.get(PASSWORD_KEY).filter(|value| !without_line_ending(value).is_empty()) {
        None => refuse("has no key `password`, or an empty one"),
        Some(value) if without_line_ending(value).len() > MAX_PASSWORD_BYTES => {
            refuse(&format!("has a password of more than {MAX_PASSWORD_BYTES} bytes"))
        }
        Some(value) => Ok(value.clone()),
    }
}

fn without_line_ending(mut password: &[u8]) -> &[u8] {
    while let [rest @ .., b'\r' | b'\n'] = password {
        password = rest;
    }
    password
}

/// 192 random bits, in characters that need no quoting in a shell or URL.
pub fn generate() -> String {
    let mut bytes = [0; 24];
    SystemRandom::new().fill(&mut bytes).expect("the system has a source of random numbers");
    crate::digest::hex(&bytes)
}

//! The operator's own certificate authority: one for each resource.
//!
//! `NAME-ca` has the authority's key, which no pod mounts. `NAME-tls` has what cert-manager would write.

use std::collections::BTreeSet;
use std::time::Duration;

use keyfleet_client::tls::Identity;
use keyfleet_planner::{Finding, Reason};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, date_time_ymd,
};

use super::certificates::{check, expiry};
use super::{Keys, Secrets};

const DAY: i64 = 86_400;
const LIFE: i64 = 90 * DAY;
const RENEW_BEFORE: i64 = 30 * DAY;
const AUTHORITY_LIFE: i64 = 3650 * DAY;
const AUTHORITY_RENEW_BEFORE: i64 = 730 * DAY;
/// For a host whose clock is behind.
const BACKDATING: i64 = 3600;
/// The names in the certificate, one to a line.
const NAMES_KEY: &str = "names";

/// A certificate that has these names and is not due for renewal.
pub async fn certificate(
    resource: &str,
    names: &BTreeSet<String>,
    secrets: &impl Secrets,
    now: i64,
) -> Result<Identity, Finding> {
    let (authority_name, name) = (format!("{resource}-ca"), format!("{resource}-tls"));
    let unusable = |_| Reason::SecretUnusable.because(format!("Secret {authority_name} is damaged; delete it"));
    let read = |keys: &Keys| Identity::read(|key| keys.get(key).cloned().unwrap_or_default());
    let lasts = |identity: &Identity, margin| expiry(&identity.certificate).is_some_and(|end| end > now + margin);

    let mut authority = read(&secrets.get(&authority_name).await?.unwrap_or_default());
    if !lasts(&authority, AUTHORITY_RENEW_BEFORE) {
        authority = renew_authority(resource, &authority.key, now).map_err(unusable)?;
        secrets.put(&authority_name, keys_of(&authority)).await?;
    }
    let keys = secrets.get(&name).await?.unwrap_or_default();
    let (current, has) = (read(&keys), String::from_utf8_lossy(keys.get(NAMES_KEY).map_or(&[], |names| names)));
    let has_names = names.iter().all(|name| has.lines().any(|line| line == name));
    if has_names
        && lasts(&current, RENEW_BEFORE)
        && current.authorities == authority.certificate
        && check(&current, now).is_ok()
    {
        return Ok(current);
    }
    let issued = issue(resource, &authority, names, now).map_err(unusable)?;
    // Were the authority's Secret not the operator's own, a new certificate would be no better.
    check(&issued, now).map_err(|_| {
        Reason::NameTaken.because(format!("Secret {authority_name} is not this resource's authority; remove it"))
    })?;
    let mut keys = keys_of(&issued);
    keys.insert(NAMES_KEY.into(), names.iter().map(|name| format!("{name}\n")).collect::<String>().into());
    secrets.put(&name, keys).await?;
    Ok(issued)
}

fn keys_of(identity: &Identity) -> Keys {
    identity.files().map(|(key, file)| (key.to_owned(), file.to_vec())).into()
}

fn parameters(subject: String, names: Vec<String>, now: i64, life: i64) -> Result<CertificateParams, rcgen::Error> {
    let at = |second: i64| date_time_ymd(1970, 1, 1) + Duration::from_secs(second.unsigned_abs());
    let mut parameters = CertificateParams::new(names)?;
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, subject);
    (parameters.not_before, parameters.not_after) = (at(now - BACKDATING), at(now + life));
    Ok(parameters)
}

/// The subject has a part of the key, so that an old and a new authority in one file are told apart.
fn authority_parameters(resource: &str, key: &KeyPair, now: i64) -> Result<CertificateParams, rcgen::Error> {
    let subject = format!("{resource} CA {}", crate::digest::hex(&key.public_key_raw()[1..5]));
    let mut parameters = parameters(subject, Vec::new(), now, AUTHORITY_LIFE)?;
    parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    parameters.serial_number = Some(now.unsigned_abs().into());
    Ok(parameters)
}

/// It keeps its key and name, so clients that have the old certificate trust it until that expires.
fn renew_authority(resource: &str, key: &[u8], now: i64) -> Result<Identity, rcgen::Error> {
    let key = if key.is_empty() { KeyPair::generate()? } else { KeyPair::from_pem(&String::from_utf8_lossy(key))? };
    let certificate: Vec<u8> = authority_parameters(resource, &key, now)?.self_signed(&key)?.pem().into();
    Ok(Identity { authorities: certificate.clone(), certificate, key: key.serialize_pem().into() })
}

fn issue(resource: &str, authority: &Identity, names: &BTreeSet<String>, now: i64) -> Result<Identity, rcgen::Error> {
    let signer = KeyPair::from_pem(&String::from_utf8_lossy(&authority.key))?;
    let issuer = Issuer::new(authority_parameters(resource, &signer, now)?, signer);
    let mut parameters = parameters(resource.to_owned(), names.iter().cloned().collect(), now, LIFE)?;
    parameters.is_ca = IsCa::ExplicitNoCa;
    parameters.use_authority_key_identifier_extension = true;
    parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    let key = KeyPair::generate()?;
    let certificate = parameters.signed_by(&key, &issuer)?.pem().into();
    Ok(Identity { certificate, key: key.serialize_pem().into(), authorities: authority.certificate.clone() })
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::collections::BTreeMap;

    use futures::FutureExt;

    use super::*;

    const START: i64 = 1_800_000_000;

    #[derive(Default)]
    struct Memory(RefCell<BTreeMap<String, Keys>>);

    impl Secrets for Memory {
        async fn get(&self, name: &str) -> Result<Option<Keys>, Finding> {
            Ok(self.0.borrow().get(name).cloned())
        }

        async fn put(&self, name: &str, keys: Keys) -> Result<(), Finding> {
            self.0.borrow_mut().insert(name.into(), keys);
            Ok(())
        }
    }

    fn on_day(secrets: &Memory, day: i64, names: &[&str]) -> Identity {
        let names = names.iter().map(|name| name.to_string()).collect();
        certificate("cache", &names, secrets, START + day * DAY).now_or_never().unwrap().unwrap()
    }

    #[test]
    fn a_certificate_is_renewed_a_month_before_it_expires_or_when_it_lacks_a_name() {
        let secrets = Memory::default();
        let first = on_day(&secrets, 0, &["a", "b"]);
        assert!(on_day(&secrets, 59, &["a"]) == first);
        let second = on_day(&secrets, 61, &["a"]);
        assert_eq!(expiry(&second.certificate), Some(START + 151 * DAY));
        assert!(second.authorities == first.authorities && on_day(&secrets, 61, &["10.0.0.1"]) != second);
    }

    #[test]
    fn a_client_with_the_old_authority_trusts_what_the_renewed_one_issues() {
        let secrets = Memory::default();
        let (old, new) = (on_day(&secrets, 0, &["a"]), on_day(&secrets, 3000, &["a"]));
        assert!(old.authorities != new.authorities);
        assert_eq!(check(&Identity { authorities: old.authorities, ..new }, START + 3000 * DAY), Ok(()));
    }

    #[test]
    fn a_certificate_that_nodes_could_not_use_is_refused_with_the_cause() {
        let (good, other) = (on_day(&Memory::default(), 0, &["a"]), on_day(&Memory::default(), 0, &["a"]));
        for (identity, day, cause) in [
            (good.clone(), 91, "expired at 2027-04-15T08:00:00Z"),
            (good.clone(), -1, "is not valid before"),
            (Identity { key: other.key, ..good.clone() }, 0, "does not match"),
            (Identity { authorities: other.authorities, ..good.clone() }, 0, "is not signed by"),
            (Identity { authorities: Vec::new(), ..good.clone() }, 0, "under the key ca.crt"),
            (Identity { certificate: Vec::new(), ..good }, 0, "under the key tls.crt"),
        ] {
            let error = check(&identity, START + day * DAY).unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }
}

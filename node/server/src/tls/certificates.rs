//! Certificates and keys out of PEM files.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, anyhow, bail, ensure};
use keyfleet_client::tls::{Authorities, Validity};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::CertifiedKey;
use rustls::{CertificateError, Error};

use super::files::{File, Files, Identity};

/// The last second of the year 9999, which no certificate outlasts.
const END_OF_TIME: Duration = Duration::from_secs(253_402_300_799);

pub fn date(time: SystemTime) -> String {
    httpdate::fmt_http_date(time.min(UNIX_EPOCH + END_OF_TIME))
}

fn system_time(time: UnixTime) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(time.as_secs())
}

/// The certificates of a file, if it has any. The parser's errors are left out, since they quote the file.
fn parse(file: &File) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let certificates: Result<_, _> = CertificateDer::pem_slice_iter(&file.bytes).collect();
    certificates.map_err(|_| anyhow!("{}: its PEM text is damaged or cut short", file.origin))
}

fn parse_some(file: &File) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let certificates = parse(file)?;
    ensure!(!certificates.is_empty(), "{}: it holds no certificate in PEM form", file.origin);
    Ok(certificates)
}

/// Those of `tls-ca-cert-file`, which must hold one, and those of `tls-ca-cert-dir`, where other files may lie.
pub fn authorities(files: &Files) -> anyhow::Result<Authorities> {
    let named = files.authorities.iter().map(|file| (file, parse_some(file)));
    let in_folder = files.folder.iter().map(|file| (file, parse(file)));
    let mut authorities = Authorities::default();
    for (file, found) in named.chain(in_folder) {
        for certificate in found? {
            ensure!(authorities.add(certificate).is_ok(), "{}: a certificate in it is damaged", file.origin);
        }
    }
    Ok(authorities)
}

/// A chain with its key, and when it expires.
pub fn load(identity: &Identity, provider: &CryptoProvider) -> anyhow::Result<(Arc<CertifiedKey>, SystemTime)> {
    let chain = parse_some(&identity.certificates)?;
    let expiry = check_dates(&chain[0]).with_context(|| identity.certificates.origin.clone())?;
    let key = parse_key(&identity.key.bytes).with_context(|| identity.key.origin.clone())?;
    match CertifiedKey::from_der(chain, key, provider) {
        Ok(certified) => Ok((Arc::new(certified), expiry)),
        Err(Error::InconsistentKeys(_)) => {
            bail!(
                "{}: the key does not match the first certificate of {}",
                identity.key.origin,
                identity.certificates.origin
            )
        }
        Err(_) => {
            bail!("{}: the key must be RSA of 2048 to 4096 bits, ECDSA P-256 or P-384, or Ed25519", identity.key.origin)
        }
    }
}

fn parse_key(text: &[u8]) -> anyhow::Result<PrivateKeyDer<'static>> {
    let text_has = |marker: &str| String::from_utf8_lossy(text).contains(marker);
    ensure!(
        !text_has("BEGIN ENCRYPTED PRIVATE KEY") && !text_has("Proc-Type: 4,ENCRYPTED"),
        "the key is encrypted, and tls-key-file-pass is not supported; decrypt it with `openssl pkey`"
    );
    PrivateKeyDer::from_pem_slice(text).map_err(|_| anyhow!("it holds no private key in PEM form"))
}

/// Returns when a certificate that is valid now will expire.
fn check_dates(certificate: &CertificateDer<'_>) -> anyhow::Result<SystemTime> {
    let explain = |error| anyhow!("the certificate {}", fault(&error));
    // Peers read it with rustls, which refuses more than the parser of its dates does.
    ParsedCertificate::try_from(certificate).map_err(|error| match error {
        Error::InvalidCertificate(error) => explain(error),
        other => other.into(),
    })?;
    let validity = Validity::of(certificate).map_err(explain)?;
    validity.check(UnixTime::now()).map_err(explain)?;
    Ok(system_time(validity.not_after))
}

/// What is wrong with a certificate, to follow the words "the certificate".
pub fn fault(error: &CertificateError) -> String {
    use CertificateError::*;
    match error {
        ExpiredContext { not_after, .. } => format!("expired on {}", date(system_time(*not_after))),
        NotValidYetContext { not_before, .. } => format!("is not valid before {}", date(system_time(*not_before))),
        UnknownIssuer | BadSignature => "is not signed by an authority of tls-ca-cert-file or tls-ca-cert-dir".into(),
        BadEncoding => "is damaged".into(),
        InvalidPurpose | InvalidPurposeContext { .. } => format!("has the wrong extended key usage: {error}"),
        Other(cause) if cause.to_string() == "UnsupportedCertVersion" => {
            "is of X.509 version 1, which is not supported; issue it with any extension, such as subjectAltName".into()
        }
        Other(cause) if cause.to_string() == "CaUsedAsEndEntity" => {
            "is an authority's own, and is not in tls-ca-cert-file or tls-ca-cert-dir".into()
        }
        other => format!("is refused: {other}"),
    }
}

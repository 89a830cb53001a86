//! `tls-protocols`, `tls-ciphers` and `tls-ciphersuites`, which are written in OpenSSL's names.

use anyhow::{Context, bail, ensure};
use rustls::crypto::ring::cipher_suite::*;
use rustls::version::{TLS12, TLS13};
use rustls::{SupportedCipherSuite, SupportedProtocolVersion};

/// A suite, its name, and the keywords that cover it beside those of its list.
type Known = (SupportedCipherSuite, &'static str, &'static str);

static OF_TLS13: [Known; 3] = [
    (TLS13_AES_256_GCM_SHA384, "TLS_AES_256_GCM_SHA384", ""),
    (TLS13_AES_128_GCM_SHA256, "TLS_AES_128_GCM_SHA256", ""),
    (TLS13_CHACHA20_POLY1305_SHA256, "TLS_CHACHA20_POLY1305_SHA256", ""),
];
const ALL_OF_TLS12: &str = "ALL DEFAULT HIGH TLSv1.2 ECDH ECDHE EECDH kECDHE kEECDH";
static OF_TLS12: [Known; 6] = [
    (TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384, "ECDHE-ECDSA-AES256-GCM-SHA384", "ECDSA aECDSA AES AESGCM AES256"),
    (TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, "ECDHE-ECDSA-AES128-GCM-SHA256", "ECDSA aECDSA AES AESGCM AES128"),
    (TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-ECDSA-CHACHA20-POLY1305", "ECDSA aECDSA CHACHA20"),
    (TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384, "ECDHE-RSA-AES256-GCM-SHA384", "aRSA AES AESGCM AES256"),
    (TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256, "ECDHE-RSA-AES128-GCM-SHA256", "aRSA AES AESGCM AES128"),
    (TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256, "ECDHE-RSA-CHACHA20-POLY1305", "aRSA CHACHA20"),
];

pub fn versions(protocols: &[u8]) -> anyhow::Result<Vec<&'static SupportedProtocolVersion>> {
    let version = |word: &str| match &word.to_ascii_lowercase()[..] {
        "tlsv1.2" => Ok(&TLS12),
        "tlsv1.3" => Ok(&TLS13),
        _ => bail!("tls-protocols: {word:?} is not supported; use TLSv1.2, TLSv1.3 or both"),
    };
    let named: Vec<_> = String::from_utf8_lossy(protocols).split_whitespace().map(version).collect::<Result<_, _>>()?;
    Ok(if named.is_empty() { rustls::ALL_VERSIONS.to_vec() } else { named })
}

/// In the order of preference.
pub fn suites(of_tls12: &[u8], of_tls13: &[u8]) -> anyhow::Result<Vec<SupportedCipherSuite>> {
    let newer = choose(of_tls13, &OF_TLS13, "").context("tls-ciphersuites")?;
    let older = choose(of_tls12, &OF_TLS12, ALL_OF_TLS12).context("tls-ciphers")?;
    Ok(newer.into_iter().chain(older).map(|known| known.0).collect())
}

fn choose<'a>(list: &[u8], known: &'a [Known], common_keywords: &str) -> anyhow::Result<Vec<&'a Known>> {
    if list.is_empty() {
        return Ok(known.iter().collect());
    }
    let (mut chosen, mut banned): (Vec<&Known>, Vec<&Known>) = Default::default();
    for term in String::from_utf8_lossy(list).split([':', ',', ' ']).filter(|term| !term.is_empty()) {
        let covers = |(_, name, keywords): &&Known| {
            let words = || keywords.split_whitespace().chain(common_keywords.split_whitespace()).chain([*name]);
            term.trim_start_matches(['!', '-', '+']).split('+').all(|part| words().any(|word| word == part))
        };
        match term.as_bytes()[0] {
            b'!' => banned.extend(known.iter().filter(covers)),
            b'-' => chosen.retain(|suite| !covers(suite)),
            b'+' => chosen.sort_by_key(covers),
            _ if term == "@STRENGTH" => chosen.sort_by_key(|(_, name, _)| name.contains("AES128")),
            _ if !known.iter().any(|suite| covers(&suite)) => {
                let names: Vec<_> = known.iter().map(|(_, name, _)| *name).collect();
                bail!("{term:?} is not supported; there are {}", names.join(", "));
            }
            _ => {
                let added: Vec<_> = known.iter().filter(|suite| covers(suite) && !chosen.contains(suite)).collect();
                chosen.extend(added);
            }
        }
    }
    chosen.retain(|suite| !banned.contains(suite));
    ensure!(!chosen.is_empty(), "the list leaves no cipher");
    Ok(chosen)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(list: &str) -> Vec<&'static str> {
        choose(list.as_bytes(), &OF_TLS12, ALL_OF_TLS12).unwrap().iter().map(|known| known.1).collect()
    }

    #[test]
    fn a_cipher_list_is_read_as_openssl_reads_it() {
        assert_eq!(names("DEFAULT:!MEDIUM").len(), 6);
        assert_eq!(names("!AES:HIGH:-ECDSA"), ["ECDHE-RSA-CHACHA20-POLY1305"]);
        assert_eq!(names("aRSA+AESGCM:+AES256"), ["ECDHE-RSA-AES128-GCM-SHA256", "ECDHE-RSA-AES256-GCM-SHA384"]);
    }
}

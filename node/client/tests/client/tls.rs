use std::time::Duration;

use keyfleet_client::tls::{Authorities, Peer, Validity, Verifier, provider};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, ExtendedKeyUsagePurpose, IsCa, KeyPair};
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::{CertificateError, Error};

/// The first seconds of 2020 and of 2060, which X.509 writes in different forms.
const START: u64 = 1_577_836_800;
const END: u64 = 2_840_140_800;

type Authority = CertifiedIssuer<'static, KeyPair>;

fn at(second: u64) -> UnixTime {
    UnixTime::since_unix_epoch(Duration::from_secs(second))
}

fn parameters() -> CertificateParams {
    let mut parameters = CertificateParams::new(["cache.test".into()]).unwrap();
    parameters.not_before = rcgen::date_time_ymd(2020, 1, 1);
    parameters.not_after = rcgen::date_time_ymd(2060, 1, 1);
    parameters
}

fn authority() -> Authority {
    let mut parameters = parameters();
    parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap()
}

fn issue(authority: &Authority, parameters: CertificateParams) -> CertificateDer<'static> {
    parameters.signed_by(&KeyPair::generate().unwrap(), authority).unwrap().into()
}

fn trusting(authority: &Authority, peer: Peer) -> Verifier {
    let mut authorities = Authorities::default();
    authorities.add(authority.der().clone()).unwrap();
    Verifier::new(authorities, peer, &provider())
}

fn outside(alias: Option<&'static str>) -> Peer {
    Peer::Outside { alias: alias.map(|name| name.try_into().unwrap()) }
}

fn dial(verifier: &Verifier, shown: &CertificateDer<'_>, host: &str, second: u64) -> Result<(), Error> {
    verifier.verify_server_cert(shown, &[], &host.try_into().unwrap(), &[], at(second)).map(drop)
}

#[test]
fn a_node_may_have_any_name_but_must_come_from_the_authority() {
    let ours = authority();
    let verifier = trusting(&ours, Peer::Node);
    assert_eq!(dial(&verifier, &issue(&ours, parameters()), "other.test", START), Ok(()));
    let foreign = issue(&authority(), parameters());
    assert!(dial(&verifier, &foreign, "cache.test", START).is_err());
    assert!(verifier.verify_client_cert(&foreign, &[], at(START)).is_err());
}

#[test]
fn an_outside_server_must_have_the_dialled_name_or_the_alias() {
    let authority = authority();
    let shown = issue(&authority, parameters());
    let passes = |alias, host| dial(&trusting(&authority, outside(alias)), &shown, host, START).is_ok();
    assert!(passes(None, "cache.test"));
    assert!(passes(Some("cache.test"), "127.0.0.1"));
    assert!(passes(Some("other.test"), "cache.test"));
    assert!(!passes(None, "127.0.0.1"));
    assert!(!passes(Some("other.test"), "127.0.0.1"));
}

#[test]
fn a_listed_certificate_serves_a_node_from_its_first_second_to_its_last() {
    let own = authority();
    let verifier = trusting(&own, Peer::Node);
    let early = CertificateError::NotValidYetContext { time: at(START - 1), not_before: at(START) };
    let late = CertificateError::ExpiredContext { time: at(END + 1), not_after: at(END) };
    for (second, outcome) in
        [(START - 1, Err(early.into())), (START, Ok(())), (END, Ok(())), (END + 1, Err(late.into()))]
    {
        assert_eq!(dial(&verifier, own.der(), "other.test", second), outcome);
        assert_eq!(verifier.verify_client_cert(own.der(), &[], at(second)).map(drop), outcome);
    }
}

#[test]
fn a_listed_certificate_of_an_outside_server_is_pinned() {
    let own = authority();
    let verifier = trusting(&own, outside(None));
    assert_eq!(dial(&verifier, own.der(), "other.test", END + 1), Ok(()));
    assert!(dial(&verifier, authority().der(), "cache.test", START).is_err());
}

#[test]
fn with_no_authority_nobody_passes() {
    let verifier = Verifier::new(Authorities::default(), Peer::Node, &provider());
    let shown = issue(&authority(), parameters());
    assert_eq!(dial(&verifier, &shown, "cache.test", START), Err(CertificateError::UnknownIssuer.into()));
    assert!(verifier.verify_client_cert(&shown, &[], at(START)).is_err());
}

#[test]
fn a_node_needs_the_usages_of_both_a_server_and_a_client() {
    use ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};
    let authority = authority();
    let passes = |usages| {
        let mut parameters = parameters();
        parameters.extended_key_usages = usages;
        trusting(&authority, Peer::Node).verify_both_usages(&issue(&authority, parameters), &[], at(START)).is_ok()
    };
    assert!(passes(vec![ServerAuth, ClientAuth]));
    assert!(!passes(vec![ServerAuth]));
    assert!(!passes(vec![ClientAuth]));
}

#[test]
fn a_certificate_tells_its_dates_unless_it_is_cut_short() {
    let whole = issue(&authority(), parameters());
    assert_eq!(Validity::of(&whole), Ok(Validity { not_before: at(START), not_after: at(END) }));
    for length in 0..whole.len() {
        assert_eq!(Validity::of(&whole[..length].into()), Err(CertificateError::BadEncoding));
    }
}

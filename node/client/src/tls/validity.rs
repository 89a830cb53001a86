//! A certificate's dates, which rustls checks but does not tell.

use std::time::Duration;

use rustls::CertificateError;
use rustls::pki_types::{CertificateDer, UnixTime};
use x509_parser::certificate::X509CertificateParser;
use x509_parser::nom::Parser;
use x509_parser::time::ASN1Time;

/// The first and the last second in which a certificate is valid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Validity {
    pub not_before: UnixTime,
    pub not_after: UnixTime,
}

impl Validity {
    pub fn of(certificate: &CertificateDer<'_>) -> Result<Self, CertificateError> {
        let mut parser = X509CertificateParser::new().with_deep_parse_extensions(false);
        let (_, parsed) = parser.parse(certificate).map_err(|_| CertificateError::BadEncoding)?;
        let dates = parsed.validity();
        Ok(Self { not_before: unix_time(dates.not_before)?, not_after: unix_time(dates.not_after)? })
    }

    /// Fails with the error that rustls gives for the same fault.
    pub fn check(self, now: UnixTime) -> Result<(), CertificateError> {
        if now < self.not_before {
            return Err(CertificateError::NotValidYetContext { time: now, not_before: self.not_before });
        }
        if now > self.not_after {
            return Err(CertificateError::ExpiredContext { time: now, not_after: self.not_after });
        }
        Ok(())
    }
}

/// rustls too takes a date before 1970 for damage.
fn unix_time(time: ASN1Time) -> Result<UnixTime, CertificateError> {
    let seconds = u64::try_from(time.timestamp()).map_err(|_| CertificateError::BadEncoding)?;
    Ok(UnixTime::since_unix_epoch(Duration::from_secs(seconds)))
}

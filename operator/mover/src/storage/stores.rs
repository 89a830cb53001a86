//! From a URL and a Secret to a store. Each store is given its credentials, so that none goes looking
//! for an identity in the environment, in files or at a metadata service.

use std::time::Duration;

use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{BackoffConfig, ObjectStore, RetryConfig};

use super::http::Http;
use crate::Access;
use crate::error::{Error, Result};
use crate::trust::{self, Identity};

/// A node drops a snapshot's reader that is stuck for a minute.
const RETRY_FOR: Duration = Duration::from_secs(30);
const MAX_RETRIES: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scheme {
    S3,
    Google,
    Azure,
    File,
}

/// The error follows the name of the field that has the URL, and does not quote it.
pub fn check_url(url: &str) -> Result<Scheme, &'static str> {
    split(url).map(|(scheme, ..)| scheme)
}

fn split(url: &str) -> Result<(Scheme, &str, Path), &'static str> {
    const FORM: &str = "must be s3://BUCKET/PATH, gs://BUCKET/PATH, az://CONTAINER/PATH or file:///PATH";
    let (scheme, rest) = url.split_once("://").ok_or(FORM)?;
    let (bucket, path) = rest.split_once('/').unwrap_or((rest, ""));
    let is_bucket = !bucket.is_empty() && bucket.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
    let scheme = match scheme {
        "s3" if is_bucket => Scheme::S3,
        "gs" if is_bucket => Scheme::Google,
        "az" if is_bucket => Scheme::Azure,
        "file" if bucket.is_empty() => Scheme::File,
        _ => return Err(FORM),
    };
    let path = Path::parse(path).ok().filter(|_| !path.contains('?'));
    Ok((scheme, bucket, path.ok_or("must have no '?', and no part of its path may be empty, '.' or '..'")?))
}

pub(super) fn open(url: &str, access: &Access) -> Result<(Box<dyn ObjectStore>, Path)> {
    let (scheme, bucket, path) = split(url).map_err(|problem| Error::BadInput(format!("the URL {problem}")))?;
    let authorities = access.keys.get("ca.crt").cloned().unwrap_or_default();
    let tls = trust::of_outside(&Identity { authorities, ..Identity::default() }, None)?;
    let http = Http::new((*tls).clone());
    let retry = RetryConfig { backoff: BackoffConfig::default(), max_retries: MAX_RETRIES, retry_timeout: RETRY_FOR };
    let failed = |error| super::failure(url, &error);
    let store: Box<dyn ObjectStore> = match scheme {
        Scheme::S3 => {
            let region = word(access, "AWS_REGION")?.or(word(access, "AWS_DEFAULT_REGION")?);
            let mut builder = AmazonS3Builder::new()
                .with_bucket_name(bucket)
                .with_region(region.unwrap_or("us-east-1".into()))
                .with_access_key_id(word(access, "AWS_ACCESS_KEY_ID")?.ok_or(Error::MissingKey("AWS_ACCESS_KEY_ID"))?)
                .with_secret_access_key(access.required("AWS_SECRET_ACCESS_KEY")?)
                .with_disable_bulk_delete(true);
            if let Some(token) = word(access, "AWS_SESSION_TOKEN")? {
                builder = builder.with_token(token);
            }
            if let Some(endpoint) = endpoint(access, "AWS_ENDPOINT_URL")?.or(endpoint(access, "AWS_ENDPOINT")?) {
                builder = builder.with_endpoint(endpoint);
            }
            Box::new(builder.with_retry(retry).with_http_connector(http).build().map_err(failed)?)
        }
        Scheme::Google => {
            let key = access.required("GOOGLE_SERVICE_ACCOUNT_KEY")?;
            let builder = GoogleCloudStorageBuilder::new().with_bucket_name(bucket).with_service_account_key(key);
            // The parser's own message could quote the key.
            let unreadable = "the Secret's GOOGLE_SERVICE_ACCOUNT_KEY is not a service account's JSON key";
            let store = builder.with_retry(retry).with_http_connector(http).build();
            Box::new(store.map_err(|_| Error::BadInput(unreadable.into()))?)
        }
        Scheme::Azure => {
            const NAME: &str = "AZURE_STORAGE_ACCOUNT_NAME";
            let mut builder = MicrosoftAzureBuilder::new()
                .with_container_name(bucket)
                .with_account(word(access, NAME)?.ok_or(Error::MissingKey(NAME))?)
                .with_access_key(access.required("AZURE_STORAGE_ACCOUNT_KEY")?);
            if let Some(endpoint) = endpoint(access, "AZURE_STORAGE_ENDPOINT")? {
                builder = builder.with_endpoint(endpoint);
            }
            Box::new(builder.with_retry(retry).with_http_connector(http).build().map_err(failed)?)
        }
        Scheme::File => {
            let root = access.file_root.as_ref().ok_or(Error::BadInput("a file URL needs a volume".into()))?;
            Box::new(
                LocalFileSystem::new_with_prefix(root).map_err(failed)?.with_automatic_cleanup(true).with_fsync(true),
            )
        }
    };
    Ok((store, path))
}

/// A value that goes into a header or a URL.
fn word(access: &Access, key: &str) -> Result<Option<String>> {
    match access.text(key) {
        Some(text) if !text.chars().all(|c| c.is_ascii_graphic()) => {
            Err(Error::BadInput(format!("the Secret's {key} must be one word of ASCII")))
        }
        text => Ok(text),
    }
}

fn endpoint(access: &Access, key: &str) -> Result<Option<String>> {
    let is_plain =
        |rest: &str| !rest.is_empty() && rest.chars().all(|c| c.is_ascii_alphanumeric() || "-._:/[]".contains(c));
    match access.text(key) {
        Some(url) if !url.strip_prefix("https://").or(url.strip_prefix("http://")).is_some_and(is_plain) => {
            Err(Error::BadInput(format!("the Secret's {key} must be https://HOST[:PORT] or http://HOST[:PORT]")))
        }
        url => Ok(url),
    }
}

//! Objects in a bucket of S3, Google Cloud Storage or Azure. No other module names `object_store`.

mod aws;
mod aws_files;
mod connector;
mod credential_process;

use std::time::{Duration, SystemTime};
use std::{fmt, io};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::path::Path;
use object_store::signer::Signer;
use object_store::{BackoffConfig, ObjectStore, ObjectStoreExt, RetryConfig};
use playbook_protocol::Tls;
use playbook_system::run_context::RunContext;

use self::connector::Connector;

/// A bucket, and the prefix of the objects' names in it.
#[derive(Clone)]
pub struct BucketAddress {
    service: Service,
    bucket: String,
    prefix: Path,
}

#[derive(Clone, Copy)]
enum Service {
    S3,
    Google,
    Azure,
}

trait Store: ObjectStore + Signer {}

impl<S: ObjectStore + Signer> Store for S {}

pub struct Bucket {
    store: Box<dyn Store>,
    prefix: Path,
}

/// An object as a listing shows it.
#[derive(Clone, PartialEq)]
pub struct Listed {
    /// The object's name without the bucket's prefix.
    pub name: String,
    pub size: u64,
    pub modified: SystemTime,
}

impl Service {
    fn scheme(self) -> &'static str {
        match self {
            Self::S3 => "s3",
            Self::Google => "gs",
            Self::Azure => "az",
        }
    }
}

impl BucketAddress {
    /// Parses `SCHEME://BUCKET/PREFIX`. The error says what is wrong, and does not repeat `url`,
    /// which may hold a password.
    pub fn parse(url: &str) -> Result<Self, &'static str> {
        let (scheme, rest) = url.split_once("://").unwrap_or_default();
        let service = [Service::S3, Service::Google, Service::Azure]
            .into_iter()
            .find(|service| scheme.eq_ignore_ascii_case(service.scheme()))
            .ok_or("its scheme is unknown")?;
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        let is_legal = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        if !bucket.starts_with(|c: char| c.is_ascii_alphanumeric()) || !bucket.chars().all(is_legal)
        {
            return Err("a bucket's name has only letters, digits, `-`, `.` and `_`");
        }
        let prefix = Path::parse(prefix).ok().filter(|_| !prefix.contains(['?', '#']));
        let prefix = prefix.ok_or("its prefix has `//`, `.`, `..`, `?` or `#`")?;
        Ok(Self { service, bucket: bucket.into(), prefix })
    }
}

impl fmt::Display for BucketAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let slash = if self.prefix.as_ref().is_empty() { "" } else { "/" };
        write!(f, "{}://{}{slash}{}", self.service.scheme(), self.bucket, self.prefix)
    }
}

impl Bucket {
    /// Reads the service's settings from the variables of `run`, and sends no request.
    pub fn open(address: &BucketAddress, run: &RunContext) -> io::Result<Self> {
        let connector = Connector::new(run, Tls::default());
        let store: Box<dyn Store> = match address.service {
            Service::S3 => Box::new(aws::open(&address.bucket, run)?),
            Service::Google => {
                let builder = settings(run, "GOOGLE_")
                    .fold(GoogleCloudStorageBuilder::new(), |all, (key, value)| {
                        all.with_config(key, value)
                    })
                    .with_bucket_name(&address.bucket);
                let builder = builder.with_retry(retries()).with_http_connector(connector);
                Box::new(builder.build().map_err(explain)?)
            }
            Service::Azure => {
                let builder = settings(run, "AZURE_")
                    .fold(MicrosoftAzureBuilder::new(), |all, (key, value)| {
                        all.with_config(key, value)
                    })
                    .with_container_name(&address.bucket);
                let builder = builder.with_retry(retries()).with_http_connector(connector);
                Box::new(builder.build().map_err(explain)?)
            }
        };
        Ok(Self { store, prefix: address.prefix.clone() })
    }

    /// Returns `None` if the object is missing, or is larger than `limit`.
    pub async fn get(&self, name: &str, limit: u64) -> io::Result<Option<Vec<u8>>> {
        let found = if_present(self.store.get(&self.path(name)).await)?;
        let Some(found) = found.filter(|found| found.meta.size <= limit) else { return Ok(None) };
        let mut all = Vec::with_capacity(found.meta.size.try_into().unwrap_or(0));
        let mut pieces = found.into_stream();
        while let Some(piece) = pieces.try_next().await.map_err(explain)? {
            if (all.len() + piece.len()) as u64 > limit {
                return Ok(None);
            }
            all.extend_from_slice(&piece);
        }
        Ok(Some(all))
    }

    /// Returns `None` if the object is missing.
    pub async fn size(&self, name: &str) -> io::Result<Option<u64>> {
        Ok(if_present(self.store.head(&self.path(name)).await)?.map(|object| object.size))
    }

    pub async fn put(&self, name: &str, bytes: Bytes) -> io::Result<()> {
        self.store.put(&self.path(name), bytes.into()).await.map(drop).map_err(explain)
    }

    /// A URL with which anyone can get the object for the time of `life`.
    pub async fn signed_url(&self, name: &str, life: Duration) -> io::Result<String> {
        let url = self.store.signed_url(hyper::Method::GET, &self.path(name), life).await;
        url.map(Into::into).map_err(explain)
    }

    /// Lists the objects whose names start with `folder` and a slash.
    pub async fn list(&self, folder: &str) -> io::Result<Vec<Listed>> {
        let listed = self.store.list(Some(&self.path(folder))).map_ok(|object| {
            let name = object.location.as_ref().strip_prefix(self.prefix.as_ref());
            Listed {
                name: name.unwrap_or_default().trim_start_matches('/').into(),
                size: object.size,
                modified: object.last_modified.into(),
            }
        });
        listed.try_collect().await.map_err(explain)
    }

    /// An object that is missing counts as deleted.
    pub async fn delete(&self, names: &[String]) -> io::Result<()> {
        let paths: Vec<_> = names.iter().map(|name| Ok(self.path(name))).collect();
        let mut outcomes = self.store.delete_stream(futures_util::stream::iter(paths).boxed());
        while let Some(outcome) = outcomes.next().await {
            if_present(outcome)?;
        }
        Ok(())
    }

    fn path(&self, name: &str) -> Path {
        self.prefix.parts().chain(name.split('/').map(Into::into)).collect()
    }
}

/// The settings of `object_store` among the variables whose names start with `prefix`.
fn settings<K: std::str::FromStr>(
    run: &RunContext,
    prefix: &str,
) -> impl Iterator<Item = (K, String)> {
    let variables = run.variables();
    let named = variables.names().filter(|name| name.starts_with(prefix));
    let setting = |name: &str| Some((name.to_lowercase().parse().ok()?, variable(run, name)?));
    named.filter_map(setting).collect::<Vec<_>>().into_iter()
}

/// CI services set a variable to the empty text where a job has no access to its secret.
fn variable(run: &RunContext, name: &str) -> Option<String> {
    run.var(name).filter(|value| !value.is_empty())
}

/// The library's own default would keep trying for three minutes.
fn retries() -> RetryConfig {
    let backoff = BackoffConfig {
        init_backoff: Duration::from_millis(50),
        max_backoff: Duration::from_millis(500),
        base: 3.0,
    };
    RetryConfig { backoff, max_retries: 3, retry_timeout: Duration::from_secs(10) }
}

fn if_present<T>(outcome: object_store::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        other => other.map(Some).map_err(explain),
    }
}

/// The root cause of `error`, on one line. The outer messages only repeat the request's URL.
#[expect(clippy::needless_pass_by_value, reason = "`map_err` calls it")]
fn explain(error: object_store::Error) -> io::Error {
    let outermost: &dyn std::error::Error = &error;
    let causes = std::iter::successors(Some(outermost), |error| error.source());
    let text = causes.last().unwrap_or(outermost).to_string();
    let element = |name: &str| {
        Some(text.split_once(&format!("<{name}>"))?.1.split_once(&format!("</{name}>"))?.0)
    };
    let line = match element("Code").zip(element("Message")) {
        Some((code, message)) => format!("the server answers {code}: {message}"),
        None => text.clone(),
    };
    let line = playbook_format::diagnostic::shorten(&line, 300);
    io::Error::other(playbook_format::diagnostic::escape_controls(&line).into_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_has_one_spelling_and_cannot_leave_its_prefix() {
        let parsed = |url| BucketAddress::parse(url).map(|address| address.to_string());
        assert_eq!(parsed("S3://team/a/b/").as_deref(), Ok("s3://team/a/b"));
        assert_eq!(parsed("gs://team/").as_deref(), Ok("gs://team"));
        for url in ["s3://", "s3://a/../b", "s3://../b", "s3://k:s@a", "s3://a/b?x", "ftp://a"] {
            assert!(parsed(url).is_err(), "{url}");
        }
    }
}

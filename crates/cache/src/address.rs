//! Where a cache is.

use std::fmt;
use std::path::{Path, PathBuf};

use playbook_format::paths;
use playbook_net::bucket::BucketAddress;
use playbook_protocol::{Failure, Fault};

#[derive(Clone)]
pub enum Address {
    /// A resolved path.
    Folder(PathBuf),
    Bucket(BucketAddress),
}

impl Address {
    /// Parses what the user has given as `origin`, such as a flag. A relative folder starts from
    /// `base`. Returns `None` for the texts that turn the cache off.
    pub fn parse(text: &str, origin: &str, base: &Path) -> Result<Option<Self>, Failure> {
        let wrong = |why: &str| {
            Failure::new(Fault::Usage, format!("{origin} names no cache: {why}")).hint(
                "write a folder, s3://BUCKET/PREFIX, gs://BUCKET/PREFIX or az://CONTAINER/PREFIX; \
                 a server's own address goes into AWS_ENDPOINT_URL",
            )
        };
        let folder = match text.split_once("://") {
            _ if ["", "off"].contains(&text) => return Ok(None),
            Some(("file", path)) if path.starts_with('/') => path,
            Some(_) => return Ok(Some(Self::Bucket(BucketAddress::parse(text).map_err(wrong)?))),
            None if ["s3:", "gs:", "az:"].iter().any(|scheme| text.starts_with(scheme)) => {
                return Err(wrong("its scheme is not followed by `://`"));
            }
            None => text,
        };
        Ok(Some(Self::Folder(paths::locate(base, folder))))
    }

    pub fn folder(&self) -> Option<&Path> {
        if let Self::Folder(folder) = self { Some(folder) } else { None }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder(folder) => folder.display().fmt(f),
            Self::Bucket(bucket) => bucket.fmt(f),
        }
    }
}

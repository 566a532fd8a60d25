//! The few operations that a cache needs of a folder or a bucket. A write is whole or absent, and
//! the last one wins.

use std::io;
use std::sync::OnceLock;

use bytes::Bytes;
use playbook_net::bucket::{Bucket, BucketAddress, Listed};
use playbook_system::run_context::RunContext;

use crate::folder::Folder;
use crate::{Address, blocking};

pub enum Objects {
    Folder(Folder),
    Bucket(Box<LazyBucket>),
}

/// A bucket whose settings are read on first use, so that a run with nothing to do needs none.
pub struct LazyBucket {
    address: BucketAddress,
    run: RunContext,
    opened: OnceLock<io::Result<Bucket>>,
}

impl LazyBucket {
    fn open(&self) -> io::Result<&Bucket> {
        let opened = self.opened.get_or_init(|| Bucket::open(&self.address, &self.run));
        opened.as_ref().map_err(|error| io::Error::other(error.to_string()))
    }
}

impl Objects {
    pub fn new(address: &Address, run: RunContext) -> Self {
        match address.clone() {
            Address::Folder(root) => Self::Folder(Folder(root)),
            Address::Bucket(address) => {
                Self::Bucket(Box::new(LazyBucket { address, run, opened: OnceLock::new() }))
            }
        }
    }

    /// Returns `None` if the object is missing, or is larger than `limit`.
    pub async fn get(&self, name: &str, limit: u64) -> io::Result<Option<Vec<u8>>> {
        match self {
            Self::Folder(folder) => folder.get(name, limit).await,
            Self::Bucket(bucket) => bucket.open()?.get(name, limit).await,
        }
    }

    /// Returns `None` if the object is missing.
    pub async fn size(&self, name: &str) -> io::Result<Option<u64>> {
        match self {
            Self::Folder(folder) => in_folder(folder, name, Folder::size).await,
            Self::Bucket(bucket) => bucket.open()?.size(name).await,
        }
    }

    pub async fn put(&self, name: &str, bytes: Bytes) -> io::Result<()> {
        match self {
            Self::Folder(folder) => {
                in_folder(folder, name, move |folder, name| folder.put(name, &bytes)).await
            }
            Self::Bucket(bucket) => bucket.open()?.put(name, bytes).await,
        }
    }

    /// Lists all objects below `name`.
    pub async fn list(&self, name: &str) -> io::Result<Vec<Listed>> {
        match self {
            Self::Folder(folder) => in_folder(folder, name, Folder::list).await,
            Self::Bucket(bucket) => bucket.open()?.list(name).await,
        }
    }

    /// An object that is missing counts as deleted.
    pub async fn delete(&self, names: Vec<String>) -> io::Result<()> {
        match self {
            Self::Folder(folder) => {
                let folder = folder.clone();
                blocking(move || names.iter().try_for_each(|name| folder.delete(name))).await?
            }
            Self::Bucket(bucket) => bucket.open()?.delete(&names).await,
        }
    }
}

async fn in_folder<T: Send + 'static>(
    folder: &Folder,
    name: &str,
    work: impl FnOnce(&Folder, &str) -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let (folder, name) = (folder.clone(), name.to_owned());
    blocking(move || work(&folder, &name)).await?
}

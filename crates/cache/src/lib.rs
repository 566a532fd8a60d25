//! A shared cache in a folder or a bucket: its layout, and how files go up and down. The driver
//! decides what a key holds. docs/reference/cache-layout.md describes the layout.

#![forbid(unsafe_code)]

mod address;
mod download;
mod entry;
mod folder;
mod layout;
mod objects;
mod packing;
mod prune;
mod upload;

use std::cmp::Reverse;
use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use playbook_protocol::Digest;
use playbook_system::run_context::RunContext;
use playbook_system::sync::lock;
use tokio::sync::{Semaphore, SemaphorePermit};

pub use self::address::Address;
pub use self::entry::{Blob, Contents, Entry, Kind, Maker, Output, RawPath};
use self::objects::Objects;
pub use self::packing::{Packer, Packing};
pub use self::prune::{Limits, Pruned, Usage};

/// The most files, folders and links of one entry.
pub const MAX_OUTPUTS: usize = 250_000;

/// How many of a lookup key's newest shapes are tried.
const MAX_SHAPES: usize = 32;
const MAX_SHAPE_BYTES: u64 = 16 << 20;

/// The blobs that are on their way take at most this many MiB together, however many tasks move
/// files. A small blob counts as `MIN_MIB_PER_BLOB`, which limits the connections too.
const MIB_IN_FLIGHT: usize = 64;
const MIN_MIB_PER_BLOB: u32 = 2;
const BLOBS_IN_FLIGHT: usize = 32;

pub struct Cache {
    address: Address,
    objects: Objects,
    memory: Semaphore,
    /// The shapes that have been read, by their digests.
    shapes: Mutex<HashMap<Digest, Arc<[u8]>>>,
    /// Whether anything was damaged. A blob of the right size then no longer counts as stored.
    has_met_damage: AtomicBool,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The cache does not answer, or refuses.
    #[error(transparent)]
    Unavailable(#[from] io::Error),
    #[error("its entry is damaged or incomplete")]
    Damaged,
    #[error("{} has changed since the task ended", .0.display())]
    Changed(PathBuf),
    /// A file on this machine cannot be read or written.
    #[error(transparent)]
    Local(io::Error),
}

/// Takes the bytes that have been moved so far, and the bytes of the whole transfer.
pub type Progress<'a> = &'a dyn Fn(u64, u64);

impl Cache {
    /// Takes the variables that `run` has now, before its secrets leave them. Nothing is read until
    /// the cache is first used.
    pub fn new(address: Address, run: &RunContext) -> Self {
        Self {
            objects: Objects::new(&address, run.another()),
            address,
            memory: Semaphore::new(MIB_IN_FLIGHT),
            shapes: Mutex::default(),
            has_met_damage: AtomicBool::new(false),
        }
    }

    pub fn address(&self) -> &Address {
        &self.address
    }

    /// The shapes under `lookup`, newest first. A shape says what else the key of an entry holds.
    pub async fn shapes(&self, lookup: Digest) -> io::Result<Vec<Arc<[u8]>>> {
        let mut listed = self.objects.list(&layout::shapes_of(lookup)).await?;
        listed.sort_by_key(|object| Reverse(object.modified));
        let mut shapes = Vec::new();
        for object in listed.iter().take(MAX_SHAPES) {
            if let Some(layout::Object::Shape(_, digest)) = layout::Object::parse(&object.name) {
                shapes.extend(self.shape(&object.name, digest).await?);
            }
        }
        Ok(shapes)
    }

    async fn shape(&self, name: &str, digest: Digest) -> io::Result<Option<Arc<[u8]>>> {
        if let Some(known) = lock(&self.shapes).get(&digest) {
            return Ok(Some(Arc::clone(known)));
        }
        let bytes = self.objects.get(name, MAX_SHAPE_BYTES).await?;
        let Some(bytes) = bytes.filter(|bytes| Digest::of(bytes) == digest) else {
            self.note_damage();
            return Ok(None);
        };
        Ok(Some(Arc::clone(lock(&self.shapes).entry(digest).or_insert(bytes.into()))))
    }

    pub async fn entry(&self, key: Digest) -> Result<Option<Entry>, Error> {
        let name = layout::Object::Entry(key).name();
        let Some(bytes) = self.objects.get(&name, entry::MAX_BYTES).await? else { return Ok(None) };
        let decoded = blocking(move || Entry::decode(&bytes, key)).await?;
        decoded.map(Some).ok_or_else(|| self.note_damage())
    }

    /// Notes that the entry has been used now, so that pruning removes others first.
    pub async fn mark_used(&self, key: Digest) -> io::Result<()> {
        self.objects.put(&layout::Object::Use(key).name(), Bytes::new()).await
    }

    fn note_damage(&self) -> Error {
        self.has_met_damage.store(true, Ordering::Relaxed);
        Error::Damaged
    }

    /// Waits until a blob of `size` bytes may be held in memory.
    async fn room_for(&self, size: u64) -> Option<SemaphorePermit<'_>> {
        let mebibytes = u32::try_from(size.div_ceil(1 << 20)).unwrap_or(u32::MAX);
        self.memory.acquire_many(mebibytes.max(MIN_MIB_PER_BLOB)).await.ok()
    }
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(io::Error::other)
}

//! Measures a cache, and removes the entries that were used longest ago. Nothing is locked: a job
//! that loses a blob to pruning sends it again, or has a miss.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::io;
use std::time::{Duration, SystemTime};

use futures_util::{StreamExt, TryStreamExt, stream};
use playbook_net::bucket::Listed;
use playbook_protocol::Digest;

use crate::layout::{self, Object};
use crate::{Address, Cache, Error, blocking};

/// An object that no entry names may belong to an upload that is going on, until it is this old.
const UPLOAD_GRACE: Duration = Duration::from_hours(1);
const ENTRIES_IN_FLIGHT: usize = 16;

/// How much a cache holds.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub entries: usize,
    pub bytes: u64,
}

/// What pruning may keep.
#[derive(Clone, Copy)]
pub struct Limits {
    pub bytes: Option<u64>,
    pub used_since: Option<SystemTime>,
}

pub struct Pruned {
    pub removed: Usage,
    pub left: Usage,
    /// How many of the bytes that are left belong to no entry, and are too new to be removed.
    pub unfinished_bytes: u64,
}

/// The objects that an entry consists of, itself included. A damaged entry has none.
struct Parts {
    key: Digest,
    objects: Vec<Object>,
}

impl Usage {
    fn of<'a>(listed: impl IntoIterator<Item = &'a Listed>) -> Self {
        let mut usage = Self::default();
        for object in listed {
            usage.entries += usize::from(key_of(object).is_some());
            usage.bytes += object.size;
        }
        usage
    }
}

impl Cache {
    pub async fn usage(&self) -> io::Result<Usage> {
        Ok(Usage::of(&self.own_objects().await?))
    }

    /// Removes the half-written objects that killed runs of this machine have left in a folder.
    pub async fn remove_abandoned_drafts(&self) {
        if let Address::Folder(root) = &self.address {
            let drafts = root.join(layout::DRAFTS);
            let _ = blocking(move || playbook_system::draft::clear(&drafts)).await;
        }
    }

    /// Removes the entries that are damaged or outside `limits`, and all that no entry needs. With
    /// `is_dry`, it only counts them.
    pub async fn prune(&self, limits: Limits, is_dry: bool) -> io::Result<Pruned> {
        if !is_dry {
            self.remove_abandoned_drafts().await;
        }
        let listed = self.own_objects().await?;
        let present: HashMap<_, _> = listed
            .iter()
            .filter_map(|object| Some((Object::parse(&object.name)?, object)))
            .collect();
        let entries = self.parts_of(listed.iter().filter_map(key_of)).await?;
        let mut kept = choose(&entries, &present, limits);
        let is_dropped = |object: &&Listed| {
            key_of(object).is_some_and(|key| !kept.contains(&Object::Entry(key)))
        };
        let dropped: Vec<_> = listed.iter().filter(is_dropped).collect();
        if !is_dry {
            self.objects.delete(names(&dropped)).await?;
            // A job may have stored an entry meanwhile that needs old blobs.
            let now = self.objects.list(layout::ENTRIES).await?;
            let is_new = |object: &&Listed| {
                Object::parse(&object.name)
                    .is_some_and(|it| !kept.contains(&it) || present.get(&it) != Some(object))
            };
            let added = self.parts_of(now.iter().filter(is_new).filter_map(key_of)).await?;
            kept.extend(added.into_iter().flat_map(|entry| entry.objects));
        }
        let named: HashSet<_> = entries.iter().flat_map(|entry| &entry.objects).collect();
        let unneeded = listed.iter().filter(|object| {
            key_of(object).is_none()
                && Object::parse(&object.name).is_none_or(|object| !kept.contains(&object))
        });
        let (garbage, unfinished): (Vec<_>, Vec<_>) = unneeded.partition(|object| {
            Object::parse(&object.name).is_some_and(|object| named.contains(&object))
                || object.modified.elapsed().is_ok_and(|age| age > UPLOAD_GRACE)
        });
        if !is_dry {
            self.objects.delete(names(&garbage)).await?;
        }
        let all = Usage::of(&listed);
        let removed = Usage::of(dropped.into_iter().chain(garbage));
        let left =
            Usage { entries: all.entries - removed.entries, bytes: all.bytes - removed.bytes };
        Ok(Pruned { removed, left, unfinished_bytes: Usage::of(unfinished).bytes })
    }

    /// Lists what playbook has written, and nothing else that the folder or bucket holds.
    async fn own_objects(&self) -> io::Result<Vec<Listed>> {
        let mut listed = self.objects.list(layout::ROOT).await?;
        listed.retain(|it| Object::parse(&it.name).is_some() || layout::is_draft(&it.name));
        Ok(listed)
    }

    async fn parts_of(&self, keys: impl Iterator<Item = Digest>) -> io::Result<Vec<Parts>> {
        let read = async |key| {
            let entry = match self.entry(key).await {
                Err(Error::Unavailable(error)) => return Err(error),
                other => other.ok().flatten(),
            };
            let mut objects = Vec::new();
            if let Some(entry) = entry {
                let shape = Object::Shape(entry.lookup, entry.shape);
                objects.extend([Object::Entry(key), Object::Use(key), shape]);
                objects.extend(entry.blobs.iter().map(|blob| Object::Blob(blob.digest)));
            }
            Ok(Parts { key, objects })
        };
        stream::iter(keys).map(&read).buffer_unordered(ENTRIES_IN_FLIGHT).try_collect().await
    }
}

/// The objects of the most recently used entries that fit into `limits`.
fn choose(
    entries: &[Parts],
    present: &HashMap<Object, &Listed>,
    limits: Limits,
) -> HashSet<Object> {
    let last_use = |entry: &Parts| {
        let marks = [Object::Entry(entry.key), Object::Use(entry.key)];
        marks.iter().filter_map(|mark| Some(present.get(mark)?.modified)).max()
    };
    let mut recent: Vec<_> =
        entries.iter().filter(|entry| last_use(entry) >= limits.used_since).collect();
    recent.sort_by_cached_key(|entry| Reverse(last_use(entry)));
    let mut kept = HashSet::new();
    let mut room = limits.bytes.unwrap_or(u64::MAX);
    for entry in recent {
        let added = entry.objects.iter().filter(|object| !kept.contains(*object));
        let bytes = added.filter_map(|object| Some(present.get(object)?.size)).sum();
        if let Some(left) = room.checked_sub(bytes) {
            room = left;
            kept.extend(&entry.objects);
        }
    }
    kept
}

/// The key of the entry that `object` is, if it is one.
fn key_of(object: &Listed) -> Option<Digest> {
    if let Object::Entry(key) = Object::parse(&object.name)? { Some(key) } else { None }
}

fn names(objects: &[&Listed]) -> Vec<String> {
    objects.iter().map(|object| object.name.clone()).collect()
}

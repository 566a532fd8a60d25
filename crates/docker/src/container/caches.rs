//! The `caches` key. Each cache is a volume that is filled from an archive, and is saved to an
//! archive after a success.

use std::borrow::Cow;
use std::fs::File;
use std::io;
use std::io::{BufReader, Seek, Write};
use std::path::Path;

use playbook_format::paths::locate;
use playbook_protocol::{
    Cache, Container, Entry, EntryKind, Failure, Fault, FileStat, Level, Mount, MountKind,
    MountReview,
};
use playbook_system::channel::JobLink;
use playbook_system::file_tree::archive::append;
use playbook_system::folders::utf8;

use super::cache_store::CacheStore;
use super::transfer::Owner;
use crate::api::{ContainerHandle, ContainerSpec, Image, Resources};

/// The volume policies see this prefix on the source of a cache's mount. No volume's name can start
/// with it.
const SOURCE_PREFIX: &str = "cache:";

/// The root of every archive, so that a key serves any target.
const ROOT: &str = "cache";

/// The writable caches of a step, which are saved if the step succeeds.
#[derive(Default)]
pub struct Caches(Vec<MountedCache>);

struct MountedCache {
    key: String,
    /// `None` where there is no home folder.
    store: Option<CacheStore>,
    /// A helper container that has the volume at `folder/ROOT`.
    via: ContainerHandle,
    folder: String,
}

pub fn mount(cache: &Cache) -> Mount {
    let source = format!("{SOURCE_PREFIX}{}", cache.keys.first().map_or("", String::as_str));
    Mount {
        kind: MountKind::Volume,
        options: vec!["nocopy".into()],
        ..Mount::bind(&source, &cache.target, true)
    }
}

pub fn is_cache(mount: &Mount) -> bool {
    mount.source.starts_with(SOURCE_PREFIX)
}

impl Caches {
    /// Gives each cache among `mounts` a volume that holds what was saved.
    pub async fn restore(
        &mut self,
        container: &Container,
        mounts: &mut [Mount],
        image: &Image,
        owner: Option<Owner>,
        resources: &mut Resources,
        link: &JobLink,
    ) -> Result<(), Failure> {
        let mut helper = ContainerSpec::idle(image);
        let mut wanted = Vec::new();
        for mount in mounts.iter_mut().filter(|mount| is_cache(mount)) {
            let Some(cache) = container.caches.iter().find(|cache| cache.target == mount.target)
            else {
                continue;
            };
            let folder = format!("/.playbook-{}", wanted.len());
            mount.source = resources.volume().await?;
            helper.mounts.push(Mount {
                target: format!("{folder}/{ROOT}"),
                writable: true,
                ..mount.clone()
            });
            wanted.push((cache, folder, mount.writable));
        }
        if wanted.is_empty() {
            return Ok(());
        }
        let via = resources.container(helper, link).await?;
        let store = store_of(container, link).await?;
        for (cache, folder, writable) in wanted {
            link.unless_signalled(fill(cache, store.as_ref(), &via, &folder, owner, link)).await?;
            self.0.extend(cache.keys.first().filter(|_| writable).map(|key| MountedCache {
                key: key.clone(),
                store: store.clone(),
                via: via.clone(),
                folder,
            }));
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Saves each cache. A cache only saves time, so a failure to save is only a warning.
    pub async fn save(&self, link: &JobLink) {
        for MountedCache { key, store, via, folder } in &self.0 {
            let save = async {
                let store =
                    store.as_ref().ok_or_else(|| Failure::system("there is no home folder"))?;
                let (file, temp_archive) = store.temp_archive()?;
                let file = via.download_to(&format!("{folder}/{ROOT}"), file).await?;
                Ok(store.publish(&file, temp_archive, key)?)
            };
            match link.unless_signalled(save).await {
                Ok(()) => link.log(Level::Debug, format!("Saved the cache {key}")),
                Err(failure) => link
                    .log(Level::Warn, format!("The cache {key} is not saved: {}", failure.message)),
            }
        }
    }
}

/// Returns the store for the caches of `container`. The volume policies review a folder of the
/// user's choice as if it were a writable mount.
async fn store_of(container: &Container, link: &JobLink) -> Result<Option<CacheStore>, Failure> {
    let Some(written) = &container.cache_folder else {
        return Ok(CacheStore::of(&container.folder, link.run()).ok());
    };
    let mounts = vec![Mount::bind(utf8(&locate(&container.folder, written))?, "/caches", true)];
    let review = MountReview { image: container.image.clone(), mounts, ..MountReview::default() };
    match link.unless_signalled(link.review(review)).await?.pop().filter(|mount| mount.writable) {
        Some(mount) => Ok(Some(CacheStore::at(mount.source.into()))),
        None => Err(Failure::new(
            Fault::Refused,
            format!("a volume policy allows no writing to {written}"),
        )),
    }
}

async fn fill(
    cache: &Cache,
    store: Option<&CacheStore>,
    via: &ContainerHandle,
    folder: &str,
    owner: Option<Owner>,
    link: &JobLink,
) -> Result<(), Failure> {
    let target = &cache.target;
    if let Some((key, file)) = store.and_then(|store| store.find(&cache.keys)) {
        if let Some(root) = CacheStore::root_of(&file) {
            // Podman leaves the name of a volume's root out of its archive.
            let within = if root.starts_with(ROOT) { "" } else { ROOT };
            let place = format!("{folder}/{within}");
            match owner
                .filter(|(uid, _)| saver_of(&file).is_ok_and(|saver| saver != u64::from(*uid)))
            {
                Some(owner) => {
                    via.upload(move |archive| copy_as(owner, &file, &place[1..], archive)).await?;
                }
                None => via.upload_from(&place, file).await?,
            }
            link.log(Level::Info, format!("Restored {target} from the cache {key}"));
        } else {
            link.log(Level::Warn, format!("The cache {key} is damaged, so {target} starts empty"));
        }
    }
    // The step's user must be able to write to the cache's root.
    let root = Entry {
        path: format!("{}/{ROOT}", &folder[1..]).into(),
        kind: EntryKind::Folder,
        stat: FileStat { mode: 0o755, ..FileStat::default() },
    };
    via.upload(move |archive| append(archive, &root, owner.unwrap_or_default(), io::empty())).await
}

/// Returns the uid of the user who saved an archive, which is the owner of the archive's root.
fn saver_of(mut file: &File) -> io::Result<u64> {
    let root =
        tar::Archive::new(file).entries()?.next().transpose()?.map(|root| root.header().uid());
    file.rewind()?;
    root.unwrap_or(Ok(0))
}

/// Adds each entry of the archive `file` under `folder`, with another owner.
fn copy_as(
    (uid, gid): Owner,
    file: &File,
    folder: &str,
    to: &mut tar::Builder<impl Write>,
) -> io::Result<()> {
    let place = |path: &Path| Path::new(folder).join(path.strip_prefix("/").unwrap_or(path));
    for entry in tar::Archive::new(BufReader::new(file)).entries()? {
        let mut entry = entry?;
        let kind = entry.header().entry_type();
        let path = place(&entry.path()?);
        let mut header = tar::Header::new_gnu();
        header.set_entry_type(kind);
        header.set_mode(entry.header().mode()?);
        header.set_mtime(entry.header().mtime()?);
        header.set_size(entry.size());
        header.set_uid(uid.into());
        header.set_gid(gid.into());
        match entry.link_name()?.map(Cow::into_owned) {
            Some(original) if kind.is_hard_link() => {
                to.append_link(&mut header, path, place(&original))?;
            }
            Some(target) => to.append_link(&mut header, path, target)?,
            None => to.append_data(&mut header, path, &mut entry)?,
        }
    }
    Ok(())
}

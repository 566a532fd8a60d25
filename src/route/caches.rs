//! `caches`: each is a volume that is filled from an archive, and saved as one after a success.

use playbook_wire::{Cache, Container, Failure, Fault, Level, Mount, MountKind, Review};

use super::cache_store::CacheStore;
use super::transfer::Owner;
use super::utf8;
use crate::channel::Link;
use crate::docker::{Created, Image, Resources, Spec};
use crate::folders::locate;

/// What the source of a cache's mount starts with, for the volume policies. No volume's name can.
const MARK: &str = "cache:";

/// The root of every archive, so that a key serves any target.
const ROOT: &str = "cache";

#[derive(Default)]
pub struct Caches(Vec<Mounted>);

struct Mounted {
    key: String,
    /// `None` where there is no home folder.
    store: Option<CacheStore>,
    /// A container that has the volume at `folder/ROOT`.
    via: Created,
    folder: String,
}

pub fn mount(cache: &Cache) -> Mount {
    let source = format!("{MARK}{}", cache.keys.first().map_or("", String::as_str));
    Mount {
        kind: MountKind::Volume,
        options: vec!["nocopy".into()],
        ..Mount::bind(&source, &cache.target, true)
    }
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
        link: &Link,
    ) -> Result<(), Failure> {
        let (mut helper, mut wanted) = (Spec::idle(image), Vec::new());
        for mount in mounts.iter_mut().filter(|mount| mount.source.starts_with(MARK)) {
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
        let (via, store) =
            (resources.container(helper, link).await?, store_of(container, link).await?);
        for (cache, folder, writable) in wanted {
            link.unless_signalled(fill(cache, store.as_ref(), &via, &folder, owner, link)).await?;
            self.0.extend(cache.keys.first().filter(|_| writable).map(|key| Mounted {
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

    /// A cache only saves time, so one that cannot be saved fails no step.
    pub async fn save(&self, link: &Link) {
        for Mounted { key, store, via, folder } in &self.0 {
            let save = async {
                let store =
                    store.as_ref().ok_or_else(|| Failure::system("there is no home folder"))?;
                let (file, draft) = store.draft()?;
                let file = via.download_to(&format!("{folder}/{ROOT}"), file).await?;
                Ok(store.publish(&file, draft, key)?)
            };
            match link.unless_signalled(save).await {
                Ok(()) => link.log(Level::Debug, format!("Saved the cache {key}")),
                Err(failure) => link
                    .log(Level::Warn, format!("The cache {key} is not saved: {}", failure.message)),
            }
        }
    }
}

/// A folder of the user's choice is as good as a writable mount.
async fn store_of(container: &Container, link: &Link) -> Result<Option<CacheStore>, Failure> {
    let Some(written) = &container.cache_folder else { return Ok(CacheStore::here().ok()) };
    let mounts = vec![Mount::bind(utf8(&locate(".".as_ref(), written))?, "/caches", true)];
    let review = Review { image: container.image.clone(), mounts, ..Review::default() };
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
    via: &Created,
    folder: &str,
    owner: Option<Owner>,
    link: &Link,
) -> Result<(), Failure> {
    let target = &cache.target;
    if let Some((key, file)) = store.and_then(|store| store.find(&cache.keys)) {
        if let Some(root) = CacheStore::root_of(&file) {
            // Podman leaves the name of a volume's root out of its archive.
            let within = if root.starts_with(ROOT) { "" } else { ROOT };
            via.upload_from(&format!("{folder}/{within}"), file).await?;
            link.log(Level::Info, format!("Restored {target} from the cache {key}"));
        } else {
            link.log(Level::Warn, format!("The cache {key} is damaged, so {target} starts empty"));
        }
    }
    // Whoever the step runs as can write to it.
    let (path, (uid, gid)) = (format!("{}/{ROOT}", &folder[1..]), owner.unwrap_or_default());
    via.upload(move |archive| {
        let mut header = tar::Header::new_gnu();
        header.set_entry_type(tar::EntryType::Directory);
        header.set_mode(0o755);
        header.set_size(0);
        header.set_uid(uid.into());
        header.set_gid(gid.into());
        archive.append_data(&mut header, path, std::io::empty())
    })
    .await
}

//! Offers files to pods through the bucket of the run's cache. A pod gets signed URLs and digests
//! over its channel, and so needs no credentials and need not trust the bucket.

use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use playbook_net::bucket::{self, BucketAddress};
use playbook_protocol::{Digest, Failure, Level};
use playbook_system::channel::JobLink;
use playbook_system::sync::blocking;
use tokio::sync::{Mutex, mpsc};

/// The size at which a pack is cut into objects, each of which a pod holds in memory.
pub const OBJECT_BYTES: usize = 8 << 20;
pub const MAX_OBJECT: u64 = 2 * OBJECT_BYTES as u64;

/// The folder of the objects, beside the cache's own.
const FOLDER: &str = "pods";
const URL_LIFE: Duration = Duration::from_hours(12);
/// The age at which a binary, or what a killed run has left, is removed.
const MAX_AGE: Duration = Duration::from_hours(7 * 24);

pub struct Bucket {
    objects: bucket::Bucket,
    /// The folder of this run's packs, which goes when the run ends.
    run_folder: String,
    /// The objects that hold each file and pack. The lock makes others wait for an upload.
    uploaded: Mutex<HashMap<String, Vec<Object>>>,
    fails_for_binary: AtomicBool,
    fails_for_workspace: AtomicBool,
}

#[derive(Clone)]
struct Object {
    name: String,
    digest: String,
}

/// An object as a pod gets it.
pub struct Offered {
    pub url: String,
    pub digest: String,
}

impl Bucket {
    /// Returns `None` if `location` is no bucket that can be used. A folder is out of a pod's reach.
    pub async fn open(location: &str, link: &JobLink) -> Option<Self> {
        let objects =
            bucket::Bucket::open(&BucketAddress::parse(location).ok()?, link.run()).ok()?;
        let listed = objects.list(FOLDER).await.unwrap_or_default().into_iter();
        let old = listed.filter(|object| object.modified.elapsed().is_ok_and(|age| age > MAX_AGE));
        let _ = objects.delete(&old.map(|object| object.name).collect::<Vec<_>>()).await;
        Some(Self {
            objects,
            run_folder: format!("{FOLDER}/{}", link.run().id()),
            uploaded: Mutex::default(),
            fails_for_binary: AtomicBool::default(),
            fails_for_workspace: AtomicBool::default(),
        })
    }

    /// Offers a file of the binary, which later runs find there too.
    pub async fn offer_file(&self, path: &Path) -> Result<Offered, Failure> {
        let key = path.display().to_string();
        let mut uploaded = self.uploaded.lock().await;
        if !uploaded.contains_key(&key) {
            let path = path.to_owned();
            let bytes = Bytes::from(blocking(move || fs_err::read(path)).await?);
            let object = self.put(&format!("{FOLDER}/bin"), bytes).await?;
            uploaded.insert(key.clone(), vec![object]);
        }
        self.sign(&uploaded[&key][0]).await
    }

    /// Offers the pack `id`. Only the first call reads its `parts`.
    pub async fn offer_pack(
        &self,
        id: &str,
        parts: impl FnOnce() -> mpsc::Receiver<io::Result<Bytes>>,
    ) -> Result<Vec<Offered>, Failure> {
        let mut uploaded = self.uploaded.lock().await;
        if !uploaded.contains_key(id) {
            let mut parts = parts();
            let mut objects = Vec::new();
            while let Some(part) = parts.recv().await {
                objects.push(self.put(&self.run_folder, part?).await?);
            }
            uploaded.insert(id.into(), objects);
        }
        futures_util::future::try_join_all(uploaded[id].iter().map(|object| self.sign(object)))
            .await
    }

    async fn put(&self, folder: &str, bytes: Bytes) -> Result<Object, Failure> {
        let hashed = bytes.clone();
        let digest = blocking(move || Ok(Digest::of(&hashed).to_string())).await?;
        let name = format!("{folder}/{digest}");
        if self.objects.size(&name).await? != Some(bytes.len() as u64) {
            self.objects.put(&name, bytes).await?;
        }
        Ok(Object { name, digest })
    }

    async fn sign(&self, Object { name, digest }: &Object) -> Result<Offered, Failure> {
        Ok(Offered { url: self.objects.signed_url(name, URL_LIFE).await?, digest: digest.clone() })
    }

    pub fn serves_binary(&self) -> bool {
        !self.fails_for_binary.load(Relaxed)
    }

    pub fn serves_workspace(&self) -> bool {
        !self.fails_for_workspace.load(Relaxed)
    }

    pub fn give_up_binary(&self, why: &str, link: &JobLink) {
        give_up(&self.fails_for_binary, "playbook itself", why, link);
    }

    pub fn give_up_workspace(&self, why: &str, link: &JobLink) {
        give_up(&self.fails_for_workspace, "the workspace", why, link);
    }

    /// Removes the run's packs, since all who can read the cache can read these.
    pub async fn close(&self, link: &JobLink) {
        let remove = async {
            let listed = self.objects.list(&self.run_folder).await?.into_iter();
            Ok(self.objects.delete(&listed.map(|object| object.name).collect::<Vec<_>>()).await?)
        };
        if let Err(failure) = link.until_killed().unless_signalled(remove).await
            && self.serves_workspace()
        {
            link.log(Level::Warn, format!("The pods' workspace stays in the cache: {failure}"));
        }
    }
}

fn give_up(has_failed: &AtomicBool, what: &str, why: &str, link: &JobLink) {
    if !has_failed.swap(true, Relaxed) {
        let message =
            format!("Pods cannot get {what} from the cache, so it is sent to each: {why}");
        link.log(Level::Warn, message);
    }
}

//! The places in the cluster's reach that hold the binary and the workspace, so that these cross
//! the user's link once: a writable claim, and the bucket of the run's cache.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use playbook_protocol::{Kubernetes, Level};
use playbook_system::channel::JobLink;
use playbook_system::sync::lock;

pub use self::bucket::{Bucket, MAX_OBJECT, OBJECT_BYTES};

mod bucket;

/// The stores of a run.
#[derive(Default)]
pub struct Stores {
    claims: Mutex<HashMap<String, Arc<ClaimStore>>>,
    bucket: tokio::sync::OnceCell<Option<Arc<Bucket>>>,
}

/// The stores that one pod can use.
pub struct Store {
    pub claim: Option<Arc<ClaimStore>>,
    pub bucket: Option<Arc<Bucket>>,
}

/// One user's folder in a claim.
pub struct ClaimStore {
    name: String,
    /// The folder's path in a pod.
    pub folder: String,
    /// Held by the task that puts something into the claim, so that the others wait for it.
    pub filling: tokio::sync::Mutex<()>,
    /// The digests of what this run has put there.
    filled: Mutex<HashSet<String>>,
    has_failed: AtomicBool,
}

impl Stores {
    /// The stores for a pod whose files belong to `user`.
    pub async fn of(&self, hop: &Kubernetes, user: &str, link: &JobLink) -> Store {
        let claim = hop.claims.iter().find(|claim| claim.writable).map(|claim| {
            let folder = format!("{}/.playbook-{user}", claim.target);
            let key = format!("{:?}", (&hop.context, &hop.namespace, &claim.name, &folder));
            let new = || ClaimStore {
                name: claim.name.clone(),
                folder,
                filling: tokio::sync::Mutex::default(),
                filled: Mutex::default(),
                has_failed: AtomicBool::default(),
            };
            Arc::clone(lock(&self.claims).entry(key).or_insert_with(|| new().into()))
        });
        let open = async || Bucket::open(hop.cache.as_deref()?, link).await.map(Arc::new);
        Store { claim, bucket: self.bucket.get_or_init(open).await.clone() }
    }

    pub async fn close(&self, link: &JobLink) {
        if let Some(Some(bucket)) = self.bucket.get() {
            bucket.close(link).await;
        }
    }
}

impl ClaimStore {
    pub fn pack_path(&self, id: &str) -> PathBuf {
        format!("{}/packs/{id}", self.folder).into()
    }

    pub fn is_usable(&self) -> bool {
        !self.has_failed.load(Relaxed)
    }

    pub fn was_filled(&self, digest: &str) -> bool {
        lock(&self.filled).contains(digest)
    }

    pub fn mark_filled(&self, digest: &str) {
        lock(&self.filled).insert(digest.into());
    }

    /// Does without the claim for the rest of the run.
    pub fn give_up(&self, why: &str, link: &JobLink) {
        if !self.has_failed.swap(true, Relaxed) {
            let message = format!("Pods cannot keep playbook's files in the claim {}", self.name);
            link.log(Level::Warn, format!("{message}, so each gets its own: {why}"));
        }
    }
}

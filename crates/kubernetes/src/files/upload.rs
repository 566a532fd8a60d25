//! Brings a snapshot into a pod: from a claim, from a bucket, or else over the user's link.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use indicatif::HumanBytes;
use playbook_format::diagnostic::count;
use playbook_protocol::{Failure, JobEvent, Level, Progress};
use playbook_system::channel::JobLink;
use playbook_system::random;

use super::layout::Layout;
use super::packs::{self, Pack, PackEntry, Snapshot};
use super::request::{Answer, PackFile, Request};
use crate::OWN_FOLDER;
use crate::session::Session;
use crate::store::{Bucket, ClaimStore, OBJECT_BYTES, Store};

/// How many bytes are sent before waiting for an answer.
const BATCH_BYTES: usize = 2 << 20;

struct Upload<'a> {
    snapshot: &'a Snapshot,
    layout: &'a Layout,
    store: &'a Store,
    session: &'a Session,
    link: &'a JobLink,
    /// How many files have crossed the user's link for this pod, and their bytes.
    files: usize,
    bytes: u64,
}

impl Snapshot {
    pub async fn upload(
        &self,
        layout: &Layout,
        store: &Store,
        session: &Session,
        link: &JobLink,
    ) -> Result<(), Failure> {
        let mut upload =
            Upload { snapshot: self, layout, store, session, link, files: 0, bytes: 0 };
        let claim = store.claim.as_deref().filter(|claim| claim.is_usable());
        let lacking = match claim {
            Some(claim) => upload.unpack_kept(&self.packs, claim).await?,
            None => self.packs.clone(),
        };
        for pack in &lacking {
            if !upload.by_claim(pack).await? {
                upload.directly(pack).await?;
            }
        }
        if layout.has_returns() {
            upload.ask(Request::Seal).await?;
        }
        if upload.files > 0 {
            let files = count(upload.files, "file");
            link.log(
                Level::Info,
                format!("Sent {files} to Kubernetes ({})", HumanBytes(upload.bytes)),
            );
        }
        Ok(())
    }
}

impl Upload<'_> {
    async fn ask(&self, request: Request) -> Result<Answer, Failure> {
        request.send(self.session, &JobLink::detached(self.link.run())).await
    }

    async fn unpack(&self, packs: Vec<PackFile>) -> Result<Vec<usize>, Failure> {
        Ok(self.ask(Request::Unpack { packs, places: self.layout.places() }).await?.missing)
    }

    /// Unpacks those of `packs` that the claim holds, and returns the others.
    async fn unpack_kept(
        &self,
        packs: &[Arc<Pack>],
        claim: &ClaimStore,
    ) -> Result<Vec<Arc<Pack>>, Failure> {
        let file = |pack: &Arc<Pack>| PackFile {
            path: claim.pack_path(&pack.id),
            skipped: self.snapshot.skipped(pack),
        };
        let missing = self.unpack(packs.iter().map(file).collect()).await?;
        Ok(missing.into_iter().filter_map(|index| packs.get(index).cloned()).collect())
    }

    /// Puts `pack` into the claim unless another pod has meanwhile, and unpacks it from there.
    /// Returns false if no claim serves.
    async fn by_claim(&mut self, pack: &Arc<Pack>) -> Result<bool, Failure> {
        let Some(claim) = self.store.claim.as_deref() else { return Ok(false) };
        let turn = claim.filling.lock().await;
        if !claim.is_usable() {
            return Ok(false);
        } else if !claim.was_filled(&pack.id) {
            let place = claim.pack_path(&pack.id);
            let draft = place.with_extension(format!("{:x}", random::number()));
            let mut kept = self.bring(pack, pack.entries.clone(), &draft).await?;
            if kept.is_ok() {
                kept = self.ask(Request::Keep { draft: draft.clone(), place }).await.map(drop);
            }
            if let Err(failure) = kept {
                // If the pod itself is gone, this request fails too, and the claim is not to blame.
                self.ask(Request::Remove(draft)).await?;
                claim.give_up(&failure.message, self.link);
                return Ok(false);
            }
            claim.mark_filled(&pack.id);
        }
        drop(turn);
        Ok(self.unpack_kept(std::slice::from_ref(pack), claim).await?.is_empty())
    }

    async fn directly(&mut self, pack: &Pack) -> Result<(), Failure> {
        let path = PathBuf::from(format!("{OWN_FOLDER}/packs/{}", pack.id));
        self.bring(pack, self.snapshot.wanted(pack), &path).await??;
        let file = PackFile { path: path.clone(), skipped: self.snapshot.skipped(pack) };
        if !self.unpack(vec![file]).await?.is_empty() {
            return Err(Failure::system("a part of the workspace has vanished from its pod"));
        }
        self.ask(Request::Remove(path)).await.map(drop)
    }

    /// Writes a pack that has at least `entries` to `draft`. The inner error is the pod's.
    async fn bring(
        &mut self,
        pack: &Pack,
        entries: Vec<PackEntry>,
        draft: &Path,
    ) -> Result<Result<(), Failure>, Failure> {
        if let Some(bucket) = self.store.bucket.as_deref().filter(|it| it.serves_workspace()) {
            let Err(failure) = self.by_bucket(pack, bucket, draft).await else { return Ok(Ok(())) };
            self.ask(Request::Remove(draft.into())).await?;
            bucket.give_up_workspace(&failure.message, self.link);
        }
        let total = self.count(&entries);
        let mut progress = Progress { label: "Sending to Kubernetes".into(), done: 0, total };
        let mut parts = packs::encode(entries, BATCH_BYTES);
        while let Some(part) = parts.recv().await.transpose()? {
            progress.done = total.min(progress.done + part.len() as u64);
            if let Err(failure) = self.ask(Request::Append(draft.into(), part)).await {
                return Ok(Err(failure));
            } else if progress.done < total {
                self.link.emit(JobEvent::Progress(progress.clone()));
            }
        }
        Ok(Ok(()))
    }

    async fn by_bucket(
        &mut self,
        pack: &Pack,
        bucket: &Bucket,
        draft: &Path,
    ) -> Result<(), Failure> {
        let parts = || {
            self.count(&pack.entries);
            packs::encode(pack.entries.clone(), OBJECT_BYTES)
        };
        for offered in bucket.offer_pack(&pack.id, parts).await? {
            let (url, digest) = (offered.url, offered.digest);
            self.ask(Request::Download { draft: draft.into(), url, digest }).await?;
        }
        Ok(())
    }

    /// Counts `entries` as sent, and returns their size.
    fn count(&mut self, entries: &[PackEntry]) -> u64 {
        let bytes = entries.iter().map(PackEntry::size).sum();
        self.files += entries.iter().filter(|entry| entry.is_file()).count();
        self.bytes += bytes;
        bytes
    }
}

//! Sends a step's `artifacts` to the driver, from wherever the step has run.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use bytes::BytesMut;
use playbook_format::paths::{locate, resolve};
use playbook_format::pattern::{Search, is_glob};
use playbook_protocol::{
    Artifacts, Event, Failure, Fault, Grant, Job, Level, Mount, Outcome, Piece, Review, Signal,
};
use playbook_sandbox::granted_folder;
use playbook_system::channel::Link;
use playbook_system::file_tree::STAGING;
use tokio::io::AsyncReadExt;

const CHUNK: usize = 256 << 10;

/// The artifacts of a job, and the place that they are taken from.
pub struct Collection {
    artifacts: Artifacts,
    cwd: Option<String>,
    /// The grant of the job's plugin, if it has one.
    grant: Option<Grant>,
}

impl Collection {
    pub fn of(artifacts: Artifacts, job: &Job) -> Self {
        let grant = job.action.plugin().map(|plugin| plugin.grant.clone());
        Self { artifacts, cwd: job.environment.cwd.clone(), grant }
    }

    /// Returns the step's outcome, which a missing path turns into a failure.
    pub async fn send(&self, outcome: Outcome, link: &Link) -> Outcome {
        let cwd = &locate(".".as_ref(), self.cwd.as_deref().unwrap_or("."));
        let mut left_out: Vec<_> =
            self.artifacts.withheld.iter().map(|file| resolve(file)).collect();
        left_out.push(cwd.join(Artifacts::FOLDER));
        let mut sender = Sender { link, left_out, troubles: Vec::new() };
        let found = sender.find(&self.artifacts, cwd);
        self.check_permission(&found, link).await?;
        for (name, path) in found {
            sender.send_tree(path, name).await;
        }
        if link.signal() != Some(Signal::Kill) {
            link.emit(Event::Artifact(Piece::End));
        }
        if outcome.is_ok() && !sender.troubles.is_empty() {
            return Err(Failure::step(sender.troubles.join("; "))
                .hint("the paths of `artifacts` start from the step's working directory"));
        }
        for trouble in sender.troubles {
            link.log(Level::Warn, format!("After the failure, {trouble}"));
        }
        outcome
    }

    /// A step in a sandbox must not get, as an artifact, a file that the policy keeps from it.
    async fn check_permission(
        &self,
        found: &BTreeMap<PathBuf, PathBuf>,
        link: &Link,
    ) -> Result<(), Failure> {
        let refusal = |path: &dyn Display| {
            Failure::new(
                Fault::Refused,
                format!("the operator's policy does not let {path} be an artifact"),
            )
        };
        if self.artifacts.are_confined {
            let allowed = readable_folders(self.grant.as_ref());
            if let Some(path) =
                found.values().find(|path| !allowed.iter().any(|folder| path.starts_with(folder)))
            {
                return Err(refusal(&path.display())
                    .hint("only the working directory and a plugin's folders can be copied from"));
            }
        }
        if self.artifacts.are_reviewed && !found.is_empty() {
            let mount = |path: &PathBuf| Mount::bind(&path.to_string_lossy(), "/artifacts", false);
            let asked: Vec<_> = found.values().map(mount).collect();
            let review = link.review(Review { mounts: asked.clone(), ..Review::default() });
            let allowed = link.until_killed().unless_signalled(review).await?;
            if let Some((mount, _)) =
                asked.iter().zip(&allowed).find(|(asked, allowed)| asked != allowed)
            {
                return Err(refusal(&mount.source));
            }
        }
        Ok(())
    }
}

/// The working directory, and the folders that `grant` opens.
pub fn readable_folders(grant: Option<&Grant>) -> Vec<PathBuf> {
    let granted = grant.into_iter().flat_map(|grant| {
        grant.read.iter().chain(&grant.write).filter_map(|name| granted_folder(grant, name).ok())
    });
    granted.chain([resolve(".".as_ref())]).collect()
}

struct Sender<'a> {
    link: &'a Link,
    /// The files of secrets, and the folder of earlier artifacts, which would be copied into each other.
    left_out: Vec<PathBuf>,
    troubles: Vec<String>,
}

impl Sender<'_> {
    /// Each match by the name that it gets. A link that is named stands for what it leads to.
    fn find(&mut self, artifacts: &Artifacts, cwd: &Path) -> BTreeMap<PathBuf, PathBuf> {
        let mut found = BTreeMap::new();
        for glob in &artifacts.paths {
            let mut matches = match Search::matches(cwd, glob) {
                Ok(matches) => matches,
                Err(error) => {
                    self.troubles.push(format!("its artifact `{glob}` cannot be found: {error}"));
                    continue;
                }
            };
            if !glob.trim_start_matches("./").starts_with(Artifacts::FOLDER) {
                matches.retain(|path| !path.starts_with(Artifacts::FOLDER));
            }
            match (matches.is_empty(), is_glob(glob)) {
                _ if artifacts.are_optional => {}
                (true, true) => {
                    self.link.log(Level::Warn, format!("`{glob}` of `artifacts` matches nothing"));
                }
                (true, false) => self.troubles.push(format!("its artifact `{glob}` is missing")),
                _ => {}
            }
            for path in matches {
                let parts = path.components().filter(|part| matches!(part, Component::Normal(_)));
                let name: PathBuf =
                    if artifacts.flatten { parts.rev().take(1).collect() } else { parts.collect() };
                let path = resolve(&cwd.join(path));
                if self.left_out.contains(&path) && !path.is_dir() {
                    self.troubles.extend(
                        (!is_glob(glob))
                            .then(|| format!("its artifact `{glob}` is a secret's file")),
                    );
                    continue;
                }
                if let Some(other) =
                    found.insert(name.clone(), path.clone()).filter(|other| *other != path)
                {
                    self.troubles.push(format!(
                        "its artifacts {} and {} would both be {}",
                        other.display(),
                        path.display(),
                        name.display()
                    ));
                }
            }
        }
        found
    }

    async fn send_tree(&mut self, root: PathBuf, name: PathBuf) {
        let mut pending = vec![(root, name)];
        while let Some((path, name)) =
            pending.pop().filter(|_| self.link.signal() != Some(Signal::Kill))
        {
            match send(&path, &name, self.link).await {
                Ok(inner) => {
                    let inner = inner
                        .into_iter()
                        .filter(|inner| !self.left_out.contains(inner) && !is_staging(inner));
                    pending.extend(inner.map(|inner| {
                        (inner.clone(), name.join(inner.file_name().unwrap_or_default()))
                    }));
                }
                Err(error) => self.troubles.push(format!("an artifact cannot be read: {error}")),
            }
        }
    }
}

fn is_staging(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(STAGING.as_bytes()))
}

/// Returns what is in it, if it is a folder. Sockets and devices stay behind.
pub async fn send(path: &Path, name: &Path, link: &Link) -> io::Result<Vec<PathBuf>> {
    let metadata = fs_err::symlink_metadata(path)?;
    let (emit, name, mode) =
        (|piece| link.emit(Event::Artifact(piece)), name.into(), metadata.mode());
    let modified = (metadata.mtime(), metadata.mtime_nsec());
    link.room().await;
    if metadata.is_dir() {
        emit(Piece::Folder { path: name, mode, modified });
        return fs_err::read_dir(path)?.map(|entry| Ok(entry?.path())).collect();
    } else if metadata.is_symlink() {
        emit(Piece::Link { path: name, target: fs_err::read_link(path)?.into(), modified });
    } else if metadata.is_file() {
        // No more than it has now, since something may still be writing to it.
        let mut file =
            tokio::fs::File::from_std(fs_err::File::open(path)?.into()).take(metadata.len());
        emit(Piece::File { path: name, mode, modified });
        while file.limit() > 0 && link.signal() != Some(Signal::Kill) {
            let mut chunk =
                BytesMut::with_capacity(CHUNK.min(file.limit().try_into().unwrap_or(CHUNK)));
            if file.read_buf(&mut chunk).await? == 0 {
                break;
            }
            emit(Piece::Data(chunk.freeze()));
            link.room().await;
        }
    }
    Ok(Vec::new())
}

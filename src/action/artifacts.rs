//! Sends a step's `artifacts` to the driver, from wherever the step has run.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use bytes::BytesMut;
use playbook_wire::{Artifacts, Event, Failure, Level, Outcome, Piece, Signal};
use tokio::io::AsyncReadExt;

use crate::channel::Link;
use crate::pattern::{Search, is_glob};

const CHUNK: usize = 256 << 10;

/// Returns the step's outcome, which a missing path turns into a failure.
pub async fn collect(artifacts: &Artifacts, cwd: &Path, outcome: Outcome, link: &Link) -> Outcome {
    let mut sender = Sender { link, own: cwd.join(Artifacts::FOLDER), troubles: Vec::new() };
    for (name, path) in sender.find(artifacts, cwd) {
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

struct Sender<'a> {
    link: &'a Link,
    /// Where earlier artifacts are, which would otherwise be copied into each other.
    own: PathBuf,
    troubles: Vec<String>,
}

impl Sender<'_> {
    /// Each match by the name that it gets.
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
                let path = cwd.join(path);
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
        // A link that is named stands for what it leads to. One inside a folder stays a link.
        let mut pending = vec![(crate::folders::resolve(&root), name)];
        while let Some((path, name)) =
            pending.pop().filter(|_| self.link.signal() != Some(Signal::Kill))
        {
            match send(&path, &name, self.link).await {
                Ok(inner) => {
                    let inner = inner.into_iter().filter(|inner| *inner != self.own);
                    pending.extend(inner.map(|inner| {
                        (inner.clone(), name.join(inner.file_name().unwrap_or_default()))
                    }));
                }
                Err(error) => self.troubles.push(format!("an artifact cannot be read: {error}")),
            }
        }
    }
}

/// Returns what is in it, if it is a folder. Sockets and devices stay behind.
pub async fn send(path: &Path, name: &Path, link: &Link) -> io::Result<Vec<PathBuf>> {
    let metadata = fs_err::symlink_metadata(path)?;
    let (emit, name, mode) =
        (|piece| link.emit(Event::Artifact(piece)), name.into(), metadata.mode());
    link.room().await;
    if metadata.is_dir() {
        emit(Piece::Folder { path: name, mode });
        return fs_err::read_dir(path)?.map(|entry| Ok(entry?.path())).collect();
    } else if metadata.is_symlink() {
        emit(Piece::Link { path: name, target: fs_err::read_link(path)?.into() });
    } else if metadata.is_file() {
        // No more than it has now, since something may still be writing to it.
        let mut file =
            tokio::fs::File::from_std(fs_err::File::open(path)?.into()).take(metadata.len());
        emit(Piece::File { path: name, mode });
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

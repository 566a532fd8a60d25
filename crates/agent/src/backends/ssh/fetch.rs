//! Downloads the files that a remote step `generates`.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::path::{Component, Path, PathBuf};

use playbook_format::paths::resolve;
use playbook_protocol::{EntryKind, Failure, JobEvent, JobId, Level, MirrorWork, Piece, Update};
use playbook_system::channel::{JobLink, queue};
use playbook_system::file_tree::TreeReceiver;

use super::listing::stamp;
use super::{SshSession, review_copies};

/// Writes received files into the working directory, following the user's symlinks to folders.
pub struct Download<'a> {
    base: &'a Path,
    link: &'a JobLink,
    /// A receiver for the working directory, and one for the target of each such symlink.
    receivers: HashMap<PathBuf, TreeReceiver>,
    /// The key in `receivers` for the file that is arriving.
    current: PathBuf,
}

impl SshSession {
    pub(super) async fn fetch(
        &self,
        globs: Vec<String>,
        base: &Path,
        link: &JobLink,
    ) -> Result<(), Failure> {
        // The lock keeps a downloaded file from being taken for a local change, and uploaded over a
        // remote file that is still growing.
        let _workspace = self.workspace.lock().await;
        let (messages, mut pieces) = queue::new();
        let (own_link, _controls) = JobLink::new(link.run(), JobId(0), messages, None);
        let mut download = Download::new(base, link);
        let receive = async {
            while let Some(message) = pieces.recv().await {
                match message.event {
                    JobEvent::Artifact(Piece::End) => break,
                    JobEvent::Artifact(piece) => download.take(piece).await?,
                    _ => {}
                }
            }
            Ok(())
        };
        let collect = self.mirror(MirrorWork::Collect { base: base.into(), globs }, &own_link);
        let ((), answer) = tokio::try_join!(receive, collect)?;
        for name in download.deliver()? {
            let name = name.display();
            link.log(
                Level::Warn,
                format!("The link {name} stays on {}, since it leads outside", self.host),
            );
        }
        let adopted = answer.collected.into_iter().filter_map(|(name, copy)| {
            let path = base.join(name);
            let stamp = stamp(&path, &path.symlink_metadata().ok()?);
            Some(Update::Adopt { path: path.into(), stamp, copy })
        });
        self.mirror(MirrorWork::Apply(adopted.collect()), &own_link).await.map(drop)
    }
}

impl<'a> Download<'a> {
    pub fn new(base: &'a Path, link: &'a JobLink) -> Self {
        Self { base, link, receivers: HashMap::new(), current: base.into() }
    }

    /// Moves the files to their places. Returns the names of the links that are left out, since
    /// they lead outside.
    pub fn deliver(self) -> Result<Vec<PathBuf>, Failure> {
        let mut left_out = Vec::new();
        for mut receiver in self.receivers.into_values() {
            let name = |path: PathBuf| path.strip_prefix(self.base).unwrap_or(&path).to_owned();
            left_out.extend(receiver.deliver()?.into_iter().map(name));
        }
        Ok(left_out)
    }

    pub async fn take(&mut self, mut piece: Piece) -> Result<(), Failure> {
        if let Piece::Entry(entry) = &mut piece {
            let is_folder = entry.kind == EntryKind::Folder;
            let name = PathBuf::from(&entry.path);
            let is_folder_link = |above: &&Path| {
                above.components().all(|part| matches!(part, Component::Normal(_)))
                    && self.base.join(above).is_symlink()
                    && self.base.join(above).is_dir()
            };
            let folder_link = name
                .ancestors()
                .skip((!is_folder).into())
                .find(is_folder_link)
                .unwrap_or("".as_ref());
            self.current = resolve(&self.base.join(folder_link));
            entry.path = name.strip_prefix(folder_link).unwrap_or(&name).into();
        }
        let receiver = match self.receivers.entry(self.current.clone()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(vacant) => {
                if self.current != self.base {
                    review_copies([(self.current.clone(), true)], self.link).await?;
                }
                vacant.insert(TreeReceiver::new(&self.current, self.link.run())?)
            }
        };
        Ok(receiver.take(piece)?)
    }
}

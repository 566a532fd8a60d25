//! Brings back what a remote step `generates`.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::path::{Component, Path, PathBuf};

use playbook_format::paths::resolve;
use playbook_protocol::{EntryKind, Failure, JobEvent, JobId, Level, MirrorWork, Piece, Update};
use playbook_system::channel::{JobLink, queue};
use playbook_system::file_tree::TreeReceiver;

use super::listing::stamp;
use super::{SshSession, review};

/// Lays files over the working directory, and follows the links to folders that its user has made.
struct Arrivals<'a> {
    base: &'a Path,
    link: &'a JobLink,
    /// One for the working directory, and one for where each such link leads.
    receivers: HashMap<PathBuf, TreeReceiver>,
    /// That of the file which is arriving.
    current: PathBuf,
}

impl SshSession {
    pub(super) async fn fetch(
        &self,
        globs: Vec<String>,
        base: &Path,
        link: &JobLink,
    ) -> Result<(), Failure> {
        // What arrives must not be taken for news of ours, and sent over a file that is still growing.
        let _turn = self.workspace.lock().await;
        let (reports, mut pieces) = queue::new();
        let (own, _controls) = JobLink::new(link.run(), JobId(0), reports, None);
        let mut arrivals = Arrivals { base, link, receivers: HashMap::new(), current: base.into() };
        let receive = async {
            while let Some(report) = pieces.recv().await {
                match report.event {
                    JobEvent::Artifact(Piece::End) => break,
                    JobEvent::Artifact(piece) => arrivals.take(piece).await?,
                    _ => {}
                }
            }
            Ok(())
        };
        let collect = self.mirror(MirrorWork::Collect { base: base.into(), globs }, &own);
        let ((), answer) = tokio::try_join!(receive, collect)?;
        for mut receiver in arrivals.receivers.into_values() {
            for path in receiver.deliver()? {
                let name = path.strip_prefix(base).unwrap_or(&path).display();
                link.log(
                    Level::Warn,
                    format!("The link {name} stays on {}, since it leads outside", self.host),
                );
            }
        }
        let adopted = answer.collected.into_iter().filter_map(|(name, copy)| {
            let path = base.join(name);
            let stamp = stamp(&path, &path.symlink_metadata().ok()?);
            Some(Update::Adopt { path: path.into(), stamp, copy })
        });
        self.mirror(MirrorWork::Apply(adopted.collect()), &own).await.map(drop)
    }
}

impl Arrivals<'_> {
    async fn take(&mut self, mut piece: Piece) -> Result<(), Failure> {
        if let Piece::Entry(entry) = &mut piece {
            let is_folder = entry.kind == EntryKind::Folder;
            let name = PathBuf::from(&entry.path);
            let is_way = |above: &&Path| {
                above.components().all(|part| matches!(part, Component::Normal(_)))
                    && self.base.join(above).is_symlink()
                    && self.base.join(above).is_dir()
            };
            let way =
                name.ancestors().skip((!is_folder).into()).find(is_way).unwrap_or("".as_ref());
            self.current = resolve(&self.base.join(way));
            entry.path = name.strip_prefix(way).unwrap_or(&name).into();
        }
        let receiver = match self.receivers.entry(self.current.clone()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => {
                if self.current != self.base {
                    review([(self.current.clone(), true)], self.link).await?;
                }
                place.insert(TreeReceiver::new(&self.current, self.link.run())?)
            }
        };
        Ok(receiver.take(piece)?)
    }
}

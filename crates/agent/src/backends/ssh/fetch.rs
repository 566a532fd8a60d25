//! Downloads the files that a remote step `generates`.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use playbook_protocol::{
    Collected, Failure, JobEvent, JobId, Level, MirrorWork, Piece, Stamp, Update,
};
use playbook_system::channel::{JobLink, queue};

use super::SshSession;
use super::download::{Conflict, Download};
use super::listing::stamp;

impl SshSession {
    /// `earlier` holds the stamps of the files that `globs` matched here before the step.
    pub(super) async fn fetch(
        &self,
        globs: Vec<String>,
        base: &Path,
        earlier: &HashSet<Stamp>,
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
        let sent: HashMap<_, _> = answer
            .collected
            .iter()
            .filter_map(|it| Some((Path::new(&it.name), it.sent?)))
            .collect();
        let undelivered = download.deliver(|entry, present| match sent.get(&*entry.name) {
            Some(sent) => *sent == stamp(&base.join(&entry.name), present),
            // As on the host, a step replaces its earlier output, even one that was not uploaded.
            None => earlier.contains(&stamp(&entry.path, present)),
        })?;
        for name in &undelivered.links {
            let name = name.display();
            link.log(
                Level::Warn,
                format!("The link {name} stays on {}, since it leads outside", self.host),
            );
        }
        let kept: HashSet<PathBuf> =
            undelivered.conflicts.iter().map(|it| base.join(&it.name)).collect();
        let adopted =
            answer.collected.into_iter().filter_map(|Collected { name, stat, .. }| {
                let path = base.join(name);
                let own = stamp(&path, &path.symlink_metadata().ok()?);
                // Under a stamp that no file has, the next upload replaces the remote version.
                let stamp = if kept.contains(&path) { Stamp::default() } else { own };
                Some(Update::Adopt { path: path.into(), stamp, copy: stat })
            });
        self.mirror(MirrorWork::Apply(adopted.collect()), &own_link).await?;
        Conflict::refuse(&undelivered.conflicts)
    }
}

//! Downloads the files that a remote step `generates`, and removes those that it has removed.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use playbook_protocol::{
    Collected, Failure, JobEvent, JobId, Level, MirrorWork, Piece, Stamp, Update,
};
use playbook_system::channel::{JobLink, queue};
use playbook_system::file_tree::remove_entry;
use playbook_system::protected;
use playbook_system::sync::blocking;

use super::SshSession;
use super::download::{Conflict, Download};
use super::listing::{stamp, stamps_of_matches};

/// The files that a step's `generates` matches before the step runs.
pub(super) struct EarlierOutputs {
    /// The versions on this machine.
    here: HashSet<Stamp>,
    /// Those of them that the remote copy has. A file that was missing there already, as after a
    /// site's purge of old files, is none that the step has removed.
    in_copy: Vec<Stamp>,
}

impl SshSession {
    pub(super) async fn earlier_outputs(
        &self,
        globs: Vec<String>,
        base: PathBuf,
    ) -> Result<EarlierOutputs, Failure> {
        let here = blocking(move || Ok(stamps_of_matches(&base, &globs))).await?;
        let mut in_copy = Vec::new();
        if !here.is_empty() {
            let find = MirrorWork::Find(here.iter().copied().collect());
            let answer = self.mirror(find, &JobLink::detached(self.peer.run())).await?;
            in_copy.extend(answer.versions.into_iter().map(|(_, stamp)| stamp));
        }
        Ok(EarlierOutputs { here, in_copy })
    }

    pub(super) async fn fetch(
        &self,
        globs: Vec<String>,
        base: &Path,
        earlier: EarlierOutputs,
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
        let collect = MirrorWork::Collect { base: base.into(), globs, found: earlier.in_copy };
        let collect = self.mirror(collect, &own_link);
        let ((), answer) = tokio::try_join!(receive, collect)?;
        let sent: HashMap<_, _> = answer
            .collected
            .iter()
            .filter_map(|it| Some((Path::new(&it.name), it.sent?)))
            .collect();
        let undelivered = download.deliver(|entry, present| match sent.get(&*entry.name) {
            Some(sent) => *sent == stamp(&base.join(&entry.name), present),
            // As on the host, a step replaces its earlier output, even one that was not uploaded.
            None => earlier.here.contains(&stamp(&entry.path, present)),
        })?;
        let protected = protected::all(link.run());
        for (path, sent) in answer.versions.iter().rev().map(|(path, it)| (Path::new(path), it)) {
            // The other machine's word alone removes nothing, and an edit keeps its file.
            if earlier.here.contains(sent)
                && path.symlink_metadata().is_ok_and(|now| stamp(path, &now) == *sent)
                && !protected.iter().any(|it| it.includes(path))
            {
                remove_entry(path);
            }
        }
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

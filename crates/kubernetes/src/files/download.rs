//! Brings back what a step has written to the writable parts of its workspace, or `generates`.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use playbook_agent::backends::ssh::download::{Conflict, Download};
use playbook_agent::backends::ssh::listing::stamp;
use playbook_format::paths::resolve;
use playbook_protocol::{EntryKind, Failure, JobEvent, JobId, Level, Piece};
use playbook_system::channel::{JobLink, queue};
use playbook_system::file_tree::{remove_entry, within};
use playbook_system::protected;
use playbook_system::sync::lock;

use super::layout::{Layout, stays_in_pod};
use super::packs::{Snapshot, Workspaces};
use super::request::Request;
use crate::session::Session;

impl Workspaces {
    /// `snapshot` is what the pod was given, and `has_succeeded` how its step has ended.
    pub async fn download(
        &self,
        layout: &Layout,
        snapshot: &Snapshot,
        has_succeeded: bool,
        session: &Session,
        link: &JobLink,
    ) -> Result<(), Failure> {
        let (messages, mut pieces) = queue::new();
        let (own_link, _controls) = JobLink::new(link.run(), JobId(0), messages, None);
        let roots = layout.return_roots();
        // The pod runs the step's code, so nothing that it sends is taken on trust.
        let may_change = |name: &Path| {
            let path = place(layout, name);
            roots.iter().any(|root| path.starts_with(root))
                && !name.ancestors().any(stays_in_pod)
                && !layout.is_withheld(&path)
        };
        let mut download = Download::new(&layout.base, link);
        let mut files = Vec::new();
        // The folders of this machine in whose place the pod has a file or a link.
        let mut replaced = BTreeSet::new();
        let receive = async {
            let mut is_taken = false;
            while let Some(message) = pieces.recv().await {
                let JobEvent::Artifact(piece) = message.event else { continue };
                match &piece {
                    Piece::End => break,
                    Piece::Entry(entry) => {
                        let name = Path::new(&entry.path);
                        is_taken = may_change(name);
                        if !is_taken {
                            let message = format!("{} stays in its pod", name.display());
                            link.log(Level::Warn, message + ", since the step may not change it");
                        } else if entry.kind != EntryKind::Folder {
                            let path = place(layout, name);
                            if path.is_dir() && !within(&layout.base, name).is_symlink() {
                                replaced.insert(path.clone());
                            }
                            files.push(path);
                        }
                    }
                    Piece::Data(_) => {}
                }
                if is_taken {
                    download.take(piece).await?;
                }
            }
            Ok(())
        };
        let (mut folders, globs) = (layout.writable.clone(), layout.generates.clone());
        if has_succeeded {
            folders.extend(layout.earlier_outputs.iter().cloned());
        }
        let collect = Request::Collect { folders, globs }.send(session, &own_link);
        let ((), answer) = tokio::try_join!(receive, collect)?;

        // The lock keeps another task from delivering a file that this one has just compared.
        let mut returned = lock(&self.returned);
        let protected = protected::all(link.run());
        let remove = |path: &PathBuf| {
            if is_as_sent(path, snapshot) && !protected.iter().any(|it| it.includes(path)) {
                remove_entry(path);
            }
        };
        // Only what is in the way goes first, so that a failed delivery loses no renamed file.
        let removed = answer.removed.iter().map(Path::new).filter(|name| may_change(name));
        let (in_the_way, others): (Vec<_>, Vec<_>) = removed
            .map(|name| place(layout, name))
            .partition(|path| path.ancestors().any(|above| replaced.contains(above)));
        in_the_way.iter().chain(&replaced).for_each(remove);
        let undelivered = download.deliver(|entry, present| {
            let present = stamp(&entry.path, present);
            match snapshot.stamps.get(&entry.path) {
                Some(sent) => *sent == present,
                // As on the host, a step replaces its earlier output, even one that was not sent.
                None => layout.earlier_stamps.contains(&present),
            }
        })?;
        for name in undelivered.links {
            let message = format!("The link {} stays in its pod", name.display());
            link.log(Level::Warn, message + ", since it leads outside");
        }
        others.iter().for_each(remove);
        let maker = has_succeeded.then(|| layout.selection.step.clone());
        returned.extend(files.into_iter().map(|path| (path, maker.clone())));
        if undelivered.conflicts.is_empty() {
            return Ok(());
        }
        let outputs = layout.outputs()?;
        let (generated, others): (Vec<_>, Vec<_>) = (undelivered.conflicts.into_iter())
            .partition(|it| it.name.ancestors().any(|above| outputs.contains(above)));
        if let Some(warning) = Conflict::describe(&others) {
            link.log(Level::Warn, warning);
        }
        Conflict::refuse(&generated)
    }
}

/// The path that `name` gets on this machine, with the links in its folders followed.
fn place(layout: &Layout, name: &Path) -> PathBuf {
    let path = within(&layout.base, name);
    match path.parent().zip(path.file_name()) {
        Some((folder, last)) if !path.is_dir() => resolve(folder).join(last),
        _ => resolve(&path),
    }
}

fn is_as_sent(path: &Path, snapshot: &Snapshot) -> bool {
    let now = path.symlink_metadata().map(|metadata| stamp(path, &metadata));
    now.is_ok_and(|now| snapshot.stamps.get(path) == Some(&now))
}

//! Sends a step's `artifacts` to the driver, from wherever the step has run.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::{Component, Path, PathBuf};

use playbook_format::paths::{locate, resolve};
use playbook_format::pattern::{Search, is_glob};
use playbook_protocol::{
    Artifacts, Failure, Fault, Grant, Job, JobEvent, Level, Mount, MountReview, Outcome, Piece,
    Signal,
};
use playbook_sandbox::granted_folder;
use playbook_system::channel::JobLink;
use playbook_system::file_tree::{LinkedFiles, Walk, is_staging};

/// The artifacts of a job, and the place that they are taken from.
pub struct ArtifactCollector {
    artifacts: Artifacts,
    folder: PathBuf,
    cwd: Option<String>,
    /// The grant of the job's plugin, if it has one.
    grant: Option<Grant>,
}

impl ArtifactCollector {
    pub fn of(artifacts: Artifacts, job: &Job) -> Self {
        let grant = job.action.plugin().map(|plugin| plugin.grant.clone());
        Self { artifacts, folder: job.process.folder.clone(), cwd: job.process.cwd.clone(), grant }
    }

    /// Sends the artifacts. Returns the step's outcome, which a missing path turns into a failure.
    pub async fn send(&self, outcome: Outcome, link: &JobLink) -> Outcome {
        let cwd = &locate(&self.folder, self.cwd.as_deref().unwrap_or("."));
        let mut excluded: Vec<_> =
            self.artifacts.withheld.iter().map(|file| resolve(file)).collect();
        let linked = LinkedFiles::among(&excluded);
        excluded.push(cwd.join(Artifacts::FOLDER));
        let mut sender = ArtifactSender { link, excluded, linked, errors: Vec::new() };
        let found = sender.find(&self.artifacts, cwd);
        self.check_permission(&found, link).await?;
        for (name, path) in found {
            sender.send_tree(path, name).await;
        }
        if link.signal() != Some(Signal::Kill) {
            link.emit(JobEvent::Artifact(Piece::End));
        }
        if outcome.is_ok() && !sender.errors.is_empty() {
            return Err(Failure::step(sender.errors.join("; "))
                .hint("the paths of `artifacts` start from the step's working directory")
                .hint("if a path or glob may match nothing, add `optional: true`"));
        }
        for error in sender.errors {
            link.log(Level::Warn, format!("After the failure, {error}"));
        }
        outcome
    }

    /// A step in a sandbox must not get, as an artifact, a file that the policy keeps from it.
    async fn check_permission(
        &self,
        found: &BTreeMap<PathBuf, PathBuf>,
        link: &JobLink,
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
            let review =
                link.review(MountReview { mounts: asked.clone(), ..MountReview::default() });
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

struct ArtifactSender<'a> {
    link: &'a JobLink,
    /// The files of secrets, and the folder of earlier artifacts, which would otherwise be copied
    /// into each new set.
    excluded: Vec<PathBuf>,
    /// The files of secrets that have other names too, which the step itself may have made.
    linked: LinkedFiles,
    errors: Vec<String>,
}

impl ArtifactSender<'_> {
    /// The path of each match, by its name as an artifact. A symlink that is named stands for its
    /// target.
    fn find(&mut self, artifacts: &Artifacts, cwd: &Path) -> BTreeMap<PathBuf, PathBuf> {
        let mut found = BTreeMap::new();
        for glob in &artifacts.paths {
            let mut matches = match Search::matches(cwd, glob) {
                Ok(matches) => matches,
                Err(error) => {
                    self.errors.push(format!("its artifact `{glob}` cannot be found: {error}"));
                    continue;
                }
            };
            if !glob.trim_start_matches("./").starts_with(Artifacts::FOLDER) {
                matches.retain(|path| !path.starts_with(Artifacts::FOLDER));
            }
            match (matches.is_empty(), is_glob(glob)) {
                _ if artifacts.are_optional => {}
                (true, true) => self.errors.push(format!("its artifact `{glob}` matches nothing")),
                (true, false) => self.errors.push(format!("its artifact `{glob}` is missing")),
                _ => {}
            }
            for path in matches {
                let parts = path.components().filter(|part| matches!(part, Component::Normal(_)));
                let name: PathBuf =
                    if artifacts.flatten { parts.rev().take(1).collect() } else { parts.collect() };
                let path = resolve(&cwd.join(path));
                if self.excluded.contains(&path) && !path.is_dir() || self.linked.contains(&path) {
                    self.errors.extend(
                        (!is_glob(glob))
                            .then(|| format!("its artifact `{glob}` is a secret's file")),
                    );
                    continue;
                }
                if let Some(other) =
                    found.insert(name.clone(), path.clone()).filter(|other| *other != path)
                {
                    self.errors.push(format!(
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
        let excluded = &self.excluded;
        let linked = &self.linked;
        let walk = Walk::new(root.clone(), name).skipping(|path| {
            let is_excluded = excluded.iter().any(|other| other == path) || linked.contains(path);
            (is_excluded || path.file_name().is_some_and(is_staging)) && path != root
        });
        for found in walk {
            if self.link.signal() == Some(Signal::Kill) {
                break;
            }
            let sent = match found {
                Ok(found) => found.send(self.link).await,
                Err(unreadable) => Err(unreadable.source),
            };
            if let Err(error) = sent {
                self.errors.push(format!("an artifact cannot be read: {error}"));
            }
        }
    }
}

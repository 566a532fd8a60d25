//! Which of this machine's folders a pod sees, at which paths, and which parts it may change.

use std::collections::HashSet;
use std::io;
use std::path::{Component, Path, PathBuf};

use playbook_agent::backends::ssh::listing::{FileSelection, stamps_of_matches};
use playbook_agent::backends::ssh::{glob_root, relative_glob};
use playbook_agent::container::usual_home;
use playbook_format::paths::{locate, resolve};
use playbook_format::pattern::Search;
use playbook_protocol::{
    Action, Container, Failure, Fault, Job, Kubernetes, Mount, MountKind, MountReview, Stamp,
};
use playbook_system::channel::JobLink;
use playbook_system::file_tree::within;
use playbook_system::folders::utf8;
use playbook_system::run_context::RunContext;
use serde_json::Value;

use super::WORKSPACE;
use crate::OWN_FOLDER;

/// The files of one task.
#[derive(Default)]
pub struct Layout {
    /// The step's folder, with symlinks resolved.
    pub base: PathBuf,
    /// Where the step sees the workspace, if it has one.
    pub workspace: Option<String>,
    /// Whether the step may write anywhere in its copy, whatever comes back of that.
    pub is_copy_writable: bool,
    /// The names of the folders whose changes come back. The empty name is the whole workspace.
    pub writable: Vec<PathBuf>,
    /// The globs of `generates`, relative to `base`.
    pub generates: Vec<String>,
    /// The names that `generates` matches before the step runs.
    pub earlier_outputs: Vec<PathBuf>,
    /// The stamps of those files, and of the ones behind links, which the pod does not get.
    pub earlier_stamps: HashSet<Stamp>,
    pub selection: Selection,
    /// The files of secrets that the step must not replace.
    withheld: Vec<PathBuf>,
    /// The place of the one file, in a layout that has nothing else.
    file_place: Option<PathBuf>,
}

/// Which files go to a pod.
#[derive(Clone, Default, PartialEq)]
pub struct Selection {
    pub files: FileSelection,
    /// The paths that go whole, even where git ignores them.
    pub whole: Vec<PathBuf>,
    /// The patterns that leave files out of a private copy.
    pub ignore: Vec<String>,
    /// The step's name.
    pub step: String,
}

/// Whether `path` never comes back. A pod has no repository, so one that it makes must not mix
/// with the user's, and Python's caches would only set parallel tasks against each other.
pub fn stays_in_pod(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name == ".git" || name == "__pycache__")
}

impl Layout {
    pub fn of(
        hop: &Kubernetes,
        container: &Container,
        job: &Job,
        run: &RunContext,
    ) -> Result<Self, Failure> {
        let mut layout = Self { base: resolve(&container.folder), ..Self::default() };
        if crate::task::only_identifies(job) {
            return Ok(layout);
        }
        if let Some(workspace) = &container.workspace {
            let usual = || format!("{}/current-ro", usual_home(run));
            layout.workspace = Some(workspace.at.clone().unwrap_or_else(usual));
            layout.selection.files.roots.push(layout.base.clone());
            layout.selection.files.sources.clone_from(&hop.sources);
            layout.selection.ignore.clone_from(&workspace.ignore);
            let globs = hop.generates.iter().filter_map(|glob| relative_glob(glob, &layout.base));
            layout.generates = globs.collect();
            layout.find_earlier_outputs()?;
            for folder in &workspace.writable_folders {
                layout.add_writable(folder)?;
            }
            if workspace.writable {
                layout.writable = vec![PathBuf::new()];
            }
            // Only a folder can be mounted over the read-only rest.
            let has_file = layout.writable.iter().any(|name| layout.base.join(name).is_file());
            layout.is_copy_writable = workspace.is_copy
                || has_file
                || layout.writable.contains(&PathBuf::new())
                || !layout.generates.is_empty();
        }
        let selection = &mut layout.selection;
        let mut code: Vec<_> = container.code.iter().filter(|folder| folder.exists()).collect();
        code.sort();
        for folder in code {
            if !selection.files.roots.iter().any(|root| folder.starts_with(root)) {
                selection.files.roots.push(folder.clone());
            }
        }
        if let Action::Python(function) | Action::Runner { function, .. } = &job.action {
            selection.files.files.push(function.source.clone());
        }
        // A step must see what it is going to change, since it may add to that or clear it out.
        let changed = layout.writable.iter().chain(&layout.earlier_outputs);
        selection.whole = changed.map(|name| within(&layout.base, name)).collect();
        let is_inside =
            |path: &&PathBuf| layout.workspace.is_some() && path.starts_with(&layout.base);
        selection.whole.extend(hop.environment_files.iter().filter(is_inside).cloned());
        selection.files.withheld.clone_from(&hop.withheld);
        selection.step.clone_from(&hop.name);
        layout.withheld.clone_from(&container.withheld);
        Ok(layout)
    }

    /// The layout that puts the file `path` of this machine at `place`.
    pub fn of_file(path: &Path, place: &Path) -> Self {
        let selection = Selection { whole: vec![path.into()], ..Selection::default() };
        Self { base: path.into(), selection, file_place: Some(place.into()), ..Self::default() }
    }

    /// The names that `generates` matches now.
    pub fn outputs(&self) -> io::Result<HashSet<PathBuf>> {
        let plain = |name: PathBuf| -> PathBuf {
            name.components().filter(|part| *part != Component::CurDir).collect()
        };
        let mut names = HashSet::new();
        for glob in &self.generates {
            names.extend(Search::matches(&self.base, glob)?.into_iter().map(plain));
        }
        Ok(names)
    }

    fn find_earlier_outputs(&mut self) -> Result<(), Failure> {
        self.earlier_stamps = stamps_of_matches(&self.base, &self.generates);
        for glob in &self.generates {
            for name in Search::matches(&self.base, glob)? {
                let path = within(&self.base, &name);
                // A link may lead to a place that the pod does not have.
                if resolve(&path) == path && !name.ancestors().any(stays_in_pod) {
                    self.earlier_outputs.extend(path.strip_prefix(&self.base).map(Into::into));
                }
            }
        }
        Ok(())
    }

    fn add_writable(&mut self, folder: &str) -> Result<(), Failure> {
        let path = locate(&self.base, folder);
        let Ok(name) = path.strip_prefix(&self.base) else {
            let message = format!("the `writable` folder {folder} is a link out of the workspace");
            return Err(Failure::invalid(message).hint("mount a claim there instead"));
        };
        if !self.writable.iter().any(|other| other == name) {
            self.writable.push(name.into());
        }
        Ok(())
    }

    /// Pairs of a folder of this machine, and the place where the agent writes its copy.
    pub fn places(&self) -> Vec<(PathBuf, PathBuf)> {
        match &self.file_place {
            Some(place) => vec![(self.base.clone(), place.clone())],
            None => self.places_with_workspace_at(WORKSPACE),
        }
    }

    fn places_with_workspace_at(&self, at: &str) -> Vec<(PathBuf, PathBuf)> {
        let place = |root: &PathBuf| match self.workspace {
            Some(_) if *root == self.base => at.into(),
            _ => {
                within(&Path::new(OWN_FOLDER).join("code"), root.strip_prefix("/").unwrap_or(root))
            }
        };
        self.selection.files.roots.iter().map(|root| (root.clone(), place(root))).collect()
    }

    /// Returns the step's path for a file of code. Any other path is taken to be the image's own.
    pub fn inside(&self, path: &Path) -> PathBuf {
        let places = self.places_with_workspace_at(self.workspace.as_deref().unwrap_or_default());
        let moved =
            |(root, place): &(PathBuf, PathBuf)| Some(within(place, path.strip_prefix(root).ok()?));
        places.iter().find_map(moved).unwrap_or_else(|| path.into())
    }

    pub fn has_returns(&self) -> bool {
        !self.writable.is_empty() || !self.generates.is_empty()
    }

    /// The paths of this machine under which `generates` can match.
    fn generated_roots(&self) -> impl Iterator<Item = PathBuf> {
        self.generates.iter().map(|glob| glob_root(glob, &self.base))
    }

    /// The paths of this machine under which files may come back.
    pub fn return_roots(&self) -> Vec<PathBuf> {
        let writable = self.writable.iter().map(|name| within(&self.base, name));
        writable.chain(self.generated_roots()).collect()
    }

    pub fn is_withheld(&self, path: &Path) -> bool {
        self.withheld.iter().any(|secret| secret == path)
    }

    /// Has the volume policies review the pod. An upload counts as a mount, a download as a
    /// writable mount, and a claim as a named volume.
    pub async fn review(
        &self,
        hop: &Kubernetes,
        container: &Container,
        link: &JobLink,
    ) -> Result<(), Failure> {
        let copied = self.selection.files.roots.iter().map(|root| (root.clone(), false));
        let mut review = MountReview { image: container.image.clone(), ..MountReview::default() };
        for (path, writable) in copied.chain(self.return_roots().into_iter().map(|it| (it, true))) {
            review.mounts.push(Mount::bind(utf8(&path)?, utf8(&self.inside(&path))?, writable));
        }
        let volume = |name: &str, target: &str, writable| Mount {
            kind: MountKind::Volume,
            ..Mount::bind(name, target, writable)
        };
        let claims = hop.claims.iter();
        review.mounts.extend(claims.map(|it| volume(&it.name, &it.target, it.writable)));
        let pod: Value = crate::manifest::parse(hop.pod.as_deref());
        for written in pod["volumes"].as_array().into_iter().flatten() {
            let claim = &written["persistentVolumeClaim"];
            if let Some(name) = claim["claimName"].as_str() {
                review.mounts.push(volume(name, "/", claim["readOnly"] != true));
            }
            if let Some(path) = written["hostPath"]["path"].as_str() {
                review.mounts.push(Mount::bind(path, path, true));
                review.unresolved.push(path.into());
            }
        }
        let asked = review.mounts.clone();
        let allowed = link.review(review).await?;
        match asked.iter().zip(&allowed).find(|(asked, allowed)| asked != allowed) {
            Some((Mount { source, .. }, _)) => {
                let message = format!("a volume policy does not let a pod have {source} as it is");
                Err(Failure::new(Fault::Refused, message))
            }
            None => Ok(()),
        }
    }
}

//! Builds an environment's recipe from its spec and the files that the spec names.

use std::collections::HashSet;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use playbook_agent::actions::digest_of_file;
use playbook_agent::actions::environment::{MANIFESTS, credentials};
use playbook_format::diagnostic::{Diagnostic, Source, escape_controls};
use playbook_format::expression::Unresolved;
use playbook_format::paths::{between, expand_home, locate, resolve};
use playbook_format::spec::EnvironmentSpec;
use playbook_protocol::{Digest, LocalPackage, Recipe};

use super::requirements::Origin;
use super::{Environment, Identity};

/// A file's text, without a BOM and with plain line ends.
#[derive(Clone)]
pub struct Text {
    pub source: Arc<Source>,
    pub digest: Digest,
}

/// Reads the file at a path that starts from the step's folder.
type ReadFile<'a> = &'a dyn Fn(&Path) -> Result<Text, Unresolved>;

/// A recipe while it is being read. The sibling modules each add the methods for one kind of file.
pub struct Reader<'a> {
    pub(super) spec: &'a EnvironmentSpec,
    /// The step's folder, with links resolved.
    pub(super) base: PathBuf,
    pub(super) read: ReadFile<'a>,
    pub(super) recipe: Recipe,
    pub(super) needed_paths: Vec<PathBuf>,
    /// The requirements files that have been read, each with whether it holds constraints.
    pub(super) included: HashSet<(PathBuf, bool)>,
    /// How many lines of requirements have been read, with options and includes.
    pub(super) lines: usize,
}

impl<'a> Reader<'a> {
    pub fn environment(
        spec: &'a EnvironmentSpec,
        folder: &Path,
        read: ReadFile<'a>,
    ) -> Result<Environment, Unresolved> {
        let mut reader = Self {
            spec,
            base: resolve(folder),
            read,
            recipe: Recipe { python: spec.python.clone(), ..Recipe::default() },
            needed_paths: Vec::new(),
            included: HashSet::new(),
            lines: 0,
        };
        reader.add_all()?;
        let identity = Identity { name: reader.name(folder), digest: reader.digest() };
        let Self { recipe, needed_paths, .. } = reader;
        Ok(Environment { identity, recipe, span: spec.span.clone(), needed_paths })
    }

    fn add_all(&mut self) -> Result<(), Unresolved> {
        let spec = self.spec;
        self.recipe.conda.clone_from(&spec.conda);
        self.recipe.channels.clone_from(&spec.channels);
        if let Some(file) = &spec.conda_file {
            self.add_conda_file(&expand_home(file))?;
        }
        for file in &spec.requirements {
            self.add_requirements_file(&expand_home(file), Origin::default())?;
        }
        self.add_requirements(&spec.packages.join("\n"), Origin::default())?;
        if let Some(script) = &spec.script {
            self.add_script(&between(&self.base, script))?;
        }
        if let Some(folder) = &spec.project {
            self.add_project(&expand_home(folder))?;
        }
        self.complete_conda()
    }

    pub(super) fn error(&self, message: impl AsRef<str>, fix: &str) -> Unresolved {
        Diagnostic::error(&self.spec.span, credentials::strip(message.as_ref())).help(fix).into()
    }

    pub(super) fn exists(&self, path: &Path) -> bool {
        self.base.join(path).exists()
    }

    /// Notes a package at `path`, unless only the machine where the step runs has that path.
    pub(super) fn add_local(&mut self, path: &Path, is_editable: bool) {
        let path = tidy(path);
        if self.exists(&path) && self.recipe.local.iter().all(|known| known.path != path) {
            self.needed_paths.push(path.clone());
            self.recipe.local.push(LocalPackage { path, is_editable, build: None });
        }
    }

    /// `folder` is the step's, as a path from the working directory.
    fn name(&self, folder: &Path) -> String {
        let spec = self.spec;
        let top = resolve(".".as_ref());
        let shown = |path: &String| {
            let path = expand_home(path);
            let path =
                if path.is_absolute() { between(&top, &resolve(&path)) } else { folder.join(path) };
            tidy(&path).display().to_string()
        };
        let sorted = |list: &[String]| {
            let mut list = list.to_vec();
            list.sort();
            list
        };
        let script = spec.script.as_ref().map(|script| script.display().to_string());
        let parts = [
            ("conda", sorted(&spec.conda)),
            ("conda", spec.conda_file.iter().map(shown).collect()),
            ("channels", spec.channels.clone()),
            ("requirements", spec.requirements.iter().map(shown).collect()),
            ("packages", sorted(&spec.packages)),
            ("project", spec.project.iter().map(shown).collect()),
            ("script", script.iter().map(shown).collect()),
            ("python", spec.python.iter().cloned().collect()),
        ];
        let parts = parts.into_iter().filter(|(_, items)| !items.is_empty());
        let mut parts: Vec<_> =
            parts.map(|(key, items)| format!("{key} {}", items.join(", "))).collect();
        if parts.is_empty() {
            parts.push("no packages".into());
        }
        // The same words name other packages in a sub-workflow's folder.
        if !self.recipe.local.is_empty() && !folder.as_os_str().is_empty() {
            parts.push(format!("in {}", folder.display()));
        }
        escape_controls(&credentials::strip(&parts.join("; "))).into()
    }

    fn digest(&self) -> Digest {
        let mut recipe = self.recipe.clone();
        for list in [&mut recipe.requirements, &mut recipe.constraints, &mut recipe.conda] {
            list.sort();
        }
        let mut local = Vec::new();
        for package in &recipe.local {
            let path = locate(&self.base, &package.path.to_string_lossy());
            if path.is_file() {
                local.extend(digest_of_file(&path).ok());
            }
            let manifests = MANIFESTS.iter().map(|name| package.path.join(name));
            let manifests = manifests.filter(|file| self.exists(file));
            local.extend(manifests.filter_map(|file| Some((self.read)(&file).ok()?.digest)));
        }
        let mut local: Vec<_> = local.iter().map(Digest::to_string).collect();
        local.sort();
        // Lock files store the digest, so the parts are listed here and not taken from the type.
        let Recipe { python, requirements, constraints, options, conda, channels, .. } = &recipe;
        let project = recipe.project.as_ref().map(|project| project.digest.to_string());
        let of_uv = (requirements, constraints, options, &recipe.resolver_arguments);
        let text = serde_json::to_string(&(python, of_uv, conda, channels, project, local));
        Digest::of(credentials::strip(&text.unwrap_or_default()).as_bytes())
    }
}

/// `path` without any `.`, unless that is all there is.
pub(super) fn tidy(path: &Path) -> PathBuf {
    let tidy: PathBuf = path.components().filter(|part| *part != Component::CurDir).collect();
    if tidy.as_os_str().is_empty() { ".".into() } else { tidy }
}

/// `path` as a requirements file spells a path, which a bare name is not.
pub(super) fn spelled(path: &Path) -> String {
    let path = tidy(path);
    let is_clear = path.is_absolute() || path.starts_with("..") || path == Path::new(".");
    format!("{}{}", if is_clear { "" } else { "./" }, path.display())
}

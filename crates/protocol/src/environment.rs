//! The environments that playbook makes from lists of packages.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::{Digest, Mount};

/// Asks the agent at the end of a route for an environment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EnvironmentRequest {
    /// What messages call the environment.
    pub name: String,
    pub recipe: Recipe,
    /// The packages to install. Without a pin, the recipe is resolved.
    pub pin: Option<Pin>,
    pub goal: Goal,
    /// Whether the tools may use only what they have cached.
    pub is_offline: bool,
    /// Whether a container must not get the user's settings files, which may hold credentials.
    pub is_confined: bool,
    /// The folder for the environments and the tools' caches, in place of the user's cache.
    pub root: Option<PathBuf>,
    /// The commands that start the tools which were brought into a container.
    pub brought: Vec<(Tool, Vec<String>)>,
}

/// What to do for an [`EnvironmentRequest`]. An answer is null, or a text of JSON.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Goal {
    /// Answers with the [`MadeEnvironment`], or null if it is not made yet.
    Find,
    /// Like `Find`, but fails if making the environment would need a tool that is missing.
    Check,
    /// Answers with the [`MadeEnvironment`], which is made first if need be.
    Make,
    /// Answers with a [`Pin`], and installs nothing. The request's `pin` has the versions to prefer.
    Pin {
        /// The conda platforms to solve for, beside the agent's own.
        platforms: Vec<String>,
    },
}

/// A program that resolves and installs packages.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Tool {
    Uv,
    Micromamba,
    Pixi,
}

/// What an environment is made from, with its files read. Paths start from the job's folder.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Recipe {
    /// A version, a range of versions or an interpreter, as uv takes them.
    pub python: Option<String>,
    /// The lines of a requirements file that name packages.
    pub requirements: Vec<String>,
    pub constraints: Vec<String>,
    /// The lines of a requirements file that are options, such as `--index-url`.
    pub options: Vec<String>,
    /// Further arguments for uv's resolver.
    pub resolver_arguments: Vec<String>,
    /// The match specs of conda packages. With any, the environment is a conda environment.
    pub conda: Vec<String>,
    pub channels: Vec<String>,
    /// The variables that an `environment.yml` sets.
    pub variables: Vec<(String, String)>,
    pub project: Option<Project>,
    pub local: Vec<LocalPackage>,
}

/// A folder with a manifest and a lock file of its own.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Project {
    pub folder: PathBuf,
    pub tool: Tool,
    /// The digest of the manifest, the lock file and the project's settings.
    pub digest: Digest,
    /// Whether the environment refers to the folder, so that a copy of the folder needs its own.
    pub is_tied: bool,
}

/// A package that is installed from a folder or an archive of the user's.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LocalPackage {
    pub path: PathBuf,
    pub is_editable: bool,
    /// The digest of the files whose change needs a new build.
    pub build: Option<Digest>,
}

/// Exact packages with their hashes. A pin has no credentials, and no path of the project.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Pin {
    /// The oldest Python that `requirements` serves, such as `3.12`. Empty without any.
    pub python: String,
    /// The text of a requirements file.
    pub requirements: String,
    /// For each conda platform, such as `linux-64`, a line of `URL#SHA256` for each package.
    pub conda: BTreeMap<String, String>,
}

/// An environment that is ready.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MadeEnvironment {
    pub activation: Activation,
    /// The version of each installed package, and of Python.
    pub packages: BTreeMap<String, String>,
    /// The digest of the packages' contents, which is the same in any folder.
    pub contents: String,
    /// What was installed. Empty for a project.
    pub pin: Pin,
}

/// How a job's processes enter an environment.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Activation {
    /// The folder that holds `bin`.
    pub prefix: PathBuf,
    pub has_python: bool,
    /// The variables to set. A value goes before the present one if the name ends in `PATH`.
    pub variables: Vec<(String, String)>,
}

/// What a container may do with the environments that are kept for its image.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum EnvironmentAccess {
    #[default]
    None,
    Read,
    /// The container makes environments, and gets these mounts of tools and their settings.
    Write(Vec<Mount>),
}

impl Tool {
    pub fn name(self) -> &'static str {
        match self {
            Self::Uv => "uv",
            Self::Micromamba => "micromamba",
            Self::Pixi => "pixi",
        }
    }
}

impl Recipe {
    /// The tools that making the environment takes. Any one tool of each list will do.
    pub fn tools(&self) -> Vec<&'static [Tool]> {
        const CONDA: &[Tool] = &[Tool::Micromamba, Tool::Pixi];
        match &self.project {
            Some(project) if project.tool == Tool::Pixi => vec![&[Tool::Pixi]],
            _ if self.conda.is_empty() => vec![&[Tool::Uv]],
            _ if self.requirements.is_empty() => vec![CONDA],
            _ => vec![CONDA, &[Tool::Uv]],
        }
    }
}

impl Pin {
    /// The oldest Python as numbers, which compare as versions do.
    pub fn oldest_python(&self) -> Vec<u32> {
        self.python.split('.').map_while(|number| number.parse().ok()).collect()
    }

    /// A package's name in the form in which all its spellings are equal.
    pub fn plain_name(name: &str) -> String {
        name.to_lowercase().replace(['_', '.'], "-")
    }

    /// The versions of each package, of which there are several if they depend on the platform. A
    /// package from a folder or a URL has an empty version, or is left out if it has no name.
    pub fn versions(&self) -> BTreeMap<String, BTreeSet<&str>> {
        let lines =
            self.requirements.lines().filter(|line| line.starts_with(char::is_alphanumeric));
        let of_uv = lines.filter_map(|line| {
            let word = line.split([' ', ';']).next()?;
            let (name, version) = word.split_once("==").unwrap_or((word, ""));
            Some((name.split('[').next().filter(|name| !name.contains('/'))?, version))
        });
        let files = self.conda.values().flat_map(|urls| urls.lines()).filter_map(CondaFile::of);
        let mut versions = BTreeMap::<_, BTreeSet<_>>::new();
        for (name, version) in of_uv.chain(files.map(|file| (file.name, file.version))) {
            versions.entry(Self::plain_name(name)).or_default().insert(version);
        }
        versions
    }

    /// The pin without the packages of these `names`, which a resolver then chooses anew.
    #[must_use]
    pub fn without(&self, names: &[String]) -> Self {
        let plain = Self::plain_name;
        let is_kept = |name: &str| names.iter().all(|other| plain(other) != plain(name));
        let mut pin = Self { python: self.python.clone(), ..Self::default() };
        let mut keeps = true;
        for line in self.requirements.split_inclusive('\n') {
            // An indented line holds a hash of the package above it.
            if !line.starts_with(' ') {
                keeps = is_kept(line.split(['=', ' ', '[']).next().unwrap_or(line));
            }
            pin.requirements.extend(keeps.then_some(line));
        }
        for (platform, urls) in &self.conda {
            let lines = urls.split_inclusive('\n');
            let kept = lines.filter(|url| CondaFile::of(url).is_none_or(|file| is_kept(file.name)));
            pin.conda.insert(platform.clone(), kept.collect());
        }
        pin
    }
}

/// The parts of a conda package's file name.
pub struct CondaFile<'a> {
    pub name: &'a str,
    pub version: &'a str,
    pub build: &'a str,
}

impl<'a> CondaFile<'a> {
    /// Reads a package's URL, or the name of its record in `conda-meta`.
    pub fn of(url: &'a str) -> Option<Self> {
        let file = url.trim_end().split('#').next()?.rsplit('/').next()?;
        let stem = [".conda", ".tar.bz2", ".json"].iter().find_map(|end| file.strip_suffix(end))?;
        let (rest, build) = stem.rsplit_once('-')?;
        let (name, version) = rest.rsplit_once('-')?;
        Some(Self { name, version, build })
    }
}

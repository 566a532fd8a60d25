//! Tells whether a path is among those that a list of globs declares, whether or not it exists.

use std::path::{Component, Path, PathBuf};

use globset::{GlobBuilder, GlobMatcher};
use playbook_format::paths::{between, expand_home, resolve};
use playbook_format::pattern::fixed_part;
use playbook_system::file_tree::is_staging;

use crate::reuse::Patterns;

/// The globs of `sources` or of `generates`. Every path here is absolute, and keeps the links that
/// the globs lead through.
pub struct Scope {
    /// The working directory.
    pub top: PathBuf,
    /// The step's folder.
    pub base: PathBuf,
    pub included: Vec<Rule>,
    excluded: Vec<Rule>,
    own_folders: Vec<PathBuf>,
}

pub struct Rule {
    /// The glob as it is written.
    pub glob: String,
    /// The path before the glob's first wildcard.
    pub fixed: PathBuf,
    /// The glob taken for a plain path, as it is where such a file exists.
    whole: PathBuf,
    /// Matches the rest of a path after `fixed`. `None` for a plain path.
    rest: Option<GlobMatcher>,
}

impl Scope {
    pub fn of(patterns: &Patterns) -> Self {
        let top = resolve(".".as_ref());
        let base = resolve(&patterns.folder);
        let rules = |globs: &[String]| globs.iter().map(|glob| Rule::new(glob, &base)).collect();
        Self {
            included: rules(&patterns.included),
            excluded: rules(&patterns.excluded),
            own_folders: patterns.own_folders.iter().map(|folder| join(&top, folder)).collect(),
            top,
            base,
        }
    }

    /// The absolute form of a path that starts from the working directory.
    pub fn locate(&self, name: &Path) -> PathBuf {
        join(&self.top, name)
    }

    /// The form of `path` that means the same in a copy of the project.
    pub fn portable(&self, path: &Path) -> PathBuf {
        let is_anchored = |rule: &Rule| rule.is_absolute() && !rule.fixed.starts_with(&self.top);
        if self.rule_for(path).is_some_and(is_anchored) {
            return path.into();
        }
        between(&self.top, path)
    }

    pub fn covers(&self, path: &Path) -> bool {
        self.rule_for(path).is_some()
    }

    pub fn excludes(&self, path: &Path) -> bool {
        self.excluded.iter().any(|rule| rule.matches(path))
    }

    /// The first glob that matches `path`, or a folder above it.
    pub fn rule_for(&self, path: &Path) -> Option<&Rule> {
        if self.excludes(path) {
            return None;
        }
        self.included.iter().find(|rule| rule.matches(path) && !self.is_skipped(path, rule))
    }

    /// Whether a search for `rule` passes over `path`.
    fn is_skipped(&self, path: &Path, rule: &Rule) -> bool {
        let mut found = path.strip_prefix(&rule.fixed).into_iter().flatten();
        let is_within = |own: &PathBuf| path.starts_with(own) && !rule.fixed.starts_with(own);
        found.any(|name| name == "__pycache__" || name == ".git" || is_staging(name))
            || self.own_folders.iter().any(is_within)
    }

    pub fn may_overlap(&self, other: &Self) -> bool {
        let meets = |one: &Rule, two: &Rule| {
            one.fixed.starts_with(&two.fixed) || two.fixed.starts_with(&one.fixed)
        };
        self.included.iter().any(|one| other.included.iter().any(|two| meets(one, two)))
    }
}

impl Rule {
    fn new(glob: &str, base: &Path) -> Self {
        let fixed = fixed_part(glob);
        let rest: PathBuf = Path::new(glob).iter().skip(fixed.iter().count()).collect();
        let rest = Some(rest.to_string_lossy()).filter(|rest| !rest.is_empty());
        let rest = rest.and_then(|rest| {
            Some(GlobBuilder::new(&rest).literal_separator(true).build().ok()?.compile_matcher())
        });
        Self {
            glob: glob.into(),
            fixed: join(base, &expand_home(&fixed.to_string_lossy())),
            whole: join(base, &expand_home(glob)),
            rest,
        }
    }

    pub fn is_absolute(&self) -> bool {
        expand_home(&self.glob).is_absolute()
    }

    /// Whether the glob matches `path`, or a folder above it.
    pub fn matches(&self, path: &Path) -> bool {
        let Ok(below) = path.strip_prefix(&self.fixed) else { return false };
        let mut candidates = below.ancestors().filter(|part| !part.as_os_str().is_empty());
        path.starts_with(&self.whole)
            || self.rest.as_ref().is_some_and(|rest| candidates.any(|part| rest.is_match(part)))
    }
}

/// Joins `path` to `folder`, and takes a leading `..` as a step up from there. Any other `..` stays,
/// since the name before it may be a link.
pub fn join(folder: &Path, path: &Path) -> PathBuf {
    let mut parts = path.components().filter(|part| *part != Component::CurDir).peekable();
    let mut joined = folder.to_owned();
    while parts.next_if_eq(&Component::ParentDir).is_some() {
        joined.pop();
    }
    joined.extend(parts);
    joined
}

/// Whether `path` is absolute, and has no `..` that might lead elsewhere.
pub fn is_direct(path: &Path) -> bool {
    path.is_absolute() && path.components().all(|part| part != Component::ParentDir)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scope_covers_what_a_search_could_find_and_nothing_else() {
        let included = ["out", "./logs/*.txt", "../up/**/a"].map(String::from).into();
        let excluded = vec!["out/tmp".into()];
        let scope = Scope::of(&Patterns { included, excluded, ..Patterns::default() });
        let covers = |name: &str| scope.covers(&scope.locate(name.as_ref()));
        for name in ["out", "out/a/b", "logs/a.txt", "logs/a.txt/b", "../up/a", "../up/x/y/a"] {
            assert!(covers(name), "{name}");
        }
        for name in ["outer", "out/tmp/a", "out/.git/config", "logs", "logs/a/b.txt", "/out"] {
            assert!(!covers(name), "{name}");
        }
    }
}

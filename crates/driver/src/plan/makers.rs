//! Whether a step may write a file that a later step's expressions read.

use std::path::{Path, PathBuf};

use playbook_format::expression::{FileQuery, literal_parts};
use playbook_format::paths;
use playbook_format::pattern::{fixed_part, glob_matches};
use playbook_format::yaml::Scalar;

use super::{Plan, Role, Step};

/// A file, or the files of a glob, that a step reads before it starts.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct Wanted {
    /// The resolved path of the file, or of the folder in which the glob's first wildcard stands.
    fixed: PathBuf,
    /// A pattern of `*` and `?` that the names of the files match.
    name: String,
}

/// The numbers of the selected steps that may write some `Wanted` files.
pub(super) struct Makers {
    pub possible: Vec<usize>,
    /// Those of the steps that spell out the name of such a file.
    pub naming: Vec<usize>,
}

impl Wanted {
    pub fn file(written: &str, folder: &Path) -> Self {
        let name = written.rsplit('/').next().unwrap_or(written).into();
        Self { fixed: paths::locate(folder, written), name }
    }

    pub fn of(query: &FileQuery, folder: &Path) -> Self {
        let FileQuery::Glob { pattern } = query else { return Self::file(query.written(), folder) };
        let last = pattern.trim_end_matches('/').rsplit('/').next().unwrap_or(pattern);
        let name = if last.contains(['[', '{', '\\']) { "*" } else { last };
        Self { name: name.into(), ..Self::file(&fixed_part(pattern).to_string_lossy(), folder) }
    }

    /// Whether the text of `step` has the name of a wanted file, outside its expressions and
    /// the files that it declares it reads.
    pub fn is_named_by(&self, step: &Step) -> bool {
        let is_separator = |c: char| c.is_whitespace() || "/'\"<>=;&|".contains(c);
        step.loaded.spec.written.without(&["sources", "env_file"]).any_scalar(&|scalar: &Scalar| {
            let mut words = literal_parts(&scalar.text).flat_map(|text| text.split(is_separator));
            words.any(|word| glob_matches(&self.name, word))
        })
    }

    /// Whether `glob` of `step`, which may have expressions in it, may match a wanted file.
    fn overlaps(&self, step: &Step, glob: &str) -> bool {
        let other = paths::locate(step.folder(), &fixed_part(glob).to_string_lossy());
        other.starts_with(&self.fixed) || self.fixed.starts_with(other)
    }
}

impl Plan {
    pub(super) fn makers(&self, wanted: &Wanted) -> Makers {
        let steps = self.steps.iter().filter(|step| step.role == Role::Runs && !step.is_group());
        let possible: Vec<_> = steps.filter(|step| self.may_write(step, wanted)).collect();
        let naming = possible.iter().filter(|step| wanted.is_named_by(step));
        Makers {
            naming: naming.map(|step| step.number).collect(),
            possible: possible.iter().map(|step| step.number).collect(),
        }
    }

    /// Whether the step with the number `earlier` may have run when the step `later` starts.
    pub(super) fn may_run_before(&self, earlier: usize, later: usize) -> bool {
        earlier < later || self.waits_for(later - 1, earlier - 1)
    }

    /// Whether `step` may write one of the `wanted` files. A step with `generates` is taken at its
    /// word, unless the files are missing.
    fn may_write(&self, step: &Step, wanted: &Wanted) -> bool {
        let options = &step.options().node;
        match options.get("generates") {
            _ if wanted.is_named_by(step) => true,
            Some(globs) if wanted.fixed.exists() && options.get("artifacts").is_none() => {
                globs.texts().any(|glob| wanted.overlaps(step, glob))
            }
            _ => self.may_make_unnamed(step),
        }
    }
}

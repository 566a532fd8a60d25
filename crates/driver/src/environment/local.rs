//! The source files of a local package, whose version does not change when they do.

use std::path::{Path, PathBuf};
use std::{fs, io};

use playbook_format::paths::resolve;
use playbook_protocol::{Digest, LocalPackage};

use crate::store::DigestCache;

const MAX_FILES: usize = 50_000;
const MAX_DEPTH: usize = 40;

/// The folders at a package's top that a build writes.
const BUILD_FOLDERS: [&str; 4] = ["build", "dist", "node_modules", "target"];

/// The endings of what a build or Python leaves among the sources.
const BUILT: [&str; 5] = [".egg-info", ".o", ".pyc", ".so", "__pycache__"];

/// The endings of the files at the top of a package that may also hold a playbook's data and results.
const TOP_FILES: [&str; 6] = [".py", ".toml", ".cfg", ".in", "meson.build", "CMakeLists.txt"];

/// The endings of the files that count anywhere in such a package.
const CODE: [&str; 11] =
    [".py", ".pyi", ".pyx", ".pxd", ".c", ".h", ".cpp", ".hpp", ".cu", ".rs", ".f90"];

/// The digests of a local package's sources.
pub struct SourceDigests {
    pub all: Digest,
    /// Leaves out the modules of an editable package, which Python reads from where they are.
    pub build: Digest,
}

impl SourceDigests {
    /// `files` are those of `package`, whose folder is `root`.
    pub fn of(
        package: &LocalPackage,
        (root, files): (&Path, &[PathBuf]),
        digests: &DigestCache,
        step: usize,
    ) -> io::Result<Self> {
        let mut all = Vec::new();
        let mut build = Vec::new();
        for file in files {
            let name = file.strip_prefix(root).unwrap_or(file);
            // Another step may have removed the file meanwhile.
            let Ok(metadata) = fs::metadata(file) else { continue };
            let digest = digests.of(file, &metadata, step)?;
            let line = format!("{} {digest}\n", name.display());
            // Some editable packages map each top-level module by its name.
            let is_live = package.is_editable
                && name.extension().is_some_and(|ending| ending == "py")
                && name != Path::new("setup.py");
            let is_top = name.iter().count() <= 3;
            match (is_live, is_top) {
                (false, _) => build.extend(line.bytes()),
                (true, true) => build.extend(name.as_os_str().as_encoded_bytes()),
                (true, false) => {}
            }
            all.extend(line.bytes());
        }
        Ok(Self { all: Digest::of(&all), build: Digest::of(&build) })
    }
}

/// The sorted source files of the package at the resolved `root`, which may be an archive. `base`
/// is the step's folder.
pub fn files_of(root: &Path, base: &Path, is_editable: bool) -> io::Result<Vec<PathBuf>> {
    if root.is_file() {
        return Ok(vec![root.into()]);
    }
    let mut files = Vec::new();
    let mut entries = 0;
    // Each folder comes with whether all of its files count, and not only code.
    let mut pending = vec![(root.to_owned(), !is_editable && !resolve(base).starts_with(root), 0)];
    while let Some((folder, takes_all, depth)) = pending.pop() {
        for entry in fs_err::read_dir(&folder)? {
            let path = entry?.path();
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            let ends_in = |endings: &[&str]| endings.iter().any(|ending| name.ends_with(ending));
            if name.starts_with('.') || ends_in(&BUILT) {
                continue;
            }
            let Ok(metadata) = fs::metadata(&path) else { continue };
            if metadata.is_dir() {
                let has = |file| path.join(file).exists();
                let is_package = has("__init__.py");
                let is_built = depth == 0 && BUILD_FOLDERS.contains(&&*name) && !is_package;
                let takes_all = takes_all || is_package || depth == 0 && name == "src";
                // Beside the packages, only a namespace package can hold code, and near its top.
                let may_hold_code = takes_all || depth < 2 && !path.is_symlink();
                if may_hold_code
                    && !is_built
                    && !has("pyvenv.cfg")
                    && !has("conda-meta")
                    && depth < MAX_DEPTH
                {
                    pending.push((path, takes_all, depth + 1));
                }
            } else if metadata.is_file()
                && (takes_all || ends_in(&CODE) || depth == 0 && ends_in(&TOP_FILES))
            {
                files.push(path);
            }
            entries += usize::from(takes_all);
            if entries > MAX_FILES {
                return Err(io::Error::other(format!(
                    "the local package {} is past the limit of {MAX_FILES} files: keep data out of it",
                    root.display()
                )));
            }
        }
    }
    files.sort();
    Ok(files)
}

//! Tells which files may hold secrets, and so stay out of a record.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use playbook_format::paths;

use crate::load::PrivatePath;

/// How much of a file is read to tell whether it holds variables.
const MAX_READ_BYTES: u64 = 64 << 10;

/// Whether `path` is one of the `private` files, or is named like a file of variables.
pub fn is_private(path: &Path, private: &[PathBuf]) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    name.split('.').skip(1).any(|part| part == "env" || part == "envrc")
        || name.starts_with(".env")
        // A record has its paths as text.
        || private.iter().any(|private| Path::new(&*private.to_string_lossy()) == path)
}

/// The files that paths with expressions may stand for.
#[derive(Default)]
pub struct PossiblyPrivate {
    /// The texts that a resolved path has in this order, with any text between them.
    patterns: Vec<Vec<String>>,
    /// The targets of the links whose names fit a pattern.
    targets: Vec<PathBuf>,
    /// Whether an `env_file` may have any name at all.
    has_open_env_file: bool,
}

impl PossiblyPrivate {
    pub fn of<'a>(written: impl IntoIterator<Item = &'a PrivatePath>) -> Self {
        let mut new = Self::default();
        for path in written.into_iter().filter(|path| path.exact().is_none()) {
            if path.is_open() {
                new.has_open_env_file |= path.is_env_file;
            } else {
                new.add(path);
            }
        }
        new
    }

    fn add(&mut self, path: &PrivatePath) {
        let mut parts = path.parts.clone();
        let (written, name) = parts[0].split_at(parts[0].rfind('/').map_or(0, |slash| slash + 1));
        let folder = paths::locate(&path.folder, written);
        // An expression at the start may lead to any folder.
        if !parts[0].is_empty() {
            parts[0] = folder.join(name).to_string_lossy().into();
        }
        // What follows an expression may climb out of it.
        for part in &mut parts[1..] {
            if let Some((_, rest)) = part.rsplit_once("./") {
                *part = format!("/{rest}");
            }
        }
        let entries = fs::read_dir(folder).into_iter().flatten().flatten();
        let links = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_symlink()));
        let fitting = links.map(|link| link.path()).filter(|link| fits(link, &parts));
        self.targets.extend(fitting.map(|link| paths::resolve(&link)));
        self.patterns.push(parts);
    }

    pub fn contains(&self, path: &Path) -> bool {
        self.patterns.iter().any(|parts| fits(path, parts))
            || self.targets.iter().any(|target| target == path)
            || self.has_open_env_file && may_hold_variables(path)
    }
}

fn fits(path: &Path, parts: &[String]) -> bool {
    let [first, middle @ .., last] = parts else { return false };
    let path = path.to_string_lossy();
    let inner = path.strip_prefix(first.as_str()).and_then(|rest| rest.strip_suffix(last.as_str()));
    inner.is_some_and(|inner| {
        let after = |rest, part: &String| Some(str::split_once(rest, part.as_str())?.1);
        middle.iter().try_fold(inner, after).is_some()
    })
}

/// Whether the file's first line, other than comments, assigns to a name. A file that is gone may
/// have done so.
fn may_hold_variables(path: &Path) -> bool {
    let Ok(metadata) = fs::symlink_metadata(path) else { return true };
    let mut start = Vec::new();
    if metadata.is_file() {
        let _ = File::open(path).and_then(|file| file.take(MAX_READ_BYTES).read_to_end(&mut start));
    }
    let text = String::from_utf8_lossy(&start);
    let mut lines = text.trim_start_matches('\u{FEFF}').lines().map(str::trim);
    lines.find(|line| !line.is_empty() && !line.starts_with('#')).is_none_or(|line| {
        let name = line.trim_start_matches("export ").split_once('=').map(|(name, _)| name.trim());
        name.is_some_and(|name| name.chars().all(|c| c.is_alphanumeric() || "_.-".contains(c)))
    })
}

//! Tells the modes that come from a user's umask from those that someone has chosen. Only the chosen
//! ones belong to a task's sources and outputs.

use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use playbook_cache::{Entry, Kind, RawPath};
use playbook_system::machine;

use super::extras::Habits;
use super::scope::Scope;
use super::tree::Tree;

/// The umask that most files were made under, whoever works with them now.
const COMMON_UMASK: u32 = 0o022;

/// The mode that a new file, or a new folder or program, gets under `umask`.
fn usual_mode(is_executable: bool, umask: u32) -> u32 {
    (if is_executable { 0o777 } else { 0o666 }) & !umask
}

/// Whether `umask` alone accounts for the mode of `file`.
pub fn is_usual(file: &Metadata, umask: u32) -> bool {
    file.is_symlink() || file.mode() & 0o777 == usual_mode(file.mode() & 0o100 != 0, umask)
}

/// Whether `umask` keeps others from reading. A file that a program has made private on purpose then
/// looks like any other.
pub fn is_private(umask: u32) -> bool {
    umask & 0o044 != 0
}

/// Gives the outputs of `entry` the modes that they would get here. A step that writes over a file
/// keeps its mode, so nobody gains access to such a file.
pub fn apply_umask(entry: &mut Entry, outputs: &Scope, habits: &Habits) {
    let umask = machine::umask();
    for output in entry.generated.iter_mut().chain(&mut entry.artifacts) {
        if let Kind::File { mode, .. } | Kind::Folder { mode } = &mut output.kind {
            *mode = usual_mode(*mode & 0o100 != 0, umask);
        }
    }
    for output in &mut entry.generated {
        let path = outputs.locate(&output.path.0);
        if let Kind::File { mode, .. } = &mut output.kind
            && let Ok(old) = path.symlink_metadata()
            && old.is_file()
            && !habits.clears(&path, false)
        {
            *mode &= old.mode() | 0o711;
        }
    }
}

/// Describes the links, the empty folders and the chosen modes among `sources`, which a task's own
/// key leaves out.
pub fn layout_of(sources: &Scope, outputs: &Scope) -> io::Result<Vec<RawPath>> {
    let tree = Tree::of(sources, &|_, _| true)?;
    let umask = machine::umask();
    // The folders above the outputs come and go with them.
    let is_input = |path: &Path| {
        !outputs.covers(path)
            && !sources.top.starts_with(path)
            && !outputs.included.iter().any(|rule| rule.fixed.starts_with(path))
    };
    let mut layout = Vec::new();
    let mut add = |path: &Path, what: String| {
        layout.extend([RawPath(sources.portable(path)), RawPath(what.into())]);
    };
    for path in tree.followed.keys().filter(|path| is_input(path)) {
        // Each user may keep the same data in another place.
        let target = Some(fs::read_link(path)?).filter(|target| target.is_relative());
        add(path, format!("link {}", target.unwrap_or_default().display()));
    }
    for (path, file) in tree.items.iter().filter(|(path, _)| is_input(path)) {
        if !is_usual(file, umask) && !is_usual(file, COMMON_UMASK) {
            add(path, format!("mode {:o}", file.mode() & 0o777));
        }
        if file.is_dir() && fs::read_dir(path)?.next().is_none() {
            add(path, "empty".into());
        }
    }
    Ok(layout)
}

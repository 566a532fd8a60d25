//! Tells from the code of a step of `finally` which of the other steps' work it may undo.

use std::fs::File;
use std::io::ErrorKind;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::UNIX_EPOCH;

use playbook_protocol::{Action, Delivery, Job};
use playbook_system::birth_time;
use playbook_system::file_tree::{LocalEntry, Walk};

use super::commands::{Call, SHELL_WORDS, calls_of};
use super::{Code, TaskLocation};
use crate::store::{FileStat, is_trusted};

/// The programs that take away the files in their arguments, and nothing else.
const REMOVERS: [&str; 4] = ["mv", "rm", "rmdir", "unlink"];

/// The programs that report or copy, and take nothing away.
const REPORTERS: &str = "\
    : [ [[ } awk basename cat chmod chown cp curl cut date df diff dirname du echo false grep head \
    hostname jq ln logger ls mail mkdir notify-send printf pwd scp sed sendmail seq sha256sum \
    sleep sort stat sync tail tar tee test touch tr true uniq wc wget whoami zip";

/// Code in another language that has none of these words takes nothing away.
const UNDOING_WORDS: [&str; 15] = [
    "child_process",
    "clean",
    "delete",
    "destroy",
    "drop",
    "move",
    "popen",
    "rename",
    "rm(",
    "rmdir",
    "rmsync",
    "rmtree",
    "subprocess",
    "system(",
    "unlink",
];

/// What a step may undo.
pub enum Undoing {
    /// The step removes at most these files and folders on the host.
    Files(Vec<PathBuf>),
    Anything,
}

impl Undoing {
    pub fn of(job: &Job, code: &Code, location: &TaskLocation) -> Self {
        let has_other_language = matches!(job.action, Action::Python(_) | Action::Runner { .. })
            || code.has_interpreters;
        let has_word = |text: &str| {
            let text = text.to_lowercase();
            UNDOING_WORDS.iter().any(|word| text.contains(word))
        };
        let is_open = match &job.action {
            Action::OfImage { .. } | Action::Shell | Action::Deliver(Delivery::Run(_)) => true,
            Action::Plugin { plugin, .. } => {
                !plugin.grant.write.is_empty() || !plugin.grant.exec.is_empty()
            }
            _ => has_other_language && code.texts().any(has_word),
        };
        let calls = calls_of(job, location);
        let removed: Option<Vec<_>> = calls.iter().map(|call| removed_by(call, location)).collect();
        removed.filter(|_| !is_open).map_or(Self::Anything, |paths| Self::Files(paths.concat()))
    }

    pub fn is_nothing(&self) -> bool {
        matches!(self, Self::Files(paths) if paths.is_empty())
    }

    /// The periods in which the work at risk was done, in nanoseconds since 1970, in order and
    /// apart from each other.
    pub fn periods(&self) -> Vec<RangeInclusive<u64>> {
        let known = match self {
            Self::Files(paths) => times_of_writing(paths),
            Self::Anything => None,
        };
        let mut times = known.unwrap_or_else(|| vec![(0, u64::MAX)]);
        times.sort_unstable();
        times.dedup_by(|next, last| {
            let meets = next.0 <= last.1;
            if meets {
                last.1 = last.1.max(next.1);
            }
            meets
        });
        times.into_iter().map(|(first, last)| first..=last).collect()
    }
}

/// The paths that `call` takes away, or `None` if it may take away anything.
fn removed_by(call: &Call, location: &TaskLocation) -> Option<Vec<PathBuf>> {
    let name = call.name.as_str();
    if !REMOVERS.contains(&name) {
        let reports = SHELL_WORDS.contains(&name) || REPORTERS.split(' ').any(|it| it == name);
        // The arguments that `xargs` adds are not in the script.
        return (reports || call.is_followed && name != "xargs").then(Vec::new);
    }
    let operands = || call.arguments.iter().filter(|argument| !argument.text.starts_with('-'));
    let is_known = location.is_on_host() && operands().all(|argument| argument.is_known);
    is_known.then(|| operands().flat_map(|argument| argument.paths.clone()).collect())
}

/// When each file under `paths` was created and last changed. A folder changes with its files, so
/// only its creation counts. `None` if the file system cannot tell.
fn times_of_writing(paths: &[PathBuf]) -> Option<Vec<(u64, u64)>> {
    let mut times = Vec::new();
    for path in paths {
        if path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            continue;
        }
        if !is_trusted(&File::open(path.parent()?).ok()?) {
            return None;
        }
        for found in Walk::new(path.clone(), PathBuf::new()) {
            let LocalEntry { path, metadata: file, .. } = found.ok()?;
            let created = birth_time::of_path(&path)?.duration_since(UNIX_EPOCH).ok()?;
            let created = u64::try_from(created.as_nanos()).ok()?;
            let changed = if file.is_dir() { created } else { FileStat::of(&file).changed_at() };
            times.push((created, changed.max(created)));
        }
    }
    Some(times)
}

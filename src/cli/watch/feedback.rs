//! Ends the loop in which a step writes one of the watched files without declaring it.
//!
//! The kernel does not say who has written a file. A step gives itself away by changing the same
//! file in every run.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use playbook_driver::watch::Change;

use super::describe;

/// After changing in this many runs in a row, a file counts as written by a step.
const MAX_RUNS: usize = 4;
/// The same for a file that has changed between runs too, and so is one that someone edits.
const MAX_RUNS_IF_EDITED: usize = 25;

#[derive(Default)]
pub struct Feedback {
    /// In how many runs in a row each file has changed, or each folder has got a new file.
    streaks: HashMap<PathBuf, usize>,
    edited: HashSet<PathBuf>,
}

impl Feedback {
    /// Takes the changes that were made while no step ran.
    pub fn note_edits(&mut self, changes: &[Change]) {
        self.edited.extend(changes.iter().map(|change| change.path.clone()));
    }

    /// Takes the changes of one run, and returns those that call for another run.
    pub fn without_own_writes(&mut self, changes: Vec<Change>) -> Vec<Change> {
        let streak = |change: &Change| {
            let subject = subject(change);
            (subject.into(), self.streaks.get(subject).unwrap_or(&0) + 1)
        };
        self.streaks = changes.iter().map(streak).collect();
        let (own, others): (Vec<_>, Vec<_>) = changes.into_iter().partition(|change| {
            let is_edited = self.edited.contains(&change.path);
            self.streaks[subject(change)] >= if is_edited { MAX_RUNS_IF_EDITED } else { MAX_RUNS }
        });
        if !own.is_empty() {
            tracing::warn!(
                "Not running again for {}, which every run changes: list what a step writes \
                under its `generates`, or leave it out of `sources` with `!`",
                describe(&own)
            );
        }
        others
    }
}

/// A step may give its file a new name in each run, so new files count by their folder.
fn subject(change: &Change) -> &Path {
    change.path.parent().filter(|_| change.is_new).unwrap_or(&change.path)
}

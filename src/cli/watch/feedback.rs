//! Slows down the loop in which a step writes one of the watched files without declaring it.
//!
//! The kernel does not say who has written a file. A step gives itself away by changing the same
//! file in every run, but so may someone who saves often. A run is therefore put off, and never
//! dropped.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

use playbook_driver::watch::Change;

use super::describe;

/// After changing in this many runs in a row, a file counts as written by a step.
const MAX_RUNS: usize = 4;
/// The same for a file that has changed between runs too, and so is one that someone edits.
const MAX_RUNS_IF_EDITED: usize = 25;
/// How long a run is put off at first, and by what factor each further pause is longer.
const FIRST_PAUSE: Duration = Duration::from_secs(3);
const PAUSE_GROWTH: u32 = 4;

#[derive(Default)]
pub struct Feedback {
    /// In how many runs in a row each file has changed, or each folder has got a new file.
    streaks: HashMap<PathBuf, usize>,
    edited: HashSet<PathBuf>,
    /// How many runs in a row have been put off, with no other change in between.
    pauses: u32,
}

impl Feedback {
    /// Takes the changes that were made while no step ran.
    pub fn note_edits(&mut self, changes: &[Change]) {
        self.pauses = 0;
        self.edited.extend(changes.iter().map(|change| change.path.clone()));
    }

    /// Takes the changes of one run, and returns how long to put off the next run if they all look
    /// like a step's own writes.
    pub fn pause_for(&mut self, changes: &[Change]) -> Option<Duration> {
        let streak = |change: &Change| {
            let subject = subject(change);
            (subject.into(), self.streaks.get(subject).unwrap_or(&0) + 1)
        };
        self.streaks = changes.iter().map(streak).collect();
        let are_own = changes.iter().all(|change| {
            let is_edited = self.edited.contains(&change.path);
            self.streaks[subject(change)] >= if is_edited { MAX_RUNS_IF_EDITED } else { MAX_RUNS }
        });
        if changes.is_empty() || !are_own {
            self.pauses = 0;
            return None;
        }
        let pause = FIRST_PAUSE * PAUSE_GROWTH.saturating_pow(self.pauses);
        self.pauses += 1;
        tracing::warn!(
            "Waiting {} to run again for {}, which every run changes: list what a step writes \
            under its `generates`, or leave it out of `sources` with `!`",
            humantime::format_duration(pause),
            describe(changes)
        );
        Some(pause)
    }
}

/// A step may give its file a new name in each run, so new files count by their folder.
fn subject(change: &Change) -> &Path {
    change.path.parent().filter(|_| change.is_new).unwrap_or(&change.path)
}

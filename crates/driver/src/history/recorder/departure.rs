//! What the record of a moved run takes from the machine where the user has started the run.

use playbook_format::paths;
use serde::{Deserialize, Serialize};

use super::private_files::{PossiblyPrivate, is_private};
use super::repository::{self, Head};
use super::{Invocation, diff, start};
use crate::history::{GitDiff, Start};
use crate::plan::Plan;

#[derive(Serialize, Deserialize)]
pub struct Departure {
    pub start: Start,
    /// The other machine gets no repository to ask.
    pub(super) diff: Option<GitDiff>,
}

impl Departure {
    /// Call this once the run knows its private files.
    pub async fn describe(plan: &Plan, invocation: Invocation) -> Self {
        let run = plan.run();
        let folder = paths::resolve(".".as_ref());
        let mut head = repository::head(run, &folder);
        if let Some(head) = head.as_mut().filter(|head| head.commit.is_none()) {
            head.commit = diff::commit(run).await;
        }
        let start = start::describe(plan, invocation, &folder, head.unwrap_or_default());
        let mut diff = match &start.commit {
            Some(commit) => Box::pin(diff::changes(run, commit)).await,
            None => None,
        };
        if let Some(diff) = &mut diff {
            let possibly_private = PossiblyPrivate::of(plan.private_paths());
            let private = run.private_files();
            diff.leave_out_private_files(|path| {
                possibly_private.contains(path) || is_private(path, &private)
            });
        }
        Self { start, diff }
    }

    pub(super) fn head(&self) -> Option<Head> {
        let Start { commit, branch, .. } = &self.start;
        commit.is_some().then(|| Head { commit: commit.clone(), branch: branch.clone() })
    }
}

//! Lists the commands of a job with the files that their arguments name. That takes longer than the
//! scan for a key, so it is done only for a task that is about to run.

use std::path::PathBuf;

use playbook_format::paths::resolve;
use playbook_protocol::{Action, Job};

use super::Scan;
use super::expansions::{MAX_EXPANSIONS, UNKNOWN};
use crate::reuse::TaskLocation;
use crate::reuse::imports::{Language, text_of};

/// A command that a job may start.
pub struct Call {
    /// The program's name, without its folder.
    pub name: String,
    /// Whether the scan has gone on to the command or the code that the program runs.
    pub is_followed: bool,
    pub arguments: Vec<Argument>,
}

pub struct Argument {
    /// The first text that the argument may have.
    pub text: String,
    /// The paths on the host that the argument may stand for.
    pub paths: Vec<PathBuf>,
    /// Whether `paths` is complete.
    pub is_known: bool,
    /// Whether no earlier command names the argument, or redirects to it.
    pub is_new: bool,
}

/// The commands of a script, and of the scripts that it executes. Any other job has none.
pub fn calls_of(job: &Job, location: &TaskLocation) -> Vec<Call> {
    let mut scan = Scan::new(location, &job.process.variables);
    scan.calls = Some(Vec::new());
    match &job.action {
        Action::Script { text, shell } => scan.script(text, shell.as_deref().unwrap_or_default()),
        Action::Command(words) => scan.words(words),
        _ => {}
    }
    scan.calls.unwrap_or_default()
}

impl Scan<'_> {
    pub(super) fn note_call(&mut self, program: &str, arguments: &[Vec<String>], runs_code: bool) {
        let Some(mut calls) = self.calls.take() else { return };
        let is_script = |path: &PathBuf| Language::of_file(path, &text_of(path)).is_some();
        let is_own_script = program.contains('/')
            && self.paths(program).iter().filter(|path| path.is_file()).any(is_script);
        calls.push(Call {
            name: program.rsplit('/').next().unwrap_or(program).into(),
            is_followed: runs_code || is_own_script,
            arguments: arguments.iter().map(|expansions| self.argument(expansions)).collect(),
        });
        self.calls = Some(calls);
    }

    fn argument(&self, expansions: &[String]) -> Argument {
        let paths: Vec<_> = expansions.iter().flat_map(|text| self.paths(text)).collect();
        let is_plain = |text: &String| !text.contains([UNKNOWN, '{', ' ']) && !text.contains("**");
        Argument {
            text: expansions.first().cloned().unwrap_or_default(),
            is_known: expansions.iter().all(is_plain) && paths.len() < MAX_EXPANSIONS,
            is_new: !expansions.iter().all(|text| self.named.contains(text))
                && !paths.iter().any(|path| self.found.written.contains(&resolve(path))),
            paths,
        }
    }
}

//! Finds what a task takes from its surroundings without naming it in its key. Those things seldom
//! change in one place, but they differ between the users of a shared cache.

use std::collections::BTreeSet;
use std::path::PathBuf;

use playbook_format::paths::resolve;
use playbook_protocol::{Action, Job, ProbeSubject, Usage};

use super::commands::{Scan, calls_of};
use super::{Code, TaskLocation, signs};

/// The programs that print who or where the user is.
const ACCOUNT_PROGRAMS: [&str; 4] = ["hostname", "id", "logname", "whoami"];

/// The operators of `test` that look at the file after them.
const FILE_TESTS: [&str; 11] = ["-L", "-d", "-e", "-f", "-h", "-nt", "-ot", "-r", "-s", "-w", "-x"];

/// The options with which `cp` and `mv` leave a file in their way alone.
const SPARING_OPTIONS: [&str; 4] = ["--no-clobber", "--update", "-n", "-u"];

impl Code {
    /// The programs and settings that a task with this code and this `usage` has relied on, apart
    /// from its interpreters. In a container they are its image's.
    pub fn ambient(
        &self,
        job: &Job,
        usage: Option<&Usage>,
        location: &TaskLocation,
    ) -> Vec<ProbeSubject> {
        if location.is_in_container() || matches!(job.action, Action::Plugin { .. }) {
            return Vec::new();
        }
        let mut scan = Scan::new(location, &job.process.variables);
        for command in usage.iter().flat_map(|usage| &usage.commands) {
            scan.script(command, &[]);
        }
        let texts = || self.texts().chain(scan.found.texts.iter().map(String::as_str));
        let mut programs: BTreeSet<_> =
            self.commands.union(&scan.found.commands).cloned().collect();
        if matches!(&job.action, Action::Script { text, shell: None } if signs::needs_shell(text)) {
            programs.extend(["bash", "sh"].map(String::from));
        }
        let mut subjects = vec![ProbeSubject::Locale, ProbeSubject::TimeZone];
        if texts().any(signs::uses_home) {
            subjects.push(ProbeSubject::Variable("HOME".into()));
        }
        if ACCOUNT_PROGRAMS.iter().any(|name| programs.contains(*name))
            || texts().any(signs::asks_for_account)
        {
            subjects.push(ProbeSubject::Account);
        }
        subjects.extend(programs.into_iter().map(ProbeSubject::Command));
        subjects
    }

    /// Whether the code sets the modes of files, or writes modes into its outputs.
    pub fn handles_modes(&self) -> bool {
        self.texts().any(signs::handles_modes)
    }

    /// The resolved paths of the files and folders whose presence the code asks about, before it
    /// may have made them.
    pub fn tested_paths(&self, job: &Job, location: &TaskLocation) -> Vec<PathBuf> {
        let mut paths = Vec::new();
        for call in calls_of(job, location) {
            let has = |options: &[&str]| {
                call.arguments.iter().any(|argument| options.contains(&argument.text.as_str()))
            };
            let is_test = match call.name.as_str() {
                "test" | "[" | "[[" => has(&FILE_TESTS),
                "cp" | "mv" => has(&SPARING_OPTIONS),
                // The scan takes what follows `&&` inside `[[ ]]` for a command.
                name => ["ls", "stat"].contains(&name) || FILE_TESTS.contains(&name),
            };
            let tested = call.arguments.into_iter().filter(|it| is_test && it.is_new);
            paths.extend(tested.filter(|it| !it.text.is_empty()).flat_map(|it| it.paths));
        }
        let names = self.texts().flat_map(signs::tested_names);
        paths.extend(names.filter_map(|name| location.file(location.cwd.as_deref(), name)));
        paths.iter().map(|path| resolve(path)).collect()
    }
}

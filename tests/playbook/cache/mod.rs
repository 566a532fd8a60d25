//! The shared cache: `--cache`, and `playbook cache`.

mod buckets;
mod commands;
mod credentials;
mod earlier_outputs;
mod faults;
mod files;
mod keys;
pub mod minio;
mod places;
mod secrets;
mod surroundings;

use std::process::Command;

use crate::support::{Finished, Project, Running};

/// A step that copies `data` to `model`, and notes that it has run.
const COPY: &str =
    "steps: [{id: fit, run: 'echo >>$RAN; cp data model', sources: data, generates: model}]";

/// People who each have a copy of one project and a state folder of their own, and share a cache.
/// The project's own folder is the template for the copies.
struct Team(Project);

impl Team {
    /// The project has a file `data`. A step notes that it has run by adding a line to `$RAN`.
    fn new(playbook: &str) -> Self {
        Self::of(Project::new(playbook))
    }

    fn of(project: Project) -> Self {
        let (ran, cache) = (project.path("../ran"), project.path("../shared"));
        Self(project.file("data", "rows\n").env("RAN", ran).env("PLAYBOOK_CACHE", cache))
    }

    fn with(self, change: impl FnOnce(Project) -> Project) -> Self {
        Self(change(self.0))
    }

    /// Moves `command` to the copy of `who`, which is made on first use.
    fn enter(&self, who: &str, mut command: Command) -> Command {
        if !self.0.has(&format!("../{who}")) {
            self.0.shell(&format!("cp -a . ../{who}"));
        }
        command.current_dir(self.0.path(&format!("../{who}")));
        command.env("XDG_STATE_HOME", self.0.path(&format!("../state-of-{who}")));
        command
    }

    fn start(&self, who: &str, arguments: &str) -> Running {
        Running::start(self.enter(who, self.0.playbook(arguments)))
    }

    /// Calls playbook, which must succeed.
    #[track_caller]
    fn run(&self, who: &str, arguments: &str) -> Finished {
        self.start(who, arguments).wait().code(0)
    }

    /// Runs `p.yml` with `flags`, and asserts that `count` tasks have had to run.
    #[track_caller]
    fn runs(&self, count: usize, who: &str, flags: &str) -> Finished {
        self.0.write("../ran", "");
        let finished = self.run(who, &format!("p.yml {flags}"));
        assert_eq!(self.0.read("../ran").lines().count(), count, "{who}:\n{}", finished.err);
        finished
    }

    #[track_caller]
    fn shell(&self, who: &str, script: &str) -> String {
        let mut command = self.enter(who, self.0.command("bash"));
        crate::support::output(command.args(["-ec", script]))
    }

    /// The number of entries that `playbook cache` reports.
    fn entries(&self) -> usize {
        let line = self.0.run("cache").code(0).out;
        line.rsplit(": ").next().unwrap().split(' ').next().unwrap().parse().unwrap()
    }
}

fn warnings(finished: &Finished) -> usize {
    finished.err.matches("WARN").count()
}

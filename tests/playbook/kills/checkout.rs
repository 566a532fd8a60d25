//! One of the copies of the pipeline, and the checks of its files and its history.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::oracle::{Oracle, SAMPLES, TaskEnd};
use crate::support::{Finished, Project, Running, eventually};

/// A working directory with a state folder and a temporary folder of its own. The checkouts of a
/// project share the cache `../shared`.
pub struct Checkout<'a> {
    project: &'a Project,
    name: &'static str,
    pub oracle: Oracle,
}

impl<'a> Checkout<'a> {
    pub fn new(project: &'a Project, name: &'static str) -> Self {
        let mut checkout = Self { project, name, oracle: Oracle::default() };
        project.write(&format!("{name}/p.yml"), include_str!("p.yml"));
        project.write(&format!("{name}/task.sh"), include_str!("task.sh"));
        fs::create_dir_all(checkout.private("tmp")).unwrap();
        for sample in SAMPLES {
            checkout.edit(sample, "v0");
        }
        checkout
    }

    /// The folders that get a file while the cache stores, and while it restores.
    pub fn transfer_folders(&self) -> [PathBuf; 2] {
        [self.project.path("shared/v1/drafts"), self.private("state/playbook/staging")]
    }

    pub fn edit(&mut self, sample: &'static str, version: &str) {
        self.project.write(&format!("{}/in/{sample}", self.name), format!("{version}\n"));
        self.oracle.edit(sample, version);
    }

    pub fn remove_output(&mut self, sample: &str) {
        self.project.shell(&format!("rm -rf {}/out/{sample}", self.name));
        self.oracle.lose_output(sample);
    }

    pub fn start(&self, arguments: &str) -> Running {
        let mut command = self.project.playbook(arguments);
        command
            .current_dir(self.project.path(self.name))
            .env("PLAYBOOK_CACHE", self.project.path("shared"))
            .env("XDG_STATE_HOME", self.private("state"))
            .env("TMPDIR", self.private("tmp"));
        Running::start(command)
    }

    pub fn start_pipeline(&self) -> Running {
        self.project.write("started", "");
        self.project.write("events", "");
        self.start("p.yml --resume -j2 --json ../events")
    }

    /// Checks all that must hold after a run of the pipeline, whether it was killed or not. Returns
    /// the tasks that the run has reported.
    pub fn judge(&mut self, run: Finished) -> Vec<TaskEnd> {
        eventually("the end of every process of the run", || !self.has_processes());
        let run = run.err_lacks("WARN");
        let events = json_lines(&self.project.read("events"));
        let ends: Vec<_> = events.iter().filter_map(TaskEnd::of).collect();
        let [started, ended] = ["started", "ended"].map(|name| self.project.read(name));
        self.oracle.judge(&ends, &started, &ended, &run.err);
        let workspace = self.workspace();
        for (path, contents) in self.oracle.outputs() {
            assert!(workspace.get(&path) == Some(&contents), "{path} is wrong:\n{}", run.err);
        }
        self.check_history(&events, &ends);
        if run.status.is_some() {
            run.code(0);
            assert!(self.oracle.has_all_finished());
            self.check_leftovers(&workspace);
        }
        ends
    }

    /// Returns the stdout of a command, which must succeed and find nothing damaged.
    #[track_caller]
    pub fn ask(&self, arguments: &str) -> String {
        self.start(arguments).wait().code(0).err_lacks("damaged").out
    }

    fn check_history(&self, events: &[Value], ends: &[TaskEnd]) {
        let runs = json_lines(&self.ask("runs --format json"));
        assert!(runs.iter().all(|run| run["status"] == "ok" || run["status"] == "killed"));
        let Some(id) = events.first().map(|start| start["run_id"].as_str().unwrap()) else {
            return;
        };
        assert!(runs.iter().any(|run| run["id"] == id), "the run {id} is not listed");
        assert!(self.ask(&format!("show {id}")).contains(id));
        let logs = self.ask(&format!("logs {id}"));
        for end in ends.iter().filter(|end| end.has_run) {
            assert!(logs.contains(&format!("made {}\n", end.token)), "{}:\n{logs}", end.token);
        }
        let fits: Vec<_> = ends.iter().filter(|end| end.task.starts_with("fit.")).collect();
        if !fits.is_empty() {
            let rows = json_lines(&self.ask(&format!("results each.fit --run {id} --format json")));
            for end in fits {
                assert!(
                    rows.iter().any(|row| row["token"] == end.token),
                    "{}: {rows:?}",
                    end.token
                );
            }
        }
    }

    /// After a whole run, nothing of the killed ones may be left.
    fn check_leftovers(&self, workspace: &BTreeMap<String, String>) {
        let own = ["p.yml", "task.sh", "in/a", "in/b", "in/c"].map(String::from);
        let expected: BTreeSet<_> = self.oracle.outputs().into_keys().chain(own).collect();
        assert_eq!(workspace.keys().cloned().collect::<BTreeSet<_>>(), expected);
        let name = self.name;
        let left = self.project.shell(&format!(
            "find {name} private/{name} shared ../cache -name '.*' ! -name .git -o -path '*/.git/*.lock' \
            -o -path 'private/*/tmp/*' -o -path '*/playbook/staging/*' -o -path 'shared/v1/drafts/*'"
        ));
        assert_eq!(left, "");
    }

    /// Every process of a run starts in the checkout. A lock cannot outlast its process.
    fn has_processes(&self) -> bool {
        let own = self.project.path(self.name);
        let processes = fs::read_dir("/proc").unwrap().flatten();
        let mut folders = processes.filter_map(|it| fs::read_link(it.path().join("cwd")).ok());
        folders.any(|folder| folder.starts_with(&own))
    }

    /// The contents of the checkout's files, by their paths.
    fn workspace(&self) -> BTreeMap<String, String> {
        let root = self.project.path(self.name);
        let mut files = BTreeMap::new();
        let mut pending = vec![root.clone()];
        while let Some(path) = pending.pop() {
            if path.is_file() {
                let name = path.strip_prefix(&root).unwrap().display().to_string();
                files.insert(name, fs::read_to_string(path).unwrap());
            } else if !path.ends_with(".git") {
                pending.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
            }
        }
        files
    }

    fn private(&self, folder: &str) -> PathBuf {
        self.project.path(&format!("private/{}/{folder}", self.name))
    }
}

pub fn count_files(folder: &Path) -> usize {
    fs::read_dir(folder).map_or(0, Iterator::count)
}

/// A kill may have cut the last line short.
fn json_lines(text: &str) -> Vec<Value> {
    let whole = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    whole.map(|line| serde_json::from_str(line).unwrap()).collect()
}

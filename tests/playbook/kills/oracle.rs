//! What a checkout of `p.yml` must hold. The oracle knows only the test's own edits, the events
//! that playbook has reported, and the notes of the tasks' scripts.

use std::collections::BTreeMap;

use serde_json::Value;

pub const SAMPLES: [&str; 3] = ["a", "b", "c"];

/// A task that a run has reported as finished.
pub struct TaskEnd {
    pub task: String,
    /// The task's result, which names the task, its input and one execution.
    pub token: String,
    pub has_run: bool,
    pub is_restored: bool,
}

#[derive(Default)]
pub struct Oracle {
    /// The contents of each sample's input file.
    pub versions: BTreeMap<&'static str, String>,
    /// The token of each task that was reported as finished, and that no edit has touched since.
    finished: BTreeMap<String, String>,
}

impl TaskEnd {
    /// Returns `None` for other events, and for the step that has no script.
    pub fn of(event: &Value) -> Option<Self> {
        let sample = event["parameters"]["s"].as_str().unwrap_or_default();
        let task = match (event["type"].as_str()?, event["step"].as_u64()?) {
            ("step_end", 2) => format!("prepare.{sample}"),
            ("step_end", 3) => format!("fit.{sample}"),
            ("step_end", 4) => "merge".into(),
            ("step_end", 6) => "report".into(),
            _ => return None,
        };
        let token = event["result"]["token"].as_str();
        Some(Self {
            task,
            token: token.unwrap_or_else(|| panic!("a task has no result: {event}")).into(),
            has_run: event["status"] == "ok",
            is_restored: event["restored"].is_object(),
        })
    }
}

impl Oracle {
    pub fn edit(&mut self, sample: &'static str, version: &str) {
        if self.versions.insert(sample, version.into()).as_deref() != Some(version) {
            self.finished.remove(&format!("prepare.{sample}"));
            self.finished.remove("merge");
            self.lose_output(sample);
        }
    }

    /// `merge` stays finished, since the sample's files will come back as they were.
    pub fn lose_output(&mut self, sample: &str) {
        self.finished.remove(&format!("fit.{sample}"));
        self.finished.remove("report");
    }

    /// Judges one run. `started` has the tasks whose scripts began in that run, and `ended` the
    /// tokens of all executions that have ever reached their end, in any checkout. The run's `log`
    /// says why a task ran.
    pub fn judge(&mut self, ends: &[TaskEnd], started: &str, ended: &str, log: &str) {
        for task in started.lines() {
            assert!(
                !self.finished.contains_key(task),
                "{task} had finished, and ran again:\n{log}"
            );
        }
        for TaskEnd { task, token, is_restored, .. } in ends {
            let current = format!("{task}/{}/", self.input_of(task));
            assert!(token.starts_with(&current), "{token} is stale: it must start with {current}");
            assert!(ended.lines().any(|line| line == token), "{token} never reached its end");
            if let Some(earlier) = self.finished.insert(task.clone(), token.clone()) {
                assert_eq!(&earlier, token, "{task} has lost its result");
                assert!(!is_restored, "{task} had finished, and was restored");
            }
        }
    }

    pub fn has_all_finished(&self) -> bool {
        self.finished.len() == 2 * SAMPLES.len() + 2
    }

    /// The contents of the files that the finished tasks have made, by their paths.
    pub fn outputs(&self) -> BTreeMap<String, String> {
        let mut files = BTreeMap::new();
        for (sample, version) in &self.versions {
            if self.finished.contains_key(&format!("prepare.{sample}")) {
                files.insert(format!("mid-{sample}"), format!("{version}\n"));
            }
            if self.finished.contains_key(&format!("fit.{sample}")) {
                files.insert(format!("out/{sample}/model"), format!("{version}\n"));
                for name in [1, 2].map(|part| format!("{version}.{part}")) {
                    let contents = " ".repeat(70_000 - name.len()) + &name;
                    files.insert(format!("out/{sample}/{name}"), contents);
                }
            }
        }
        if let Some(token) = self.finished.get("merge") {
            let merged = self.input_of("merge").replace('+', "\n");
            files.insert("artifacts/merge/merged".into(), merged.clone());
            files.insert("merged".into(), merged);
            if self.finished.contains_key("report") {
                files.insert("note".into(), token.clone());
            }
        }
        files
    }

    fn input_of(&self, task: &str) -> String {
        match task.split_once('.') {
            Some((_, sample)) => self.versions[sample].clone(),
            None if task == "merge" => SAMPLES.map(|it| &*self.versions[it]).join("+") + "+",
            None => SAMPLES.map(|it| &*self.finished[&format!("fit.{it}")]).join("+"),
        }
    }
}

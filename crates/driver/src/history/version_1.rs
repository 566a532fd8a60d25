//! Makes records of the journals of version 1, which have the results of runs from before there was
//! a history. A journal knows a task only by a digest, which is matched against today's playbook.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use chrono::{DateTime, Utc};
use playbook_format::paths;
use playbook_format::yaml::Node;
use playbook_protocol::Value;
use playbook_system::run_context::RunContext;

use super::line::{HEADER, Line, VERSION};
use super::{End, History, Json, RunStatus, Start, TaskEnd, TaskHead, folder};
use crate::plan::Plan;
use crate::schedule::{Status, StepInfo};
use crate::store::{format, short_name, version_1};

/// The journals of one playbook that have no record yet.
pub struct OldJournals {
    history: History,
    playbook: String,
    file: PathBuf,
    folder: PathBuf,
    /// Each journal, with the start of its run in nanoseconds since 1970.
    journals: Vec<(u64, PathBuf)>,
}

/// The step's number and the parameters of each task, by the task's id in a journal.
type KnownTasks = HashMap<String, (usize, Json)>;

impl History {
    /// Returns `None` if there is nothing to import.
    pub fn old_journals(&self, run: &RunContext, playbook: &str) -> Option<OldJournals> {
        let file = paths::resolve(playbook.as_ref());
        let mut journals = version_1::journals(run, playbook);
        journals.retain(|(started, _)| !self.imported().join(id_of(*started, &file)).exists());
        (!journals.is_empty()).then(|| OldJournals {
            history: self.clone(),
            playbook: playbook.into(),
            file,
            folder: paths::resolve(".".as_ref()),
            journals,
        })
    }
}

impl OldJournals {
    /// Without a `plan`, the results have no step's name.
    pub fn import(&self, plan: Option<&Plan>) -> io::Result<()> {
        let known = plan.map(known_tasks).unwrap_or_default();
        for (started, path) in &self.journals {
            let id = id_of(*started, &self.file);
            let start = Start {
                id: id.clone(),
                started: *started,
                command: vec!["playbook".into(), self.playbook.clone()],
                playbook: self.playbook.clone(),
                file: self.file.to_string_lossy().into(),
                folder: self.folder.to_string_lossy().into(),
                journal_version: Some(1),
                ..Start::default()
            };
            let steps = plan.map(StepInfo::of_plan).unwrap_or_default();
            let lines = [Line::Start(start)].into_iter().chain(lines_of(path, steps, &known));
            let text: String = lines.map(|line| format::line(&line)).collect();
            let text = format!("{HEADER}{VERSION}\n{text}");
            folder::replace(&self.history.records().join(&id), text.as_bytes())?;
            // The mark keeps a run that the user has removed from coming back.
            folder::replace(&self.history.imported().join(&id), b"")?;
        }
        Ok(())
    }
}

fn id_of(started: u64, file: &Path) -> String {
    let time = DateTime::<Utc>::from(UNIX_EPOCH + Duration::from_nanos(started));
    let name = short_name(&(started, file.as_os_str().as_encoded_bytes()));
    format!("{}-{name:.8}", time.format("%Y%m%d-%H%M%S"))
}

/// The tasks of all steps whose matrix, if any, is written out in the playbook.
fn known_tasks(plan: &Plan) -> KnownTasks {
    let mut known = HashMap::new();
    for step in &plan.steps {
        let grid = step.written_grid().unwrap_or_default();
        for values in (0..grid.len()).map(|index| grid.combination(index)) {
            let spelled: Vec<_> =
                values.iter().map(|entry| (entry.name(), entry.value.spelled())).collect();
            let parameters = Node::new_map(step.span(), values.iter().cloned()).to_value();
            known.insert(short_name(&(&step.key, spelled)), (step.number, Json::of(&parameters)));
        }
    }
    known
}

fn lines_of(journal: &Path, mut steps: Vec<StepInfo>, known: &KnownTasks) -> Vec<Line> {
    let mut tasks = Vec::new();
    for (key, result) in version_1::read(journal).unwrap_or_default() {
        let (step, parameters) = known.get(&key).cloned().unwrap_or_else(|| {
            let label = format!("unknown task {key:.8}");
            steps.push(StepInfo { number: steps.len() + 1, label, ..StepInfo::default() });
            (steps.len(), Json::of(&Value::Map(Vec::new())))
        });
        tasks.push((step, parameters, result.value().filter(|value| *value != Value::Null)));
    }
    let counts = [(Status::Ok.word().into(), tasks.len())].into();
    let mut lines = vec![Line::Plan { steps: steps.clone(), sources: Vec::new() }];
    for ((step, parameters, result), id) in tasks.into_iter().zip(1..) {
        let label = steps[step - 1].label.clone();
        let head =
            TaskHead { id, step, tag: label.clone(), label, parameters, ..TaskHead::default() };
        let end = TaskEnd::new(0, id, Status::Ok, Duration::ZERO);
        lines.push(Line::Task(head));
        lines.push(Line::TaskEnd(TaskEnd { result: result.as_ref().map(Json::of), ..end }));
    }
    lines.push(Line::End(End { counts, ..End::new(RunStatus::Ok, 0, Duration::ZERO) }));
    lines
}

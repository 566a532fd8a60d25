//! Describes the tasks that led to a file, each once, from the nearest to the furthest.

use std::collections::HashMap;
use std::fmt::Write as _;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use indexmap::{IndexMap, IndexSet};
use playbook_driver::history::{
    History, Json, Overview, Provenance, StoredRun, StoredTask, TaskEnd,
};
use playbook_driver::schedule::{Restored, Status};
use playbook_format::diagnostic::{escape_controls, shorten};
use playbook_protocol::{Failure, ProbeSubject};

use super::Contents;
use super::makers::{Maker, Makers, joined};
use super::upstream::Workers;
use crate::cli::history::values::{Flattener, Values, task_name};

/// Without `--all`, no more tasks than this are described, and no more lines of one kind.
const MAX_TASKS: usize = 30;
const MAX_LINES: usize = 12;

pub struct Explanation<'a> {
    history: History,
    makers: &'a Makers,
    here: &'a Path,
    shows_all: bool,
    runs: HashMap<String, Rc<ReadRun>>,
    /// The run and the id of each task that has been named. A task's number is its place here.
    tasks: IndexSet<(String, usize)>,
    flattener: Flattener,
}

struct ReadRun {
    overview: Overview,
    run: StoredRun,
    workers: Workers,
}

/// A file that a task has read, with its recorded digest.
type Input = (PathBuf, String);

impl<'a> Explanation<'a> {
    pub fn new(history: History, makers: &'a Makers, here: &'a Path, shows_all: bool) -> Self {
        let flattener = Flattener::default();
        Self {
            history,
            makers,
            here,
            shows_all,
            runs: HashMap::new(),
            tasks: IndexSet::new(),
            flattener,
        }
    }

    pub fn of(mut self, files: &[PathBuf]) -> Result<String, Failure> {
        let makers = self.makers;
        let (made, others): (Vec<_>, Vec<_>) = files.iter().partition(|file| makers.knows(file));
        let mut states = Vec::new();
        for file in made {
            let now = Contents::of(file);
            let maker = makers.find(file, now.digest(), u64::MAX);
            states.extend(maker.map(|maker| (maker.has_made(now.digest()), file, maker, now)));
        }
        // The files that are not as they were made must not be among those that are left out.
        states.sort_by_key(|(is_same, ..)| *is_same);
        let mut lines =
            self.first_of(states.into_iter(), |this, (is_same, file, maker, now)| {
                let name = this.shown(file);
                Ok(format!("{name} was made by {}, and {}", this.maker(maker)?, now.state(is_same)))
            })?;
        lines.extend(self.first_of(others.into_iter(), |this, file| {
            Ok(format!("{} was made by no recorded run", this.shown(file)))
        })?);
        let mut text = lines.join("\n") + "\n";
        let mut described = 0;
        while let Some((run, task)) = self.tasks.get_index(described).cloned() {
            if described == MAX_TASKS && !self.shows_all {
                text += "\nThere are more tasks upstream: --all shows them.\n";
                break;
            }
            described += 1;
            let _ = write!(text, "\n[{described}] {}", self.describe(&run, task)?);
        }
        Ok(escape_controls(&text).into())
    }

    fn describe(&mut self, id: &str, task: usize) -> Result<String, Failure> {
        let ReadRun { overview, run, workers } = &*self.read(id)?;
        let Some((task, end)) = run.task(task).and_then(|task| Some((task, task.end.as_ref()?)))
        else {
            return Ok(format!("The record of the run {id} is damaged\n"));
        };
        let known = &end.provenance;
        let folder = Path::new(&overview.start.folder);
        let time = overview.start.started.saturating_add(end.time.saturating_mul(1000));
        let located = |(path, digest): (String, String)| (joined(folder, path.as_ref()), digest);
        let sources = run.items(known.sources).into_iter().map(located).collect();
        let code = code_files(run, known).into_iter().map(located).collect();
        let is_dirty = overview.end.as_ref().is_some_and(|end| end.is_dirty == Some(true));
        let commit = overview.commit().map(|commit| {
            format!("{commit}{}", if is_dirty { ", with uncommitted changes" } else { "" })
        });
        let image = task.head.image.as_ref().map(|image| format!("{image} {}", known.images));
        // A step with `sources` depends on an earlier step only if it names that step.
        let earlier = known.upstream.map(|_| workers.waited_for(run, task)).unwrap_or_default();
        let parts = [
            ("Command", vec![overview.command()]),
            ("Commit", commit.into_iter().collect()),
            ("Image", image.into_iter().collect()),
            ("Machine", task.head.host.clone().into_iter().collect()),
            ("Values", self.values(run, task, known)?),
            ("Result", self.listed(&self.flattener.result(task))?),
            ("Code", self.inputs(code, time)?),
            ("Inputs", self.inputs(sources, time)?),
            ("After", self.first_of(earlier.into_iter(), |this, other| this.task(id, other))?),
        ];
        let mut text = format!(
            "{}: step {} of the run {id}{}\n",
            task_name(run, task),
            task.head.step,
            remark(end)
        );
        for (title, lines) in parts {
            for (number, line) in lines.iter().enumerate() {
                let _ = writeln!(text, "    {:8} {line}", if number == 0 { title } else { "" });
            }
        }
        Ok(text)
    }

    /// The values of the expressions in the task's script, and then the rest of its context.
    fn values(
        &mut self,
        run: &StoredRun,
        task: &StoredTask,
        known: &Provenance,
    ) -> Result<Vec<String>, Failure> {
        let context = self.flattener.context(run, task);
        let expressions = run.items(known.values);
        let mut values = IndexMap::new();
        for (source, value) in &expressions {
            let value = context.get(source).map(Json::text).or(value.strip_prefix('='));
            values.extend(value.map(|value| (source, value)));
        }
        values.extend(context.iter().map(|(path, value)| (path, value.text())));
        self.first_of(values.into_iter(), |_, (name, value)| {
            Ok(format!("{} = {value}", shorten(name, 60)))
        })
    }

    fn listed(&mut self, values: &Values) -> Result<Vec<String>, Failure> {
        self.first_of(values.iter(), |_, (path, value)| Ok(format!("{path} = {}", value.text())))
    }

    /// Says of each file which task had made it by `time`, and whether it has changed since.
    fn inputs(&mut self, files: Vec<Input>, time: u64) -> Result<Vec<String>, Failure> {
        let makers = self.makers;
        let mut files: Vec<_> = files
            .into_iter()
            .map(|(path, digest)| (makers.find(&path, &digest, time), path, digest))
            .collect();
        // The files that lead further upstream must not be among those that are left out.
        files.sort_by_key(|(maker, ..)| maker.is_none());
        for maker in files.iter().filter_map(|(maker, ..)| *maker) {
            self.tasks.insert((maker.run.clone(), maker.task));
        }
        self.first_of(files.into_iter(), |this, (maker, path, digest)| {
            let origin = match maker {
                Some(maker) if maker.has_made(&digest) => {
                    format!(", made by {},", this.maker(maker)?)
                }
                Some(maker) => format!(", edited after {} made it,", this.maker(maker)?),
                None => String::new(),
            };
            let now = Contents::of(&path);
            Ok(format!(
                "{}{origin} {}",
                this.shown(&path),
                now.state(digest.get(..64) == Some(now.digest()))
            ))
        })
    }

    fn maker(&mut self, maker: &Maker) -> Result<String, Failure> {
        self.task(&maker.run, maker.task)
    }

    /// Names a task, and queues its description. A reused task stands for the one that did the work.
    fn task(&mut self, id: &str, task: usize) -> Result<String, Failure> {
        let run = &self.read(id)?.run;
        let stored = run.task(task);
        let origin = stored.and_then(|task| task.end.as_ref()?.provenance.made_by.as_ref());
        let key = match origin.filter(|origin| self.read(&origin.run).is_ok()) {
            Some(origin) => (origin.run.clone(), origin.task),
            None => (id.to_owned(), task),
        };
        let name = stored.map(|task| task_name(run, task)).unwrap_or_default();
        Ok(format!("{name} [{}]", self.tasks.insert_full(key).0 + 1))
    }

    fn read(&mut self, id: &str) -> Result<Rc<ReadRun>, Failure> {
        if !self.runs.contains_key(id) {
            let record = self.history.open(id).or_else(|_| self.history.find(id))?;
            let run = record.read();
            self.runs.insert(
                id.into(),
                Rc::new(ReadRun { overview: record.overview, workers: Workers::of(&run), run }),
            );
        }
        Ok(Rc::clone(&self.runs[id]))
    }

    /// Makes a line of each of the first `items`, and counts the others.
    fn first_of<T>(
        &mut self,
        items: impl ExactSizeIterator<Item = T>,
        line: impl Fn(&mut Self, T) -> Result<String, Failure>,
    ) -> Result<Vec<String>, Failure> {
        let more = if self.shows_all { 0 } else { items.len().saturating_sub(MAX_LINES) };
        let shown = items.len() - more;
        let mut lines =
            items.take(shown).map(|item| line(self, item)).collect::<Result<Vec<_>, _>>()?;
        lines.extend((more > 0).then(|| format!("... and {more} more: --all shows them")));
        Ok(lines)
    }

    fn shown(&self, path: &Path) -> String {
        path.strip_prefix(self.here).unwrap_or(path).display().to_string()
    }
}

/// The digest of each file that a task has executed or loaded, by its path.
fn code_files(run: &StoredRun, known: &Provenance) -> IndexMap<String, String> {
    let items = [known.code, known.local].into_iter().flat_map(|piece| run.items(piece));
    let file = |(name, digest): (String, String)| match ProbeSubject::parse(&name)? {
        ProbeSubject::File(path) if digest != "none" && digest != "present" => {
            Some((Path::new(&known.folder).join(path).to_string_lossy().into(), digest))
        }
        _ => None,
    };
    items.filter_map(file).collect()
}

fn remark(end: &TaskEnd) -> String {
    if let Some(Restored { cache, run, user, host }) = end.restored.as_deref() {
        return format!(
            ", which restored the work of the run {run} ({user} on {host}) from {cache}"
        );
    }
    match end.status {
        Status::Ok => String::new(),
        Status::Reused => ", which reused the work of a run that is not recorded".into(),
        status => format!(" ({})", status.word()),
    }
}

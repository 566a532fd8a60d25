//! An observer that logs a run to an MLflow tracking server, with a child run for each task.

mod client;
mod entries;
mod task;

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use chrono::DateTime;
use playbook_sdk::observer::{Event, Kind, Observer, Run, StepEnd};
use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Explain, Map, Result, host, info};
use serde::Deserialize;

use crate::client::Client;
use crate::entries::{Batch, text};
use crate::task::TaskRun;

playbook_sdk::export!(include_str!("../plugin.json"), config: Config, observer: Tracker);

#[derive(Deserialize, JsonSchema)]
struct Config {
    /// The address of the tracking server.
    url: String,
    /// The experiment's name. The default is the playbook's file name without its extension.
    experiment: Option<String>,
    /// The name of the parent run. The default is the id of playbook's run.
    name: Option<String>,
    /// Tags for the parent run and its children.
    #[serde(default)]
    tags: Map,
    /// Headers to send, such as `Authorization`.
    #[serde(default)]
    headers: BTreeMap<String, String>,
}

struct Tracker {
    client: Client,
    run: Run,
    name: String,
    experiment: String,
    /// The tags of every MLflow run.
    tags: Vec<(String, String)>,
    /// The id of the parent run, once that is created.
    parent: Option<String>,
    /// When the run started, in milliseconds since 1970.
    started: i64,
    /// The time of the latest event, in milliseconds since 1970.
    now: i64,
    running: BTreeMap<u64, TaskRun>,
}

impl Observer for Tracker {
    fn start(run: Run) -> Result<Self> {
        let Config { url, experiment, name, tags, headers } = host::config()?;
        let client = Client::new(&url, headers);
        let stem = Path::new(&run.playbook).file_stem().unwrap_or_default().to_string_lossy();
        let experiment = experiment.unwrap_or_else(|| stem.into());
        let experiment = client
            .experiment(&experiment)
            .explain(format!("cannot open the experiment `{experiment}`"))?;
        let own = [
            ("mlflow.user", &run.user),
            ("mlflow.source.name", &run.playbook),
            ("playbook.run_id", &run.run_id),
            ("playbook.host", &run.host),
        ];
        let mut all = BTreeMap::from(own.map(|(key, value)| (key.to_owned(), value.clone())));
        all.extend(tags.iter().map(|(key, value)| (key.clone(), text(value))));
        Ok(Self {
            client,
            name: name.unwrap_or_else(|| run.run_id.clone()),
            run,
            experiment,
            tags: all.into_iter().collect(),
            parent: None,
            started: 0,
            now: 0,
            running: BTreeMap::new(),
        })
    }

    fn observe(&mut self, events: Vec<Event>) -> Result<()> {
        // One request that fails must not cost the other events.
        let mut outcome = Ok(());
        for event in events {
            outcome = outcome.and(self.read(event));
        }
        for task in self.running.values_mut() {
            outcome = outcome.and(task.flush(&self.client));
        }
        outcome
    }

    /// Ends the child runs whose `step_end` was lost, which MLflow would show as running for ever.
    fn finish(self, lost: u64) -> Result<()> {
        if let Some(parent) = self.parent.as_ref().filter(|_| lost > 0) {
            let mut batch = Batch::default();
            batch.tag("playbook.lost_events", &lost.to_string());
            self.client.log(parent, batch)?;
        }
        self.running.values().try_for_each(|task| self.client.end(&task.id, "stopped", self.now))
    }
}

impl Tracker {
    fn read(&mut self, event: Event) -> Result<()> {
        let elapsed = Duration::try_from_secs_f64(event.time).unwrap_or_default();
        self.now = self.started + i64::try_from(elapsed.as_millis())?;
        match event.kind {
            Kind::RunStart(start) => {
                let started = DateTime::parse_from_rfc3339(&start.started).ok();
                self.started = started.explain("the run has no time of start")?.timestamp_millis();
                self.parent()?;
            }
            Kind::StepStart(task) => {
                let mut run = self.begin_task(task.step, &task.label, &task.parameters)?;
                for (key, value) in
                    [("playbook.image", task.image), ("playbook.remote", task.remote)]
                {
                    if let Some(value) = value {
                        run.pending.tag(key, &value);
                    }
                }
                self.running.insert(task.task, run);
            }
            Kind::Metric(point) => {
                if let Some(task) = self.running.get_mut(&point.task) {
                    task.add_point(&point.values, self.now);
                }
            }
            Kind::StepEnd(task)
                if task.status != "skipped" || self.running.contains_key(&task.task) =>
            {
                self.end_task(&task)?;
            }
            Kind::RunEnd(end) => {
                let parent = self.parent()?;
                self.client.end(&parent, &end.status, self.now)?;
            }
            _ => {}
        }
        Ok(())
    }

    /// Returns the id of the parent run. If the server was away at the start, it is created late.
    fn parent(&mut self) -> Result<String> {
        if let Some(id) = &self.parent {
            return Ok(id.clone());
        }
        let id = self.client.create_run(&self.experiment, &self.name, self.started, &self.tags)?;
        self.parent = Some(id.clone());
        info!("{}", self.client.page(&self.experiment, &id));
        let mut batch = Batch::default();
        batch.parameters(&self.run.context);
        self.client.log(&id, batch).map(|()| id)
    }

    fn begin_task(&mut self, step: u64, label: &str, parameters: &Map) -> Result<TaskRun> {
        let own = [("mlflow.parentRunId", self.parent()?), ("playbook.step", step.to_string())];
        let mut tags = self.tags.clone();
        tags.extend(own.map(|(key, value)| (key.into(), value)));
        let values = parameters.iter().map(|(name, value)| format!("{name}={:.40}", text(value)));
        let name = [label.to_owned()].into_iter().chain(values).collect::<Vec<_>>().join(" ");
        let mut run =
            TaskRun::new(self.client.create_run(&self.experiment, &name, self.now, &tags)?);
        run.pending.parameters(parameters);
        Ok(run)
    }

    fn end_task(&mut self, task: &StepEnd) -> Result<()> {
        let mut run = match self.running.remove(&task.task) {
            Some(run) => run,
            None => self.begin_task(task.step, &task.label, &task.parameters)?,
        };
        run.add_outcome(task, self.now);
        let logged = run.flush(&self.client);
        logged.and(self.client.end(&run.id, &task.status, self.now))
    }
}

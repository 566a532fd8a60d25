//! The sampler of one search, which its trials take turns to call.

use std::cell::{Cell, RefCell};

use playbook_format::context::json;
use playbook_format::spec;
use playbook_format::yaml::Entry;
use playbook_protocol::{Failure, Plugin, Value};
use tokio::sync::Mutex;

use crate::policy::Sampler;
use crate::schedule::Scheduler;
use crate::store::{StoredTrial, TrialStatus, short_name};

/// After its first failure, a sampler is not called again. The step reports that failure once its
/// running trials have ended.
pub struct SharedSampler {
    plugin: Plugin,
    /// The argument of `begin`.
    search: String,
    /// The numbers and outcomes of the trials that an earlier run has given up.
    given_up: Vec<(u32, String)>,
    /// The first call starts the instance, so that a search which waits for a slot has none.
    instance: Mutex<Option<Sampler>>,
    failure: RefCell<Option<Failure>>,
    has_ended: Cell<bool>,
}

impl SharedSampler {
    pub fn new<'a>(
        plugin: Plugin,
        search: &Value,
        given_up: impl Iterator<Item = &'a StoredTrial>,
    ) -> Self {
        Self {
            plugin,
            search: json::to_string(search).unwrap_or_default(),
            given_up: given_up.map(|trial| (trial.number, outcome(trial, None))).collect(),
            instance: Mutex::default(),
            failure: RefCell::default(),
            has_ended: Cell::new(false),
        }
    }

    pub fn has_failed(&self) -> bool {
        self.failure.borrow().is_some()
    }

    pub fn failure(&self) -> Option<Failure> {
        self.failure.borrow().clone()
    }

    /// Whether the sampler has answered that it has no more to propose.
    pub fn has_ended(&self) -> bool {
        self.has_ended.get()
    }

    /// Returns the values of a new trial, or `None` if there is to be none.
    pub async fn propose(
        &self,
        scheduler: &Scheduler<'_>,
        spec: &spec::Search,
        number: u32,
    ) -> Option<Vec<Entry>> {
        let ask = async |sampler: &mut Sampler| -> Result<Option<Vec<Entry>>, Failure> {
            let proposal = if self.has_ended() { None } else { sampler.propose(number).await? };
            self.has_ended.set(proposal.is_none());
            proposal.map(|proposal| spec.values_of(&proposal)).transpose().map_err(|what| {
                Failure::step(format!("the plugin `{}` proposed {what}", self.plugin.name))
            })
        };
        self.call(scheduler, ask).await.flatten()
    }

    /// Returns whether the trial is to be pruned.
    pub async fn report(
        &self,
        scheduler: &Scheduler<'_>,
        number: u32,
        metrics: &Value,
        value: Option<f64>,
        index: usize,
    ) -> bool {
        let metrics = json::to_string(metrics).unwrap_or_default();
        let progress =
            format!(r#"{{"metrics":{metrics},"value":{},"index":{index}}}"#, float(value));
        let ask = async |sampler: &mut Sampler| sampler.report(number, &progress).await;
        self.call(scheduler, ask).await == Some(true)
    }

    pub async fn tell(&self, scheduler: &Scheduler<'_>, trial: &StoredTrial, value: Option<f64>) {
        let outcome = outcome(trial, value);
        let tell = async |sampler: &mut Sampler| sampler.tell(trial.number, &outcome).await;
        self.call(scheduler, tell).await;
    }

    /// Returns `None` if the sampler has failed, or the run is being stopped.
    async fn call<T>(
        &self,
        scheduler: &Scheduler<'_>,
        work: impl AsyncFnOnce(&mut Sampler) -> Result<T, Failure>,
    ) -> Option<T> {
        let mut instance = self.instance.lock().await;
        if self.has_failed() || scheduler.jobs.is_stopping() {
            return None;
        }
        let answer = async {
            let sampler = match instance.take() {
                Some(sampler) => sampler,
                None => self.begin(scheduler).await?,
            };
            work(instance.insert(sampler)).await
        };
        let answer = scheduler.jobs.unless_stopped(Box::pin(answer)).await?;
        answer.map_err(|failure| self.failure.replace(Some(failure))).ok()
    }

    async fn begin(&self, scheduler: &Scheduler<'_>) -> Result<Sampler, Failure> {
        let mut sampler = scheduler.plan.policy.begin_search(&self.plugin, &self.search).await?;
        for (number, outcome) in &self.given_up {
            sampler.tell(*number, outcome).await?;
        }
        Ok(sampler)
    }
}

/// See `StoredTrial::settings`. More `trials` go on with the same search, so they are left out.
pub fn settings_name(plugin: &Plugin, spec: &spec::Search) -> String {
    let mut search = spec.describe(0);
    if let Value::Map(entries) = &mut search {
        entries.retain(|(key, _)| *key != Value::Text("trials".into()));
    }
    short_name(&(&plugin.source, &plugin.config, search, spec.seed))
}

/// The argument of the contract's `tell`.
fn outcome(trial: &StoredTrial, value: Option<f64>) -> String {
    let status = serde_json::json!(trial.status.unwrap_or(TrialStatus::Failed));
    let curve: Vec<_> = trial.curve.iter().map(|point| float(point.parse().ok())).collect();
    format!(
        r#"{{"values":{},"status":{status},"value":{},"curve":[{}]}}"#,
        trial.values,
        float(value),
        curve.join(",")
    )
}

fn float(number: Option<f64>) -> String {
    json::to_string(&number.map_or(Value::Null, Value::Float)).unwrap_or_default()
}

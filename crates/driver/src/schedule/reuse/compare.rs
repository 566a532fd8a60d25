//! Compares a task with its earlier successes.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use playbook_protocol::Job;

use super::inputs::Inputs;
use crate::reuse::{Kind, Subjects, describe_files, difference};
use crate::schedule::{Schedule, TaskInfo};
use crate::store::{Declared, Items, Observed, Outputs, Part, Success};

const RECORD_IS_GONE: &str = "a part of its record is gone";

/// Why a success cannot be reused.
pub enum Obstacle {
    /// The task's key differs.
    Changed(String),
    /// The key is equal, but the files of the success may not be there.
    Spoilt(String),
    /// Only the run can tell.
    Unsure(String),
}

pub enum Lookup {
    Reusable(Rc<Success>),
    /// With the task's last success, and what stands in the way of that.
    Missed(Option<(Rc<Success>, Obstacle)>),
}

impl Obstacle {
    pub fn into_reason(self) -> String {
        let (Self::Changed(why) | Self::Spoilt(why) | Self::Unsure(why)) = self;
        why
    }
}

impl Schedule<'_> {
    pub(super) async fn find_success(
        &self,
        inputs: &Inputs,
        job: &Job,
        run: &Arc<TaskInfo>,
    ) -> Lookup {
        let own: Vec<_> =
            self.journal.borrow_mut().history().successes_of(&inputs.task.id).cloned().collect();
        let orphans = self
            .orphans
            .borrow_mut()
            .get_or_insert_with(|| self.find_orphans())
            .get(&inputs.task.item)
            .cloned()
            .unwrap_or_default();
        // An edit of a step that has no id leaves its last success under another name, in the same place.
        let last =
            own.first().or(orphans.iter().find(|orphan| orphan.task.number == inputs.task.number));
        let mut missed = None;
        for success in own.iter().chain(&orphans) {
            let is_last = last.is_some_and(|last| Rc::ptr_eq(last, success));
            if !is_last && success.key.declared != inputs.declared {
                continue;
            }
            let obstacle = match self.local_obstacle(success, inputs, job).await {
                None => Box::pin(self.distant_obstacle(success, inputs, job, run)).await,
                found => found,
            };
            match obstacle {
                // Two steps that are written the same must not share one success.
                None if success.task.id != inputs.task.id && !self.adopt_orphan(success) => {}
                None => return Lookup::Reusable(Rc::clone(success)),
                Some(obstacle) if is_last => missed = Some((Rc::clone(success), obstacle)),
                Some(_) => {}
            }
        }
        Lookup::Missed(missed)
    }

    /// The last successes of steps that the playbook no longer has, newest first, by their items.
    fn find_orphans(&self) -> HashMap<String, Vec<Rc<Success>>> {
        let steps: HashSet<_> = self.plan.steps.iter().map(|step| &step.key).collect();
        let mut journal = self.journal.borrow_mut();
        let mut all: Vec<_> = journal
            .history()
            .latest_successes()
            .filter(|success| !steps.contains(&success.task.step))
            .collect();
        all.sort_by_key(|success| std::cmp::Reverse(success.began));
        let mut orphans = HashMap::<_, Vec<_>>::new();
        for success in all {
            orphans.entry(success.task.item.clone()).or_default().push(Rc::clone(success));
        }
        orphans
    }

    fn adopt_orphan(&self, success: &Rc<Success>) -> bool {
        let mut orphans = self.orphans.borrow_mut();
        let others = orphans.as_mut().and_then(|orphans| orphans.get_mut(&success.task.item));
        others.is_some_and(|others| {
            others.extract_if(.., |other| Rc::ptr_eq(other, success)).count() > 0
        })
    }

    /// All that can be told without an engine or another machine.
    pub(super) async fn local_obstacle(
        &self,
        success: &Success,
        inputs: &Inputs,
        job: &Job,
    ) -> Option<Obstacle> {
        let changed = self.declared_change(&success.key.declared, inputs);
        if let Some(why) =
            changed.or_else(|| self.observed_change(&success.key.observed, inputs, job))
        {
            return Some(Obstacle::Changed(why));
        }
        let (is_taken_back, is_latest) = {
            let mut journal = self.journal.borrow_mut();
            let history = journal.history();
            let is_superseded = success.task.id != inputs.task.id
                && history.has_attempt_since(&inputs.task.id, success.began);
            (history.is_taken_back(success), history.is_latest(success) && !is_superseded)
        };
        let why = match &success.outputs {
            _ if is_taken_back => Some(
                "its success was taken back, by --force or by a new run of a step before it".into(),
            ),
            _ if success.result.value().is_none() => {
                Some("its earlier result cannot be read".into())
            }
            Some(outputs) => self.output_change(outputs, is_latest, inputs, job).await,
            None => (!is_latest).then(|| "another attempt has started since it succeeded".into()),
        };
        why.map(Obstacle::Spoilt)
    }

    fn declared_change(&self, old: &Declared, inputs: &Inputs) -> Option<String> {
        let Declared { values, settings, code, sources, upstream } = &inputs.declared;
        // An expression that is new or gone is an edit of the script, which `code` reports.
        let (was, is) = (self.items_of(&old.values), values.items());
        let common = |items: &Items, others: &Items| {
            items
                .iter()
                .filter(|(name, _)| others.contains_key(*name))
                .map(|(name, value)| (name.clone(), value.clone()))
                .collect()
        };
        let of_value = was
            .as_deref()
            .zip(is)
            .and_then(|(was, is)| difference(Kind::Values, &common(was, is), &common(is, was)));
        of_value
            .or_else(|| self.change(Kind::Values, &old.settings, settings))
            .or_else(|| self.change(Kind::Code, &old.code, code))
            .or_else(|| self.change(Kind::Values, &old.values, values))
            .or_else(|| self.change(Kind::Sources, &old.sources, sources))
            .or_else(|| {
                (old.upstream != *upstream).then(|| {
                    inputs
                        .upstream
                        .difference(&self.items_of(&old.upstream).unwrap_or_default(), self.plan)
                })
            })
    }

    fn observed_change(&self, old: &Observed, inputs: &Inputs, job: &Job) -> Option<String> {
        let (Some(context), Some(local)) = (self.items_of(&old.context), self.items_of(&old.local))
        else {
            return Some(RECORD_IS_GONE.into());
        };
        let now = if old.has_whole_context {
            self.values.of_whole(&inputs.context)
        } else {
            self.values.of_keys(&inputs.context, context.keys())
        };
        difference(Kind::Values, &context, &now).or_else(|| {
            let mut subjects = Subjects::of_code(&inputs.code, &inputs.place);
            subjects.recall(&local, &Items::new());
            difference(
                Kind::Subjects,
                &local,
                &self.look_up(&subjects.local, job, inputs.task.number),
            )
        })
    }

    /// More files than the last attempt made may be someone else's. Beside an older success, they
    /// may be from a later attempt.
    async fn output_change(
        &self,
        old: &Outputs,
        is_latest: bool,
        inputs: &Inputs,
        job: &Job,
    ) -> Option<String> {
        if let Some(glob) = inputs.generated.unmatched.first() {
            return Some(format!("`{glob}` of its `generates` is missing"));
        }
        let Some(artifacts) = self.items_of(&old.artifacts) else {
            return Some(RECORD_IS_GONE.into());
        };
        if let Some(own) = &job.keep.artifacts {
            if !PathBuf::from(&own.folder).is_dir() {
                return Some("its `artifacts` are gone".into());
            } else if !is_latest && !own.is_shared {
                return Some(
                    "another attempt has delivered its `artifacts` since it succeeded".into(),
                );
            }
        }
        let (made, delivered) = (
            inputs.generated.paths.clone(),
            artifacts.keys().map(PathBuf::from).collect::<Vec<_>>(),
        );
        let (digests, step) = (Arc::clone(&self.digests), inputs.task.number);
        let described = self.blocking(move || {
            Ok((
                describe_files(&made, &digests, step)?,
                describe_files(&delivered, &digests, step)?,
            ))
        });
        let (mut made, delivered) = match described.await {
            Ok(described) => described,
            Err(failure) => return Some(failure.message),
        };
        if is_latest && Part::from(made.clone()) != old.generated {
            let known = self.items_of(&old.generated).unwrap_or_default();
            made.retain(|path, _| known.contains_key(path));
        }
        self.change(Kind::Generated, &old.generated, &made.into())
            .or_else(|| difference(Kind::Artifacts, &artifacts, &delivered))
    }

    pub(super) fn change(&self, kind: Kind, old: &Part, new: &Part) -> Option<String> {
        let why = || {
            self.items_of(old).zip(new.items()).and_then(|(old, new)| difference(kind, &old, new))
        };
        (old != new).then(|| why().unwrap_or(RECORD_IS_GONE.into()))
    }

    pub(super) fn items_of(&self, part: &Part) -> Option<Arc<Items>> {
        self.journal.borrow_mut().items(part)
    }
}

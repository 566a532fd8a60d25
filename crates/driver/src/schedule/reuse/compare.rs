//! Compares a task with its earlier successes.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use playbook_protocol::Job;

use super::inputs::Inputs;
use crate::reuse::{PartKind, ProbeSubjects, are_quick_to_read, describe_files, difference};
use crate::schedule::{Scheduler, TaskInfo};
use crate::store::{Declared, Items, Observed, Part, StoredOutputs, Success};

const RECORD_IS_GONE: &str = "a part of its record is gone";

/// Why a success cannot be reused.
pub enum MissReason {
    /// The task's key differs.
    Changed(String),
    /// The key is equal, but the files of the success may not be there.
    Stale(String),
    /// Only a real run can tell whether the success is reusable.
    Unsure(String),
}

/// The result of searching the journal for a reusable success.
pub enum Lookup {
    Reusable(Rc<Success>),
    /// Holds the task's last success, if any, and why it cannot be reused.
    Missed(Option<(Rc<Success>, MissReason)>),
}

impl MissReason {
    pub fn into_reason(self) -> String {
        let (Self::Changed(why) | Self::Stale(why) | Self::Unsure(why)) = self;
        why
    }
}

impl Scheduler<'_> {
    pub(super) async fn find_success(
        &self,
        inputs: &Inputs,
        job: &Job,
        info: &Arc<TaskInfo>,
    ) -> Lookup {
        let own: Vec<_> = self
            .journal
            .borrow_mut()
            .history()
            .successes_of(&inputs.identity.id)
            .cloned()
            .collect();
        let orphans = self
            .orphans
            .borrow_mut()
            .get_or_insert_with(|| self.find_orphans())
            .get(&inputs.identity.item)
            .cloned()
            .unwrap_or_default();
        // Editing a step that has no id leaves its last success under another key, with the same
        // number.
        let last = own
            .first()
            .or(orphans.iter().find(|orphan| orphan.task.number == inputs.identity.number));
        let mut missed = None;
        for success in own.iter().chain(&orphans) {
            let is_last = last.is_some_and(|last| Rc::ptr_eq(last, success));
            if !is_last && success.key.declared != inputs.declared {
                continue;
            }
            let miss = match self.local_miss_reason(success, inputs, job).await {
                None => Box::pin(self.remote_miss_reason(success, inputs, job, info)).await,
                found => found,
            };
            match miss {
                // Two steps that are written the same must not share one success.
                None if success.task.id != inputs.identity.id && !self.adopt_orphan(success) => {}
                None => return Lookup::Reusable(Rc::clone(success)),
                Some(miss) if is_last => missed = Some((Rc::clone(success), miss)),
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

    /// Runs the checks that need no engine and no remote machine.
    pub(super) async fn local_miss_reason(
        &self,
        success: &Success,
        inputs: &Inputs,
        job: &Job,
    ) -> Option<MissReason> {
        let changed = self.declared_change(&success.key.declared, inputs);
        if let Some(why) =
            changed.or_else(|| self.observed_change(&success.key.observed, inputs, job))
        {
            return Some(MissReason::Changed(why));
        }
        let (is_invalidated, is_latest) = {
            let mut journal = self.journal.borrow_mut();
            let history = journal.history();
            let is_superseded = success.task.id != inputs.identity.id
                && history.has_attempt_since(&inputs.identity.id, success.began);
            (history.is_invalidated(success), history.is_latest(success) && !is_superseded)
        };
        let why = match &success.outputs {
            _ if is_invalidated => Some(
                "its success was taken back, by --force, by a new run of a step before it, \
                or since `finally` may have undone its work"
                    .into(),
            ),
            _ if success.result.value().is_none() => {
                Some("its earlier result cannot be read".into())
            }
            Some(outputs) => self.output_change(outputs, is_latest, inputs, job).await,
            None => (!is_latest).then(|| "another attempt has started since it succeeded".into()),
        };
        let written = self.describe_written(inputs).await;
        why.or_else(|| difference(PartKind::Generated, &success.written, &written))
            .map(MissReason::Stale)
    }

    fn declared_change(&self, old: &Declared, inputs: &Inputs) -> Option<String> {
        if *old == inputs.declared {
            return None;
        }
        let Declared { values, settings, code, sources, upstream } = &inputs.declared;
        // An expression that is new or gone is an edit of the script, which `code` reports.
        let before = self.items_of(&old.values);
        let after = values.items();
        let common = |items: &Items, others: &Items| {
            items
                .iter()
                .filter(|(name, _)| others.contains_key(*name))
                .map(|(name, value)| (name.clone(), value.clone()))
                .collect()
        };
        let of_value = before.as_deref().zip(after).and_then(|(before, after)| {
            difference(PartKind::Values, &common(before, after), &common(after, before))
        });
        of_value
            .or_else(|| self.change(PartKind::Values, &old.settings, settings))
            .or_else(|| self.change(PartKind::Code, &old.code, code))
            .or_else(|| self.change(PartKind::Values, &old.values, values))
            .or_else(|| self.change(PartKind::Sources, &old.sources, sources))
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
        difference(PartKind::Values, &context, &now).or_else(|| {
            let mut subjects = ProbeSubjects::of_code(&inputs.code, &inputs.location);
            subjects.add_recorded(&local, &Items::new());
            difference(
                PartKind::ProbeSubjects,
                &local,
                &self.probe_host(&subjects.local, job, inputs.identity.number),
            )
        })
    }

    /// Explains how the outputs differ from `old`. Extra files are ignored for the latest success,
    /// since they may be someone else's. For an older success they count, since a later attempt may
    /// have made them.
    async fn output_change(
        &self,
        old: &StoredOutputs,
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
        let made = inputs.generated.paths.clone();
        let delivered = artifacts.keys().map(PathBuf::from).collect::<Vec<_>>();
        let digests = Arc::clone(&self.digests);
        let step = inputs.identity.number;
        let is_quick = are_quick_to_read(made.iter().chain(&delivered));
        let described = self.blocking_unless(is_quick, move || {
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
        self.change(PartKind::Generated, &old.generated, &made.into())
            .or_else(|| difference(PartKind::Artifacts, &artifacts, &delivered))
    }

    pub(super) fn change(&self, kind: PartKind, old: &Part, new: &Part) -> Option<String> {
        let why = || {
            self.items_of(old).zip(new.items()).and_then(|(old, new)| difference(kind, &old, new))
        };
        (old != new).then(|| why().unwrap_or(RECORD_IS_GONE.into()))
    }

    pub(super) fn items_of(&self, part: &Part) -> Option<Arc<Items>> {
        self.journal.borrow_mut().items(part)
    }
}

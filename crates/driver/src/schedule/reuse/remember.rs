//! Completes a task's key with what the task was seen to use, and records its success.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use playbook_format::yaml::Node;
use playbook_protocol::{Action, Digest, Failure, Job, ProbeSubject, Usage, Value};

use super::distant::made_image;
use super::inputs::Inputs;
use super::lineage::Passing;
use crate::plan::ResolvedTask;
use crate::reuse::{Code, Subjects, describe_files};
use crate::schedule::jobs::Learned;
use crate::schedule::{Schedule, TaskInfo};
use crate::store::{FileStat, Items, Observed, Outputs, StoredResult, Success, TaskKey};

const CHANGED: &str = "changed while it ran";

/// An attempt that has succeeded.
pub struct Succeeded {
    pub began: u64,
    pub result: Value,
    pub learned: Learned,
    /// The files that it has delivered as artifacts.
    pub artifacts: Vec<PathBuf>,
}

impl Schedule<'_> {
    /// Returns what the task passes on.
    pub(in crate::schedule) async fn remember(
        &self,
        mut inputs: Inputs,
        attempt: &Succeeded,
        prepared: &ResolvedTask,
        job: &Job,
        run: &Arc<TaskInfo>,
    ) -> Passing {
        if inputs.code.has_gaps && prepared.details.generates.is_empty() {
            // A program that the step has built before running it will be there the next time.
            let now = Code::of(job, &prepared.values, &inputs.place, &self.digests, run.step);
            inputs.code.subjects.extend(now.subjects);
            for (path, digest) in now.files {
                inputs.code.files.entry(path).or_insert(digest);
            }
            inputs.declared.code = inputs.code.items(&inputs.place).into();
        }
        let completed = async {
            self.note_changed_sources(&mut inputs, run).await?;
            let observed = self.observe(&inputs, attempt, job, run).await?;
            Ok::<_, Failure>((observed, self.outputs(attempt, prepared, job, run).await?))
        };
        let (observed, outputs) = match Box::pin(completed).await {
            Ok(completed) => completed,
            Err(failure) => {
                self.warn_never_reused(run, &failure.message);
                return Passing::of(Digest::of(self.plan.run().id().as_bytes()));
            }
        };
        let success = Success {
            task: inputs.task,
            began: attempt.began,
            ended: attempt.began,
            key: TaskKey { declared: inputs.declared, observed },
            outputs,
            result: StoredResult::of(&attempt.result, &run.span),
        };
        let mut journal = self.journal.borrow_mut();
        let passed = success.passes_on();
        let earlier = journal.last_known_success(&success.task.id).map(Success::passes_on);
        let mask = self.plan.run().mask();
        if !(mask.is_active() && mask.holds_secret(&Node::from_value(&run.span, &attempt.result))) {
            journal.record(success, false);
        }
        Passing { has_changed: earlier != Some(passed), ..Passing::of(passed) }
    }

    /// The task may have read either version of such a file, so its key must equal no other.
    async fn note_changed_sources(
        &self,
        inputs: &mut Inputs,
        run: &Arc<TaskInfo>,
    ) -> Result<(), Failure> {
        let Some(before) = inputs.declared.sources.items().filter(|items| !items.is_empty()) else {
            return Ok(());
        };
        let (paths, digests, step) =
            (inputs.sources.paths.clone(), Arc::clone(&self.digests), run.step);
        let now = self.blocking(move || describe_files(&paths, &digests, step)).await?;
        if now != *before {
            let checked = before.iter().map(|(path, digest)| {
                (
                    path.clone(),
                    if now.get(path) == Some(digest) { digest.clone() } else { CHANGED.into() },
                )
            });
            inputs.declared.sources = checked.collect::<Items>().into();
        }
        Ok(())
    }

    async fn observe(
        &self,
        inputs: &Inputs,
        attempt: &Succeeded,
        job: &Job,
        run: &Arc<TaskInfo>,
    ) -> Result<Observed, Failure> {
        let usage = attempt.learned.usage.as_deref();
        let mut subjects = Subjects::of_code(&inputs.code, &inputs.place);
        subjects.observe(job, &inputs.code, usage, &inputs.place);
        let mut local = self.look_up(&subjects.local, job, run.step);
        let mut remote = Items::new();
        if inputs.place.is_remote {
            remote = self.ask_remote(&subjects.remote, job, run).await?;
        }
        // The task has run each file as it was when it was loaded.
        for subject in &subjects.local {
            if let ProbeSubject::File(path) = subject
                && fs::metadata(path)
                    .is_ok_and(|file| FileStat::of(&file).changed_at() > attempt.began)
            {
                local.insert(subject.to_string(), CHANGED.into());
            }
        }
        for (name, digest) in &subjects.loaded {
            local
                .get_mut(name)
                .or(remote.get_mut(name))
                .into_iter()
                .for_each(|value| value.clone_from(digest));
        }
        let keys = keys_read(job, usage, self.plan.steps[run.step - 1].action())
            .filter(|_| !inputs.code.names_context && !subjects.reads_unseen);
        let context = keys.map_or_else(
            || self.values.of_whole(&inputs.context),
            |keys| self.values.of_keys(&inputs.context, keys.iter()),
        );
        Ok(Observed {
            context: context.into(),
            has_whole_context: keys.is_none(),
            local: local.into(),
            remote: remote.into(),
            images: attempt.learned.images.clone(),
        })
    }

    async fn outputs(
        &self,
        attempt: &Succeeded,
        prepared: &ResolvedTask,
        job: &Job,
        run: &Arc<TaskInfo>,
    ) -> Result<Option<Outputs>, Failure> {
        if !prepared.details.declares_outputs() {
            return Ok(None);
        }
        let ((_, made), delivered) =
            (self.patterns(&prepared.details, job), attempt.artifacts.clone());
        let (digests, step) = (Arc::clone(&self.digests), run.step);
        let (unmatched, generated, artifacts) = self
            .blocking(move || {
                let made = made.find()?;
                Ok((
                    made.unmatched,
                    describe_files(&made.paths, &digests, step)?,
                    describe_files(&delivered, &digests, step)?,
                ))
            })
            .await?;
        for glob in unmatched {
            self.warn_never_reused(run, &format!("`{glob}` of its `generates` matches nothing"));
        }
        let images = made_image(job).map(|_| attempt.learned.images.clone()).unwrap_or_default();
        Ok(Some(Outputs { generated: generated.into(), artifacts: artifacts.into(), images }))
    }
}

/// The keys of its context that a job has read. `None` stands for all. `action` is its step's.
fn keys_read<'a>(
    job: &Job,
    usage: Option<&'a Usage>,
    action: Option<&str>,
) -> Option<&'a [String]> {
    match job.action {
        Action::File(_) if action == Some("sys_ctxdump") => None,
        Action::File(_) | Action::Deliver(_) | Action::Serve(_) => Some(&[]),
        Action::Plugin { .. } | Action::Runner { .. } => None,
        _ => usage?.keys.as_deref(),
    }
}

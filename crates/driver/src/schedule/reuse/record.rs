//! Completes a task's key with what the task was seen to use, and records its success.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use playbook_format::yaml::Node;
use playbook_protocol::{Action, Digest, Failure, Job, ProbeSubject, Usage, Value};

use super::inputs::Inputs;
use super::lineage::Fingerprint;
use super::remote::made_image;
use super::standing_files::StandingFiles;
use crate::plan::ResolvedTask;
use crate::reuse::{Code, ProbeSubjects, are_quick_to_read, describe_files};
use crate::schedule::job_handle::JobReport;
use crate::schedule::task::Task;
use crate::schedule::{Scheduler, TaskInfo, TaskNote};
use crate::store::{
    FileStat, Items, Observed, Origin, Part, StoredOutputs, StoredResult, Success, TaskKey,
};

const CHANGED: &str = "changed while it ran";

/// An attempt that has succeeded.
pub struct SuccessfulAttempt {
    pub began: u64,
    pub result: Value,
    pub report: JobReport,
    /// The files that the attempt has delivered as artifacts.
    pub artifacts: Vec<PathBuf>,
}

impl Scheduler<'_> {
    /// Writes the success to the journal, and returns the task's fingerprint.
    pub(in crate::schedule) async fn record_success(
        &self,
        (task, mut inputs): (&Task<'_>, Inputs),
        standing: StandingFiles,
        attempt: &SuccessfulAttempt,
        resolved: &ResolvedTask,
        job: &Job,
        info: &Arc<TaskInfo>,
    ) -> Result<Fingerprint, Failure> {
        if inputs.code.has_missing_files && resolved.options.generates.is_empty() {
            // A program that the step has built before running it will be there the next time.
            let now = Code::of(job, &resolved.values, &inputs.location, &self.digests, info.step);
            inputs.code.subjects.extend(now.subjects);
            for (path, digest) in now.files {
                inputs.code.files.entry(path).or_insert(digest);
            }
            inputs.declared.code = inputs.code.items(&inputs.location).into();
        }
        let sources = inputs.declared.sources.clone();
        let completed = async {
            self.note_changed_sources(&mut inputs, info).await?;
            let observed = self.observe(&inputs, attempt, job, info).await?;
            Ok::<_, Failure>((observed, self.outputs(attempt, resolved, job, info).await?))
        };
        let (observed, outputs) = match Box::pin(completed).await {
            Ok(completed) => completed,
            Err(failure) => {
                self.warn_never_reused(info, &failure.message);
                return Ok(Fingerprint::of(Digest::of(self.plan.run().id().as_bytes())));
            }
        };
        let untouched = self.untouched(&standing).await;
        let success = Success {
            written: self.describe_written(&inputs).await,
            has_cleared: untouched.is_empty() && standing.has_lost_any(),
            untouched: untouched.into(),
            task: inputs.identity.clone(),
            began: attempt.began,
            ended: attempt.began,
            key: TaskKey { declared: inputs.declared.clone(), observed },
            outputs,
            result: StoredResult::of(&attempt.result, &info.span),
            made_by: Some(Origin { run: self.plan.run().id().into(), task: info.id }),
        };
        if !resolved.options.generates.is_empty() {
            self.claim_made(task, info, &success)?;
        }
        self.note_success(info, &success, false);
        self.watch_success(&success, info.step);
        self.note_makers(&success, &inputs.identity.id);
        let digest = success.fingerprint();
        let portable = self.portable_fingerprint(&success, &inputs, job);
        let earlier =
            self.journal.borrow().last_known_success(&success.task.id).map(Success::fingerprint);
        let upload = standing.upload.filter(|_| inputs.declared.sources == sources);
        let stored = upload.map(|upload| (upload, success.clone()));
        let mask = self.plan.run().mask();
        if !(mask.is_active() && mask.holds_secret(&Node::from_value(&info.span, &attempt.result)))
        {
            self.journal.borrow_mut().record(success, false);
        }
        if let Some((upload, success)) = &stored {
            let step = (&*resolved.options, job);
            Box::pin(self.store_in_cache(upload, (success, attempt), &inputs, step, info)).await;
        }
        Ok(Fingerprint {
            has_changed: earlier != Some(digest),
            portable,
            ..Fingerprint::of(digest)
        })
    }

    pub(super) fn note_success(&self, info: &TaskInfo, success: &Success, is_reused: bool) {
        let read = &|part: &Part| self.items_of(part);
        self.frontend.observer.note(info, TaskNote::Success { success, is_reused, read });
    }

    /// Marks the sources that changed while the task ran. The task may have read either version, so
    /// its key must match no other.
    async fn note_changed_sources(
        &self,
        inputs: &mut Inputs,
        info: &Arc<TaskInfo>,
    ) -> Result<(), Failure> {
        let Some(before) = inputs.declared.sources.items().filter(|items| !items.is_empty()) else {
            return Ok(());
        };
        let paths = inputs.sources.paths.clone();
        let digests = Arc::clone(&self.digests);
        let step = info.step;
        let is_quick = are_quick_to_read(&paths);
        let describe = move || describe_files(&paths, &digests, step);
        let now = self.blocking_unless(is_quick, describe).await?;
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
        attempt: &SuccessfulAttempt,
        job: &Job,
        info: &Arc<TaskInfo>,
    ) -> Result<Observed, Failure> {
        let usage = attempt.report.usage.as_deref();
        let mut subjects = ProbeSubjects::of_code(&inputs.code, &inputs.location);
        subjects.observe(job, &inputs.code, usage, &inputs.location);
        let mut local = self.probe_host(&subjects.local, job, info.step);
        let mut remote = Items::new();
        if inputs.location.is_remote {
            remote = self.probe_remote(&subjects.remote, job, info).await?;
        }
        // A file that changed during the attempt may differ from the version that the task loaded.
        for subject in &subjects.local {
            if let ProbeSubject::File(path) = subject
                && fs::metadata(job.process.folder.join(path))
                    .is_ok_and(|file| FileStat::of(&file).changed_at() > attempt.began)
            {
                local.insert(subject.to_string(), CHANGED.into());
            }
        }
        for (name, digest) in &subjects.loaded {
            if let Some(value) = local.get_mut(name).or(remote.get_mut(name)) {
                value.clone_from(digest);
            }
        }
        let keys = keys_read(job, usage, self.plan.steps[info.step - 1].action())
            .filter(|_| !inputs.code.names_context && !subjects.has_untracked_reads);
        let context = keys.map_or_else(
            || self.values.of_whole(&inputs.context),
            |keys| self.values.of_keys(&inputs.context, keys.iter()),
        );
        Ok(Observed {
            context: context.into(),
            has_whole_context: keys.is_none(),
            local: local.into(),
            remote: remote.into(),
            images: attempt.report.images.clone(),
        })
    }

    async fn outputs(
        &self,
        attempt: &SuccessfulAttempt,
        resolved: &ResolvedTask,
        job: &Job,
        info: &Arc<TaskInfo>,
    ) -> Result<Option<StoredOutputs>, Failure> {
        if !resolved.options.declares_outputs() {
            return Ok(None);
        }
        let patterns = self.output_patterns(&resolved.options, job);
        let delivered = attempt.artifacts.clone();
        let folders = Arc::clone(&self.folders);
        let digests = Arc::clone(&self.digests);
        let step = info.step;
        let is_quick = patterns.are_quick_to_read() && are_quick_to_read(&delivered);
        let (unmatched, generated, artifacts) = self
            .blocking_unless(is_quick, move || {
                let made = patterns.find_in(&folders)?;
                Ok((
                    made.unmatched,
                    describe_files(&made.paths, &digests, step)?,
                    describe_files(&delivered, &digests, step)?,
                ))
            })
            .await?;
        for glob in unmatched {
            self.warn_never_reused(info, &format!("`{glob}` of its `generates` matches nothing"));
        }
        let images = made_image(job).map(|_| attempt.report.images.clone()).unwrap_or_default();
        Ok(Some(StoredOutputs { generated: generated.into(), artifacts: artifacts.into(), images }))
    }
}

/// The context keys that a job has read, or `None` for all keys. `action` is the step's `action`.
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

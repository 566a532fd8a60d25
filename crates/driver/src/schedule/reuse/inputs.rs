//! Collects a task's inputs before the task starts.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use playbook_agent::actions::probe;
use playbook_format::context::Context;
use playbook_format::spec::StepOptions;
use playbook_protocol::{Action, Digest, Failure, Job, ProbeSubject};
use playbook_system::folders;

use super::lineage::Upstream;
use crate::plan::ResolvedTask;
use crate::reuse::{Code, Files, Patterns, ProbeSubjects, TaskLocation, describe_files};
use crate::schedule::task::{Ending, Task};
use crate::schedule::{Scheduler, TaskInfo};
use crate::store::{Declared, Items, Part, TaskIdentity};
use crate::{plan, reuse};

/// The declared part of a task's key, with the data that it was computed from.
pub struct Inputs {
    pub identity: TaskIdentity,
    pub declared: Declared,
    pub upstream: Upstream,
    pub code: Code,
    pub location: TaskLocation,
    /// The task's context, in a form that does not depend on how the playbook's path was typed.
    pub context: Context,
    pub sources: Files,
    /// What `generates` matches now.
    pub generated: Files,
    /// The file on this machine that a `sys_file` writes.
    pub written: Option<PathBuf>,
}

impl Scheduler<'_> {
    pub(in crate::schedule) async fn inputs(
        &self,
        task: &Task<'_>,
        resolved: &ResolvedTask,
        job: &Job,
    ) -> Result<Inputs, Ending> {
        // The key uses the first value of each `resource`, whichever value the branch has reserved.
        if !task.branch.first_resources.is_empty()
            && let Ok(other) = Box::pin(self.resolve(task, &task.branch.first_resources)).await
            && let Some(plan::Operation::Job(action)) = &other.operation
        {
            let mut other_job = other.job(action, self.plan, task.step).map_err(Failure::from)?;
            other_job.keep.artifacts.clone_from(&job.keep.artifacts);
            other_job.process.activation.clone_from(&job.process.activation);
            return Ok(self.inputs_of(task, &other, &other_job).await?);
        }
        Ok(self.inputs_of(task, resolved, job).await?)
    }

    /// Fails if the code of the task's sweep has been edited since the task's inputs were collected.
    pub(in crate::schedule) async fn check_code_again(
        &self,
        task: &Task<'_>,
        info: &TaskInfo,
        resolved: &ResolvedTask,
        job: &Job,
    ) -> Result<(), Failure> {
        let now = self.inputs_of(task, resolved, job).await?;
        self.sweeps.borrow_mut().check_code(info, &job.action, &now.code)
    }

    async fn inputs_of(
        &self,
        task: &Task<'_>,
        resolved: &ResolvedTask,
        job: &Job,
    ) -> Result<Inputs, Failure> {
        let options = &resolved.options;
        let step = task.step;
        let location = TaskLocation::of(job, self.plan.run(), &self.listings);
        let mut sources = Files::default();
        let mut generated = Files::default();
        let mut described = Items::new();
        if options.tracks_files() {
            (sources, generated, described) = self.find_files(options, job, step.number).await?;
            if self.has_planned_restores() {
                let both =
                    [&self.source_patterns(options, job), &self.output_patterns(options, job)];
                self.foresee_sources(both, &mut sources, &mut described);
            }
        }
        let mut code = Code::of(job, &resolved.values, &location, &self.digests, step.number);
        code.files.retain(|path, _| !generated.paths.contains(&location.name_in_run(path)));
        let mask = self.plan.run().mask();
        let mut settings = reuse::settings(options, resolved.parameters.as_ref(), job, mask);
        settings.extend(resolved.file_variables.iter().map(|(name, value)| {
            (format!("env_file.{name}"), Digest::of(value.as_bytes()).to_string())
        }));
        settings.extend(task.environment.borrow().items.clone());
        if let Some(artifacts) = &job.keep.artifacts {
            let folder = location.relative(artifacts.folder.as_ref());
            settings.insert("artifacts.folder".into(), format!("={}", folder.display()));
        }
        if resolved.parameters.is_some()
            && let Some(name) = step.action()
        {
            settings.insert("action".into(), format!("={name}"));
        }
        let upstream = task.branch.upstream_of(step, !options.sources.is_empty(), self.plan);
        let declared = Declared {
            values: reuse::expression_values(resolved, mask).into(),
            settings: settings.into(),
            code: code.items(&location).into(),
            sources: described.into(),
            upstream: upstream.items().into(),
        };
        let context =
            self.plan.comparable(&resolved.context).unwrap_or_else(|| resolved.context.clone());
        Ok(Inputs {
            identity: task.identity(),
            declared,
            upstream,
            code,
            written: location.written_by(job),
            location,
            context,
            sources,
            generated,
        })
    }

    /// Returns what `sources` and `generates` match, and the digests of the sources.
    async fn find_files(
        &self,
        options: &StepOptions,
        job: &Job,
        step: usize,
    ) -> Result<(Files, Files, Items), Failure> {
        let digests = Arc::clone(&self.digests);
        let describe = move |mut sources: Files, generated: Files| -> io::Result<_> {
            sources.paths.retain(|path| !generated.paths.contains(path));
            let described = describe_files(&sources.paths, &digests, step)?;
            Ok((sources, generated, described))
        };
        if job.process.folder.as_os_str().is_empty()
            && options.not_sources.is_empty()
            && options.not_generated.is_empty()
            && let Some(sources) = Files::of_plain_paths(&options.sources)
            && let Some(generated) = Files::of_plain_paths(&options.generates)
        {
            return Ok(describe(sources, generated)?);
        }
        let sources = self.source_patterns(options, job);
        let outputs = self.output_patterns(options, job);
        let folders = Arc::clone(&self.folders);
        let is_quick = sources.are_quick_to_read() && outputs.are_quick_to_read();
        let find = move || describe(sources.find_in(&folders)?, outputs.find_in(&folders)?);
        self.blocking_unless(is_quick, find).await
    }

    /// The digest that the file of a `sys_file` has now. A file that cannot be read is left out.
    pub(super) async fn describe_written(&self, inputs: &Inputs) -> Items {
        let Some(path) = inputs.written.clone() else { return Items::new() };
        let digests = Arc::clone(&self.digests);
        let step = inputs.identity.number;
        self.blocking(move || describe_files([&path], &digests, step)).await.unwrap_or_default()
    }

    pub(super) fn source_patterns(&self, options: &StepOptions, job: &Job) -> Patterns {
        let mut own_folders = self.own_folders();
        if let Some(artifacts) = &job.keep.artifacts {
            own_folders.push(PathBuf::from(&artifacts.folder));
        }
        Patterns {
            folder: job.process.folder.clone(),
            included: options.sources.clone(),
            excluded: options.not_sources.clone(),
            own_folders,
        }
    }

    pub(super) fn output_patterns(&self, options: &StepOptions, job: &Job) -> Patterns {
        Patterns {
            folder: job.process.folder.clone(),
            included: options.generates.clone(),
            excluded: options.not_generated.clone(),
            own_folders: self.own_folders(),
        }
    }

    /// The folders that playbook itself writes to.
    pub(super) fn own_folders(&self) -> Vec<PathBuf> {
        self.artifact_folders
            .iter()
            .cloned()
            .chain(folders::state(self.plan.run()))
            .chain(folders::cache(self.plan.run()))
            .chain(self.plan.mode.cache.iter().filter_map(|it| Some(it.address().folder()?.into())))
            .collect()
    }

    /// Probes the current state of each of `subjects` on this machine.
    pub(super) fn probe_host<'s>(
        &self,
        subjects: impl IntoIterator<Item = &'s ProbeSubject>,
        job: &Job,
        step: usize,
    ) -> Items {
        let subjects: Vec<_> = subjects.into_iter().cloned().collect();
        probe(&subjects, &job.process, self.plan.run(), &|path: &Path| {
            self.digests.of_code(path, step)
        })
    }

    /// The fingerprint of a task that records no success, because it has failed or runs in the
    /// background.
    pub(in crate::schedule) fn unfinished_digest(&self, inputs: &Inputs, job: &Job) -> Digest {
        self.digest_without(&[], inputs, job)
    }

    /// Like `unfinished_digest`, without the `ignored` keys of the context.
    pub(super) fn digest_without(&self, ignored: &[String], inputs: &Inputs, job: &Job) -> Digest {
        let found = self.probe_host(
            &ProbeSubjects::of_code(&inputs.code, &inputs.location).local,
            job,
            inputs.identity.number,
        );
        let is_script = matches!(job.action, Action::Script { .. } | Action::Command(_))
            && !inputs.code.names_context;
        let context = (!is_script).then(|| {
            let mut items = self.values.of_whole(&inputs.context);
            items.retain(|name, _| !ignored.contains(name));
            Part::from(items)
        });
        Digest::of(&serde_json::to_vec(&(&inputs.declared, found, context)).unwrap_or_default())
    }

    /// Like `blocking`, but work that `is_quick` stays on this thread.
    pub(super) async fn blocking_unless<T: Send + 'static>(
        &self,
        is_quick: bool,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Result<T, Failure> {
        if !is_quick {
            return self.blocking(work).await;
        }
        Ok(work()?)
    }

    /// Runs `work` on another thread, and fails if the run is stopped first.
    pub(in crate::schedule) async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Result<T, Failure> {
        let done = self.jobs.unless_stopped(tokio::task::spawn_blocking(work)).await;
        Ok(done.ok_or_else(|| Failure::step("it was stopped"))?.map_err(io::Error::other)??)
    }
}

//! What a task is given, as it is found before the task starts.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use playbook_agent::actions::probe;
use playbook_format::context::Context;
use playbook_format::spec::StepOptions;
use playbook_protocol::{Action, Artifacts, Digest, Failure, Job, ProbeSubject};
use playbook_system::folders;

use super::lineage::Upstream;
use crate::plan::ResolvedTask;
use crate::reuse::{Code, Files, Patterns, Place, Subjects, describe_files};
use crate::schedule::Schedule;
use crate::schedule::perform::{Ending, Task};
use crate::store::{Declared, Items, Part, Task};
use crate::{plan, reuse};

pub struct Inputs {
    pub task: Task,
    pub declared: Declared,
    pub upstream: Upstream,
    pub code: Code,
    pub place: Place,
    /// The same however the playbook's path was typed.
    pub context: Context,
    pub sources: Files,
    /// What `generates` matches now.
    pub generated: Files,
}

impl Schedule<'_> {
    pub(super) async fn inputs(
        &self,
        turn: &Task<'_>,
        prepared: &ResolvedTask,
        job: &Job,
    ) -> Result<Inputs, Ending> {
        // Which value of a `resource` a branch happens to get is no change, so the key has the first.
        if !turn.branch.first_resources.is_empty()
            && let Ok(other) = Box::pin(self.prepare(turn, &turn.branch.first_resources)).await
            && let Some(plan::Operation::Job(action)) = &other.task
        {
            let mut other_job = other.job(action, self.plan, turn.step).map_err(Failure::from)?;
            other_job.keep.artifacts.clone_from(&job.keep.artifacts);
            return Ok(self.inputs_of(turn, &other, &other_job).await?);
        }
        Ok(self.inputs_of(turn, prepared, job).await?)
    }

    async fn inputs_of(
        &self,
        turn: &Task<'_>,
        prepared: &ResolvedTask,
        job: &Job,
    ) -> Result<Inputs, Failure> {
        let (details, step, place) =
            (&prepared.details, turn.step, Place::of(job, self.plan.run(), &self.listings));
        let (mut sources, mut generated, mut described) =
            (Files::default(), Files::default(), Items::new());
        if details.tracks_files() {
            let (read, made) = self.patterns(details, job);
            let (digests, number) = (Arc::clone(&self.digests), step.number);
            (sources, generated, described) = self
                .blocking(move || {
                    let (mut sources, generated): (Files, Files) = (read.find()?, made.find()?);
                    sources.paths.retain(|path| !generated.paths.contains(path));
                    let described = describe_files(&sources.paths, &digests, number)?;
                    Ok((sources, generated, described))
                })
                .await?;
        }
        let mut code = Code::of(job, &prepared.values, &place, &self.digests, step.number);
        code.files.retain(|path, _| !generated.paths.contains(&place.relative(path)));
        let mask = self.plan.run().mask();
        let mut settings = reuse::settings(prepared, job, mask);
        let folder =
            job.keep.artifacts.as_ref().map(|artifacts| place.relative(artifacts.folder.as_ref()));
        settings.extend(
            folder.map(|folder| ("artifacts.folder".into(), format!("={}", folder.display()))),
        );
        settings.extend(
            prepared
                .parameters
                .as_ref()
                .and(step.action())
                .map(|name| ("action".into(), format!("={name}"))),
        );
        let upstream = turn.branch.upstream_of(step, !details.sources.is_empty(), self.plan);
        let declared = Declared {
            values: reuse::expression_values(prepared, mask).into(),
            settings: settings.into(),
            code: code.items(&place).into(),
            sources: described.into(),
            upstream: upstream.items().into(),
        };
        let context =
            self.plan.comparable(&prepared.context).unwrap_or_else(|| prepared.context.clone());
        Ok(Inputs {
            task: turn.task(),
            declared,
            upstream,
            code,
            place,
            context,
            sources,
            generated,
        })
    }

    /// Those of `sources`, and of `generates`.
    pub(super) fn patterns(&self, details: &StepOptions, job: &Job) -> (Patterns, Patterns) {
        let usual = self.has_artifacts.then(|| PathBuf::from(Artifacts::FOLDER));
        let own = job.keep.artifacts.as_ref().map(|artifacts| PathBuf::from(&artifacts.folder));
        let own_folders: Vec<_> = usual
            .into_iter()
            .chain(folders::state(self.plan.run()))
            .chain(folders::cache(self.plan.run()))
            .collect();
        (
            Patterns {
                included: details.sources.clone(),
                excluded: details.not_sources.clone(),
                own_folders: own_folders.iter().cloned().chain(own).collect(),
            },
            Patterns {
                included: details.generates.clone(),
                excluded: details.not_generated.clone(),
                own_folders,
            },
        )
    }

    /// What each of `subjects` is on this machine now.
    pub(super) fn look_up<'s>(
        &self,
        subjects: impl IntoIterator<Item = &'s ProbeSubject>,
        job: &Job,
        step: usize,
    ) -> Items {
        let subjects: Vec<_> = subjects.into_iter().cloned().collect();
        probe(&subjects, &job.environment, self.plan.run(), &|path: &Path| {
            self.digests.of_code(path, step)
        })
    }

    /// What a task passes on that leaves no success: one that has failed, or runs in the background.
    pub(in crate::schedule) fn unfinished_digest(&self, inputs: &Inputs, job: &Job) -> Digest {
        let found = self.look_up(
            &Subjects::of_code(&inputs.code, &inputs.place).local,
            job,
            inputs.task.number,
        );
        let is_script = matches!(job.action, Action::Script { .. } | Action::Command(_))
            && !inputs.code.names_context;
        let context = (!is_script).then(|| Part::from(self.values.of_whole(&inputs.context)));
        Digest::of(&serde_json::to_vec(&(&inputs.declared, found, context)).unwrap_or_default())
    }

    pub(super) async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Result<T, Failure> {
        let done = self.jobs.unless_stopped(tokio::task::spawn_blocking(work)).await;
        Ok(done.ok_or_else(|| Failure::step("it was stopped"))?.map_err(io::Error::other)??)
    }
}

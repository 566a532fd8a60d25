//! Puts a plan's tasks before the admission plugins: in the check, and again as each task starts.

use std::sync::Arc;

use playbook_format::context::Context;
use playbook_format::diagnostic::Diagnostics;
use playbook_protocol::{Action, Failure, Job, Query};

use super::{Operation, Plan, ResolvedTask, Step};
use crate::load::{Arguments, LoadedPlugin, StepKind};
use crate::policy::{AdmissionPlugin, AdmissionStep, Candidate, Denial, Stage};

impl Step {
    /// What admission plugins learn about the step, and those that its playbooks declare.
    fn admission(&self) -> AdmissionStep {
        AdmissionStep {
            id: self.id().map(Into::into),
            action: self.action().map(Into::into),
            plugins: Arc::clone(&self.admission_plugins),
        }
    }
}

impl Plan {
    /// Gives each step the admission plugins of its own playbook, and then those of the playbooks
    /// around that one. `declared` are the main playbook's.
    pub(super) async fn assign_admission_plugins(
        &mut self,
        declared: &[Arc<LoadedPlugin>],
        problems: &mut Diagnostics,
    ) {
        let mut context = self.top.clone();
        let _ = self.overrides.apply(&mut context, &[], &|name| self.run().var(name));
        let main: Arc<[_]> =
            self.admission_plugins(declared, &context, None, problems).await.into();
        self.steps.iter_mut().for_each(|step| step.admission_plugins = Arc::clone(&main));
        for index in 0..self.steps.len() {
            let step = &self.steps[index];
            let Some(inner) = step.included() else { continue };
            let early = &inner.file.early;
            let mut context = inner.top.clone();
            context.push(&early.values);
            let mut all =
                self.admission_plugins(&inner.admission, &context, Some(early), problems).await;
            all.extend_from_slice(&step.admission_plugins);
            let all = Arc::from(all);
            let inside = step.number..step.end();
            for step in &mut self.steps[inside] {
                step.admission_plugins = Arc::clone(&all);
            }
        }
    }

    async fn admission_plugins(
        &self,
        declared: &[Arc<LoadedPlugin>],
        context: &Context,
        arguments: Option<&Arguments>,
        problems: &mut Diagnostics,
    ) -> Vec<AdmissionPlugin> {
        let mut plugins = Vec::new();
        for loaded in declared {
            let configured =
                self.configure(std::slice::from_ref(loaded), context, arguments, problems).await;
            plugins.extend(configured.into_iter().map(|plugin| {
                AdmissionPlugin::new(plugin, &loaded.description, &loaded.declaration)
            }));
        }
        plugins
    }

    pub fn admission_steps(&self) -> Arc<[AdmissionStep]> {
        self.steps.iter().map(Step::admission).collect()
    }

    /// Whether any admission plugin judges the tasks of `step`.
    pub fn has_admission(&self, step: &Step) -> bool {
        !step.admission_plugins.is_empty() || self.policy.has_admission()
    }

    /// Asks the admission plugins about `task`, as far as it is known.
    pub async fn admit(
        &self,
        step: &Step,
        task: &ResolvedTask,
        stage: Stage<'_>,
        is_partial: bool,
    ) -> Result<(), Denial> {
        let job = self.job_for_admission(step, task).map_err(Failure::from)?;
        let candidate = Candidate {
            job: &job,
            name: &step.label(&task.options),
            step: Some(&step.admission()),
            stage,
            is_partial,
        };
        self.policy.ask_admission(&candidate).await
    }

    /// The job of `task`, without the values that are not known yet.
    fn job_for_admission(&self, step: &Step, task: &ResolvedTask) -> std::io::Result<Job> {
        let nothing = Action::Query(Query::Noop);
        let action = match (&task.operation, &step.loaded.kind) {
            (Some(Operation::Job(action)), _) => action,
            (None, StepKind::Call(action)) => action,
            _ => &nothing,
        };
        let known = task.context.filtered(|entry| !entry.value.has_templates());
        let context = known.to_protocol(&self.encodings)?;
        Ok(Job { context, ..task.job_without_context(action, self, step) })
    }
}

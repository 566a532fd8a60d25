//! Loads a playbook and its sub-workflows into one list, in which a step with `include` is a group.

use std::collections::HashMap;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use playbook_format::context::{Context, Layer};
use playbook_format::diagnostic::Diagnostics;
use playbook_format::spec::{Playbook, Secret, SecretSource, Work};
use playbook_format::yaml::Entry;

use super::plugins::Plugins;
use super::whitelist::WhitelistedFiles;
use super::{
    LoadedPlaybook, LoadedPlugin, LoadedStep, Loader, LockFile, RunPlugins, StepKind, SubWorkflow,
    SubWorkflowFile, Workflow,
};
use crate::plan::built_in_entry;
use crate::policy::Policy;

pub(super) struct Flattener<'a> {
    policy: &'a Policy,
    lock: &'a LockFile,
    /// The folders that any plugin of the run can write to.
    exposed: Vec<PathBuf>,
    steps: Vec<LoadedStep>,
    secrets: Vec<Secret>,
    run_plugins: RunPlugins,
}

/// What remains of a playbook once its steps and secrets have been added.
struct TopLevel {
    context: Vec<Entry>,
    /// The index of the first step of `finally`.
    finally: usize,
    volume_policies: Vec<Arc<LoadedPlugin>>,
    admission: Vec<Arc<LoadedPlugin>>,
}

impl<'a> Flattener<'a> {
    pub async fn load(
        workflow: Workflow,
        policy: &'a Policy,
        lock: &'a LockFile,
        problems: &mut Diagnostics,
    ) -> LoadedPlaybook {
        let exposed = Plugins::exposed(&workflow.plugins());
        let mut list = Self {
            policy,
            lock,
            exposed,
            steps: Vec::new(),
            secrets: Vec::new(),
            run_plugins: RunPlugins::default(),
        };
        let TopLevel { context, finally, volume_policies, admission } =
            list.add(workflow, None, problems).await;
        let Self { mut steps, secrets, run_plugins, .. } = list;
        let is_complete = problems.fault().is_none();
        if is_complete {
            assign_full_ids(&mut steps);
        }
        LoadedPlaybook {
            context,
            steps,
            finally,
            secrets,
            volume_policies,
            admission,
            run_plugins,
            lock: lock.clone(),
            is_complete,
        }
    }

    /// Adds the steps and secrets of `workflow`, which the step with the index `within` includes.
    async fn add(
        &mut self,
        workflow: Workflow,
        within: Option<usize>,
        problems: &mut Diagnostics,
    ) -> TopLevel {
        let Workflow { playbook, folder, mut included } = workflow;
        let Playbook { context, mut plugins, secrets, defaults, steps: written, finally } =
            playbook;
        let policy = self.policy;
        self.lock.apply(&mut plugins, problems);
        let plugins = Plugins::load(plugins, &self.exposed, policy, problems).await;
        self.run_plugins.add(&plugins, &secrets, within, policy, problems);
        let mut loader = Loader { plugins, files: WhitelistedFiles::default(), policy, problems };
        loader.files.read(&defaults.whitelist, &loader.plugins, policy, loader.problems).await;
        loader.transformers(&defaults.transform);
        let first_step = self.steps.len();
        let first_secret = self.secrets.len();
        let placed = |secret| Secret { folder: folder.clone(), within, ..secret };
        self.secrets.extend(secrets.into_iter().map(placed));

        // The index in the whole list of each of the playbook's steps, and of their end.
        let mut moved = Vec::with_capacity(written.len() + 1);
        // The index at which the `finally` of each group begins.
        let mut finally_of = HashMap::from([(None, finally)]);
        for (index, mut spec) in written.into_iter().enumerate() {
            if let Work::Group { finally, .. } = spec.work {
                finally_of.insert(Some(index), finally);
            }
            let is_final = index >= finally_of[&spec.group];
            spec.tags.extend(within.iter().flat_map(|at| self.steps[*at].spec.tags.clone()));
            moved.push(self.steps.len());
            let Some(step) = loader.step(spec, is_final).await else { continue };
            self.steps.push(LoadedStep { folder: folder.clone(), within, ..step });
            if let Some((file, inner)) = included.remove(&index) {
                Box::pin(self.include(file, inner, loader.problems)).await;
            }
        }
        moved.push(self.steps.len());
        self.renumber(first_step..self.steps.len(), within, &moved);

        let needs_review = needs_review(&self.steps[first_step..], &self.secrets[first_secret..]);
        let reviewers = loader
            .plugins
            .loaded()
            .filter(|declared| needs_review && declared.description.exports("volume-policy"));
        let volume_policies: Vec<_> = reviewers.cloned().collect();
        let judges = loader.plugins.loaded().filter(|it| it.description.exports("admission"));
        let admission: Vec<_> = judges.cloned().collect();
        for declared in volume_policies.iter().chain(&admission) {
            declared.check_on_host(policy, problems);
        }
        TopLevel { context, finally: moved[finally], volume_policies, admission }
    }

    /// Makes the last step the group of the steps of `workflow`.
    async fn include(
        &mut self,
        file: SubWorkflowFile,
        workflow: Workflow,
        problems: &mut Diagnostics,
    ) {
        let index = self.steps.len() - 1;
        let TopLevel { context, finally, volume_policies, admission } =
            self.add(workflow, Some(index), problems).await;
        let mut top = Context::default();
        top.push(&Layer::shared(
            &[&[built_in_entry("playbook", &file.name)], &context[..]].concat(),
        ));
        self.steps[index].spec.work = Work::Group { finally, end: self.steps.len() };
        self.steps[index].included =
            Some(Box::new(SubWorkflow { file, top, volume_policies, admission }));
    }

    /// Turns the indices that one playbook's steps hold into indices of the whole list.
    fn renumber(&mut self, added: Range<usize>, within: Option<usize>, moved: &[usize]) {
        for step in self.steps[added].iter_mut().filter(|step| step.within == within) {
            let spec = &mut step.spec;
            spec.group = spec.group.map(|group| moved[group]).or(within);
            spec.hook_of = spec.hook_of.map(|anchor| moved[anchor]);
            if let (Work::Group { finally, end }, None) = (&mut spec.work, &step.included) {
                *finally = moved[*finally];
                *end = moved[*end];
            }
        }
    }
}

/// Gives each step its id in the whole run, in which a group that has no id is named by its number.
fn assign_full_ids(steps: &mut [LoadedStep]) {
    for index in 0..steps.len() {
        let Some(group) = steps[index].spec.group else { continue };
        let prefix = steps[group].spec.full_id.clone().unwrap_or_else(|| (group + 1).to_string());
        let spec = &mut steps[index].spec;
        spec.full_id = spec.id.as_ref().map(|(id, _)| format!("{prefix}.{id}"));
    }
}

/// Whether any of `steps` or `secrets` uses a path that the volume policies review.
fn needs_review(steps: &[LoadedStep], secrets: &[Secret]) -> bool {
    steps.iter().any(|step| {
        step.is_delivery()
            || matches!(&step.kind, StepKind::BuiltIn(name, _) if name == "sys_log")
            || step.spec.options.node.get("artifacts").is_some()
            || step.spec.options.mentions_hop(|kind| !kind.shares_files())
    }) || secrets
        .iter()
        .any(|secret| matches!(secret.source, SecretSource::File(..) | SecretSource::Login(_)))
}

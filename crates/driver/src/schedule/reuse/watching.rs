//! Tells the run's watchlist which files its tasks read and write.

use playbook_format::spec::StepOptions;
use playbook_protocol::Job;

use super::edited_file;
use super::inputs::Inputs;
use crate::plan::Role;
use crate::reuse::Patterns;
use crate::schedule::Scheduler;
use crate::store::Success;
use crate::watch::{TaskFiles, Watchlist};

impl Scheduler<'_> {
    pub(in crate::schedule) fn watchlist(&self) -> &Watchlist {
        &self.plan.policy.driver().watchlist
    }

    /// Watches the `sources` that are known before the run.
    pub(in crate::schedule) fn watch_plan(&self) {
        if !self.watchlist().is_active() {
            return;
        }
        for step in self.plan.steps.iter().filter(|step| step.role == Role::Runs) {
            let options = step.options();
            if options.node.get("sources").is_some_and(|sources| !sources.has_templates()) {
                self.watchlist().add_planned(Patterns {
                    folder: step.folder().into(),
                    included: options.sources.clone(),
                    excluded: options.not_sources.clone(),
                    own_folders: self.own_folders(),
                });
            }
        }
    }

    pub(super) fn watch_task(&self, inputs: &Inputs, options: &StepOptions, job: &Job) {
        if self.watchlist().is_active() {
            self.watchlist().add_task(TaskFiles {
                source_patterns: self.source_patterns(options, job),
                sources: &inputs.sources,
                described: inputs.declared.sources.items(),
                output_patterns: self.output_patterns(options, job),
                generated: &inputs.generated,
                code: &inputs.code,
                edited: edited_file(job, true).or_else(|| edited_file(job, false)),
            });
        }
    }

    pub(super) fn watch_success(&self, success: &Success, step: usize) {
        if self.watchlist().is_active()
            && let Some(probed) = self.items_of(&success.key.observed.local)
        {
            self.watchlist().add_observed(&probed, self.plan.steps[step - 1].folder());
        }
    }
}

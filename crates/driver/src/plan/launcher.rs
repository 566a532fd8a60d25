//! Finds the launcher that a task's `remote.plugin` names.

use playbook_format::diagnostic::{Diagnostic, did_you_mean};
use playbook_format::expression::{Expander, Unresolved};
use playbook_format::spec::StepOptions;
use playbook_protocol::{Hop, Plugin};

use super::{Plan, Step};

impl Plan {
    /// The launcher of a task with these `options`, with its `config` expanded. `None` if the task
    /// has no launcher, or during the check if its name is not known yet.
    pub(super) fn launcher(
        &self,
        step: &Step,
        options: &StepOptions,
        expander: &mut Expander,
    ) -> Result<Option<Plugin>, Unresolved> {
        let launch = self.hops(step, options).find_map(Hop::launch);
        let Some(name) = launch.map(|launch| &launch.launcher).filter(|name| !name.is_empty())
        else {
            return Ok(None);
        };
        let launchers = &step.loaded.launchers;
        let Some(declared) = launchers.iter().find(|declared| declared.plugin.name == *name) else {
            let written = options.node.get("remote").and_then(|remote| remote.get("plugin"));
            let span = written.map_or(step.span(), |written| &written.span);
            let names = launchers.iter().map(|declared| declared.plugin.name.as_str());
            let fix =
                did_you_mean(name, names).unwrap_or_else(|| "declare it under `plugins`".into());
            let error = Diagnostic::error(span, format!("there is no launcher `{name}`"));
            return Err(error.label(fix).into());
        };
        match declared.configured(expander) {
            // The policy can judge a plugin whose `config` is not known yet.
            Err(Unresolved::Unknown) => Ok(Some(declared.plugin.clone())),
            configured => configured.map(Some),
        }
    }
}

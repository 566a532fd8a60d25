//! Routes steps whose Python is too old for the built-in runner through the bundled plugin
//! `interpreters`. The version is known only where the step runs, so the first such job is sent
//! twice.

use std::collections::HashMap;

use playbook_format::diagnostic::Diagnostics;
use playbook_protocol::{Action, Blob, Failure, HopKind, Job, Plugin};

use crate::load::LoadedPlugin;
use crate::plan::Step;
use crate::policy::Policy;

/// All that decides which interpreter a step gets.
#[derive(PartialEq, Eq, Hash)]
struct PythonSetup {
    software: Vec<(HopKind, String)>,
    python: Option<String>,
    variables: Vec<(String, Option<String>)>,
}

/// The setups that have turned out to have an old Python, each with the plugin to use.
#[derive(Default)]
pub struct OldPythons(HashMap<PythonSetup, Plugin>);

/// The plugin that runs `step` with `program`.
pub async fn runner(step: &Step, program: &str, policy: &Policy) -> Result<Plugin, Failure> {
    let mut problems = Diagnostics::default();
    let loaded = LoadedPlugin::interpreters(program, step.span(), policy, &mut problems).await;
    let mut plugin = loaded.ok_or_else(|| problems.first_failure())?.plugin;
    plugin.config = serde_json::json!({"python": program}).to_string();
    Ok(plugin)
}

impl OldPythons {
    /// Notes that jobs like `job` need `runner`.
    pub fn learn(&mut self, job: &Job, runner: Plugin) {
        self.0.insert(python_setup(job), runner);
    }

    pub fn reroute(&self, mut job: Job) -> Job {
        if let Action::Python(function) = &job.action
            && !self.0.is_empty()
            && let Some(plugin) = self.0.get(&python_setup(&job))
        {
            // Python reads the file itself.
            let text = Blob::new(Vec::new().into());
            job.action =
                Action::Runner { plugin: plugin.clone(), function: function.clone(), text };
        }
        job
    }
}

fn python_setup(job: &Job) -> PythonSetup {
    PythonSetup {
        software: job.route.hops().map(|hop| (hop.kind(), hop.software().into())).collect(),
        python: match &job.process.activation {
            Some(activation) => Some(activation.prefix.display().to_string()),
            None => job.process.python.clone(),
        },
        variables: job.process.variables.clone(),
    }
}

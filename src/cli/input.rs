//! From the arguments to a plan, for every command that needs one.

use std::sync::Arc;

use playbook_wire::Fault;

use super::Stop;
use super::args::Input;
use crate::diagnostic::Diagnostics;
use crate::load::{self, Document, Origin, Read};
use crate::plan::{Overrides, Placement, Plan};
use crate::policy::Policy;
use crate::report::Console;

impl Input {
    /// Reports all errors and warnings at once. If an importer has text to print in place of a
    /// playbook, that is done, and the command ends with `Stop::Answered`.
    pub async fn plan(
        &self,
        resume: Option<usize>,
        console: &Console,
    ) -> Result<(Plan, Document), Stop> {
        let mut problems = Diagnostics::default();
        let planned = self.try_plan(resume, console, &mut problems).await;
        console.diagnostics(&problems);
        match (problems.fault(), planned) {
            (Some(fault), _) => Err(Stop::Fault(fault)),
            (None, Some(planned)) => planned,
            (None, None) => Err(Stop::Fault(Fault::Invalid)),
        }
    }

    async fn try_plan(
        &self,
        resume: Option<usize>,
        console: &Console,
        problems: &mut Diagnostics,
    ) -> Option<Result<(Plan, Document), Stop>> {
        let path = self.file.clone().unwrap_or_default();
        let placement = match resume {
            Some(index) => Placement::Resume(index),
            None if self.no_docker => Placement::NoDocker,
            None => Placement::AsWritten,
        };
        let policy = Arc::new(Policy::read(&self.policy, problems)?);
        let overrides = Overrides::read(&self.vars, &self.set, problems);
        let origin =
            Origin { path: &path, from: self.from.as_deref(), importer_args: &self.importer_args };
        let document = match origin.read(&policy, problems).await? {
            Read::Playbook(document) => document,
            Read::Text(text) => {
                console.answer(text);
                return Some(Err(Stop::Answered));
            }
        };
        let loaded = load::playbook(&document.root, &policy, problems).await;
        let mut plan =
            Plan::new(&path.to_string_lossy(), loaded, &overrides, placement, policy, problems);
        for step in &mut plan.steps {
            step.agent_binary.clone_from(&self.agent_binary);
        }
        plan.check_permission(placement, problems).await;
        Some(Ok((plan, document)))
    }
}

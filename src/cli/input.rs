//! From the arguments to a plan, for every command that needs one.

use std::sync::Arc;

use playbook_wire::Fault;

use super::Stop;
use super::args::Input;
use crate::context::Overrides;
use crate::diagnostic::Diagnostics;
use crate::load::{self, Composer, Document, Origin, Read};
use crate::plan::{Manner, Placement, Plan, Request, Selection};
use crate::policy::Policy;
use crate::report::Console;

type Planned = Result<(Plan, Document), Stop>;

impl Input {
    /// Reports all errors and warnings at once. If an importer has text to print in place of a
    /// playbook, that is done, and the command ends with `Stop::Answered`.
    pub async fn plan(&self, selection: Selection, manner: Manner, console: &Console) -> Planned {
        let mut problems = Diagnostics::default();
        let planned = Box::pin(self.try_plan(selection, manner, console, &mut problems)).await;
        console.diagnostics(&problems);
        match (problems.fault(), planned) {
            (Some(fault), _) => Err(Stop::Fault(fault)),
            (None, Some(planned)) => planned,
            (None, None) => Err(Stop::Fault(Fault::Invalid)),
        }
    }

    /// All of the playbook, as it is written.
    pub async fn whole_plan(&self, console: &Console) -> Planned {
        self.plan(Selection::default(), Manner::default(), console).await
    }

    async fn try_plan(
        &self,
        selection: Selection,
        mut manner: Manner,
        console: &Console,
        problems: &mut Diagnostics,
    ) -> Option<Planned> {
        let path = self.file.clone().unwrap_or_default();
        if self.no_docker {
            manner.placement = Placement::NoDocker;
        }
        manner.agent_binary.clone_from(&self.agent_binary);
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
        let root = Composer::new(&overrides, problems).compose(&document.root, &self.profile).await;
        let loaded = load::playbook(&root, &policy, problems).await;
        let request =
            Request { path: path.to_string_lossy().into(), overrides, selection, manner, policy };
        Some(Ok((Plan::new(loaded, request, problems).await, document)))
    }
}

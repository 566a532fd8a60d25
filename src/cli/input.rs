//! From the arguments to a plan, for every command that needs one.

use std::sync::Arc;

use playbook_driver::load::{Composer, Composition, Document, LockFile, Origin, Read, StepExit};
use playbook_driver::plan::{Manner, Placement, Plan, Request, Selection};
use playbook_driver::policy::Policy;
use playbook_driver::{DriverContext, load};
use playbook_format::context::Overrides;
use playbook_format::diagnostic::Diagnostics;
use playbook_format::paths;
use playbook_format::yaml::Node;
use playbook_protocol::Fault;

use super::Stop;
use super::args::Input;
use crate::display::Console;

type Planned = Result<(Plan, Document), Stop>;

pub struct Composed {
    /// With its includes and profiles.
    pub root: Node,
    pub policy: Arc<Policy>,
    document: Document,
    overrides: Overrides,
    composition: Composition,
}

impl Input {
    /// Reports all errors and warnings at once.
    pub async fn plan(
        &self,
        selection: Selection,
        manner: Manner,
        driver: &DriverContext,
        console: &Console,
    ) -> Planned {
        let mut problems = Diagnostics::default();
        let planned =
            Box::pin(self.try_plan(selection, manner, driver, console, &mut problems)).await;
        console.diagnostics(&problems);
        problems.fault().map_or(planned, |fault| Err(Stop::Fault(fault)))
    }

    /// All of the playbook, as it is written.
    pub async fn whole_plan(&self, driver: &DriverContext, console: &Console) -> Planned {
        self.plan(Selection::default(), Manner::default(), driver, console).await
    }

    /// If an importer has text to print in place of a playbook, that is done, and the command ends
    /// with the exit code 0.
    pub async fn compose(
        &self,
        driver: &DriverContext,
        console: &Console,
        problems: &mut Diagnostics,
    ) -> Result<Composed, Stop> {
        let invalid = || Stop::Fault(Fault::Invalid);
        let policy = Arc::new(
            Policy::read(driver, &self.policy, self.offline, problems).ok_or_else(invalid)?,
        );
        let overrides = Overrides::read(&self.vars, &self.set, problems);
        let origin = Origin {
            path: &self.path(),
            from: self.from.as_deref(),
            importer_args: &self.importer_args,
        };
        let document = match origin.read(&policy, problems).await.ok_or_else(invalid)? {
            Read::Playbook(document) => document,
            Read::Text(text) => {
                console.answer(text);
                return Err(Stop::Code(0));
            }
        };
        let (root, composition) = Composer::new(driver, &overrides, problems)
            .compose(&document.root, &self.profile)
            .await;
        Ok(Composed { root, policy, document, overrides, composition })
    }

    pub fn lock_file(&self) -> LockFile {
        let vars = self.vars.iter().map(|path| ("--vars", path.display().to_string()));
        let texts =
            [("-p", &self.profile[..]), ("--set", &self.set), ("--from", self.from.as_slice())];
        let texts = texts
            .into_iter()
            .flat_map(|(flag, values)| values.iter().map(move |value| (flag, value.clone())));
        let flags: Vec<_> =
            vars.chain(texts).flat_map(|(flag, value)| [flag.into(), value]).collect();
        LockFile::beside(&self.path(), &flags)
    }

    fn path(&self) -> std::path::PathBuf {
        self.file.clone().unwrap_or_default()
    }

    async fn try_plan(
        &self,
        selection: Selection,
        mut manner: Manner,
        driver: &DriverContext,
        console: &Console,
        problems: &mut Diagnostics,
    ) -> Planned {
        if self.no_docker {
            manner.placement = Placement::NoDocker;
        }
        // An importer may change the working directory.
        manner.agent_binary = self.agent_binary.as_deref().map(paths::resolve);
        let Composed { root, policy, document, overrides, composition } =
            self.compose(driver, console, problems).await?;
        manner.variables.clone_from(&document.variables);
        manner.step_exit = if manner.shell { StepExit::Own } else { document.step_exit };
        let loaded = load::playbook(&root, &policy, &self.lock_file(), problems).await;
        let request = Request {
            path: self.path().to_string_lossy().into(),
            overrides,
            composition,
            selection,
            manner,
            policy,
        };
        Ok((Plan::new(loaded, request, problems).await, document))
    }
}
